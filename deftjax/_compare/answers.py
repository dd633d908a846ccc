"""What is read from one fitted log ratio."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar
from ..core._solvers import product
from .fit import DRAWS, Fitted
from .logistic import Labels
from .priors import features
from .scores import Points

# The most intervals in which two densities can be said to differ.
REGIONS = 32
# The odds beforehand that they differ, for a divergence. Even odds would shrink faint ones away.
_ODDS = 4.0


def mesh(fitted: Fitted) -> Float[Array, "*places dim"]:
    return jnp.stack(jnp.meshgrid(*fitted.places, indexing="ij"), axis=-1)


def _at(fitted: Fitted, points: Points, coefficients: Array) -> Array:
    scores = fitted.scorer.scores(points.reshape(-1, points.shape[-1]))
    values = product(coefficients, features(scores, fitted.scorer.reach).T)
    return values.reshape(coefficients.shape[:-1] + points.shape[:-1])


def log_ratio(fitted: Fitted, points: Points) -> Array:
    return _at(fitted, points, fitted.mean)


def curves(fitted: Fitted) -> Float[Array, "draws *places"]:
    return _at(fitted, mesh(fitted), fitted.draws)


def among_rows(fitted: Fitted) -> Bool[Array, "*places"]:
    """In 2D the corners of the places may be far from every row."""
    points = mesh(fitted)
    scores = fitted.scorer.scores(points.reshape(-1, points.shape[-1]))
    near = jnp.linalg.norm(scores, axis=1) <= fitted.scorer.reach
    return (near | (points.shape[-1] == 1)).reshape(points.shape[:-1])


def on_mesh(fitted: Fitted) -> tuple[Float[Array, "*places"], Bool[Array, "*places"]]:
    return log_ratio(fitted, mesh(fitted)), among_rows(fitted)


def intervals(fitted: Fitted, signs: Float[Array, " places"]) -> Float[Array, "regions 2"]:
    """The runs of one sign, in order, and then NaN."""
    around, places = jnp.pad(signs, 1), jnp.append(fitted.places[0], jnp.nan)
    ends = ((signs != 0) & (signs != other) for other in (around[:-2], around[2:]))
    return jnp.stack([places[jnp.nonzero(x, size=REGIONS, fill_value=-1)[0]] for x in ends], axis=1)


def divergences(fitted: Fitted, kind: str) -> Float[Array, " draws"]:
    """Draws of it, of which as many are zero as the densities have a chance of being the same."""
    labels, scorer = Labels(*fitted.counts), fitted.scorer
    table = features(scorer.middles(), scorer.reach)
    for_rows, for_order = jax.random.split(jax.random.key(1))

    def one(coefficients: Array, noise: Array) -> Scalar:
        # The pooled rows are a sample too. This is near their Bayesian bootstrap.
        log_both = jnp.log(labels.both + 1e-20) + noise * jnp.sqrt(
            jnp.log1p(1 / (labels.both + 0.05))
        )
        odds = labels.odds(product(table, coefficients))
        a, b = (jax.nn.log_softmax(log_both + jax.nn.log_sigmoid(x)) for x in (-odds, odds))
        if kind == "kl":
            return jnp.sum(jnp.exp(a) * (a - b))
        if kind == "js":
            middle = jnp.logaddexp(a, b) - math.log(2)
            return jnp.sum(jnp.exp(a) * (a - middle) + jnp.exp(b) * (b - middle)) / 2
        if kind == "hellinger":
            return jnp.sum((jnp.exp(a / 2) - jnp.exp(b / 2)) ** 2) / 2
        used, (places,) = labels.both > 0, fitted.positions
        places = jnp.where(used, places, places[jnp.argmax(used)])
        return jnp.sum(
            jnp.abs(jnp.cumsum(jnp.exp(a) - jnp.exp(b)))[:-1] * jnp.diff(lax.cummax(places))
        )

    noise = jax.random.normal(for_rows, (DRAWS, len(table)), table.dtype)
    comb = (jax.random.permutation(for_order, DRAWS).astype(table.dtype) + 0.5) / DRAWS
    differ = comb < jax.nn.sigmoid(fitted.log_bayes_factor + math.log(_ODDS))
    values = jax.vmap(one)(fitted.draws, noise)
    return jnp.where(differ | jnp.isnan(values), jnp.maximum(values, 0), 0)
