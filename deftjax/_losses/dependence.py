"""What one column's scores say of another's: a mean for each label, and then smooth curves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._columns import BEYOND, Curves, fit_curves, on_curve
from .._jax import Scalar, pick, product
from .rows import Column, Columns

# A curve spans so many normal scores on either side, with so many cosines, fitted in so many turns.
_REACH, _WAVES, _TURNS = 3.0, 22, 4
# The standard deviation of a normal over the scale that the curves find for it.
_WIDER = 1.15
# A column holds labels if they have so many samples each, and beat a line by so many nats.
_EACH, _LEAD = 10, 5.0


def label_means(
    scores: Columns, levels: Int[Array, "dim n"], mass: Column
) -> tuple[Columns, Scalar]:
    """The others' means for each value of the column that tells most as labels, and their number.

    Both are zero if none does. Labels have no order, and a rare one has a mean of its own.
    """
    size, eye = jnp.sum(mass), jnp.eye(len(scores), dtype=scores.dtype)

    def of_column(own: Column, levels: Array, others: Array) -> tuple[Columns, Scalar, Scalar]:
        terms = jnp.vstack([mass, mass * scores])
        sums = jnp.zeros_like(terms).at[:, levels].add(terms, mode="promise_in_bounds")
        means, count = pick(sums[1:] / (sums[0] + 1e-9), levels, 1), jnp.sum(sums[0] > 0)
        line = product(scores, mass * own / size)[:, None] * own
        fitted = others[:, None] * jnp.stack([means, line])
        squares = product(lax.stop_gradient(scores - fitted) ** 2, mass)
        left, linear = jnp.sum(jnp.log(squares + 1e-9), axis=1)
        freedom = (count - 1) * jnp.sum(others)
        lead = jnp.where(count * _EACH <= size, size * (linear - left) / 2 - freedom, 0)
        return fitted[0], freedom, lead

    means, freedom, lead = jax.vmap(of_column)(scores, levels, 1 - eye)
    used = jnp.max(lead) > _LEAD
    means, freedom = pick((means, freedom), jnp.argmax(lead))
    return used * means, used * freedom


def _rolled(scores: Columns, place: Column, log_scale: Column) -> tuple[Columns, Column]:
    """With the last column's residual as the first. Also ln of its slope."""
    residual = (scores[-1] - place) * jnp.exp(-log_scale) / _WIDER
    return jnp.vstack([residual, scores[:-1]]), -log_scale - float(np.log(_WIDER))


def _inputs(scores: Columns) -> Columns:
    return scores[:-1] / (2 * _REACH) + 0.5


def straighten(scores: Columns, mass: Column) -> tuple[Columns, Column, Curves]:
    """Each column in turn, from curves in the others. Also ln of the Jacobian, and those curves."""
    used = jnp.ones(len(scores) - 1, bool)

    def turn(scores: Columns, _: None) -> tuple[Columns, tuple[Column, Curves]]:
        curves = fit_curves(_inputs(scores), used, scores[-1], 0, mass, _WAVES, _TURNS)
        scores, log_slope = _rolled(scores, *curves.fitted)
        return scores, (log_slope, curves)

    scores, (log_slopes, curves) = lax.scan(turn, scores, length=len(scores))
    return scores, jnp.sum(log_slopes, axis=0), curves


def straightened(
    scores: Columns, tables: Float[Array, "dim inputs knots 2"]
) -> tuple[Columns, Column]:
    """The same map, for other rows."""
    reach = np.array([-BEYOND, 1 + 2 * BEYOND], scores.dtype)

    def turn(scores: Columns, tables: Array) -> tuple[Columns, Column]:
        parts = jax.vmap(on_curve, (0, None, 0))(tables, reach, _inputs(scores))
        return _rolled(scores, *(jnp.sum(x, axis=0) for x in parts))

    scores, log_slopes = lax.scan(turn, scores, tables)
    return scores, jnp.sum(log_slopes, axis=0)
