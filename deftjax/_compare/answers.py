"""What is read from one fitted log ratio."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._columns import Spacing
from .._jax import Scalar, product
from .fit import DRAWS, Fitted
from .logistic import Cells, Labels
from .priors import features
from .scores import Points

# The most intervals in which two densities can be said to differ.
REGIONS = 32
# The odds beforehand that two densities differ. Even odds would shrink a faint divergence away.
_ODDS = 4.0
# A region is widened by this share, so that rounding leaves no value at its end outside.
_ROUNDING = 2e-6


def mesh(fitted: Fitted) -> Float[Array, "*places dim"]:
    return jnp.stack(jnp.meshgrid(*fitted.places, indexing="ij"), axis=-1)


def _at(fitted: Fitted, points: Points, coefficients: Array) -> Array:
    scores = fitted.scorer.scores(points.reshape(-1, points.shape[-1]))
    values = product(coefficients, features(scores, fitted.scorer).T)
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
    """The runs of one sign, in order, and then NaN. One that ends on a point mass encloses it."""
    around, places = jnp.pad(signs, 1), jnp.append(fitted.places[0], jnp.nan)
    turns = ((signs != 0) & (signs != other) for other in (around[:-2], around[2:]))
    ends = jnp.stack([places[jnp.nonzero(x, size=REGIONS, fill_value=-1)[0]] for x in turns], 1)
    spacing = Spacing(*fitted.scorer.stretches[0])
    at = spacing.holding(ends - fitted.scorer.centre[0])
    widths = jnp.sum(jnp.where(at, spacing.end - spacing.start, 0), axis=-1)
    widths += _ROUNDING * (jnp.abs(ends) + fitted.scorer.unit[0])
    return ends + widths * jnp.array([[-0.5, 0.5]], ends.dtype)


def _resampled(counts: Array, noise: Array) -> Array:
    """ln of the masses in a draw that is near the rows' Bayesian bootstrap, up to a constant."""
    return jnp.log(counts + 1e-20) + noise * jnp.sqrt(jnp.log1p(1 / (counts + 0.05)))


def _jensen_shannon(counts: Float[Array, "2 cells"], field: Cells, noise: Array) -> Scalar:
    """What a log ratio tells of the labels, in nats for each row of two samples of equal size.

    A draw fits the rows' noise by as much as it misses the truth, so this has next to no bias.
    """
    masses = jax.nn.softmax(_resampled(counts, noise))
    return jnp.sum(masses * jax.nn.log_sigmoid(jnp.stack([-field, field]))) / 2 + math.log(2)


def _of_densities(fitted: Fitted, kind: str, field: Cells, noise: Cells) -> Scalar:
    """Between the two densities that a log ratio makes of the pooled rows."""
    labels = Labels(*fitted.counts)
    log_both, odds = _resampled(labels.both, noise), labels.odds(field)
    a, b = (jax.nn.log_softmax(log_both + jax.nn.log_sigmoid(x)) for x in (-odds, odds))
    if kind == "kl":
        return jnp.sum(jnp.exp(a) * (a - b))
    if kind == "hellinger":
        return jnp.sum((jnp.exp(a / 2) - jnp.exp(b / 2)) ** 2) / 2
    used, (places,) = labels.both > 0, fitted.positions
    places = lax.cummax(jnp.where(used, places, places[jnp.argmax(used)]))
    return jnp.sum(jnp.abs(jnp.cumsum(jnp.exp(a) - jnp.exp(b)))[:-1] * jnp.diff(places))


def divergences(fitted: Fitted, kind: str) -> Float[Array, " draws"]:
    """Draws of it, which can be zero."""
    fields = product(fitted.draws, features(fitted.scorer.middles(), fitted.scorer).T)
    for_rows, for_order = jax.random.split(jax.random.key(1))
    noise = jax.random.normal(for_rows, (DRAWS, *fitted.counts.shape), fields.dtype)
    if kind == "js":
        return jnp.maximum(jax.vmap(partial(_jensen_shannon, fitted.counts))(fields, noise), 0)
    values = jax.vmap(partial(_of_densities, fitted, kind))(fields, noise[:, 0])
    comb = (jax.random.permutation(for_order, DRAWS).astype(fields.dtype) + 0.5) / DRAWS
    differ = comb < jax.nn.sigmoid(fitted.log_bayes_factor + math.log(_ODDS))
    return jnp.where(differ | jnp.isnan(values), jnp.maximum(values, 0), 0)
