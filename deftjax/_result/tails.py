"""The log density, continued past the automatic ends of its box."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax import map_batch
from .._runtime import kernel
from .._status import is_usable
from .distribution import Distribution, logpdf

# The tail is Cauchy's, and this share of the box wide.
_WIDTH = 0.1
# The least share that is left to the density by point masses.
_LEAST_REST = 1e-12
# A steep tail falls as this power. An exponential's gradient would swamp an optimiser's memory.
_STEEP_POWER = 4


def _one(
    d: Distribution, code: Int[Array, ""], points: Float[Array, "*shape dim"], stated: Array
) -> Float[Array, "*shape"]:
    own, shown = (
        jnp.stack([jnp.stack([axis.low, axis.high]) for axis in grid.axes])
        for grid in (d.grid, d.shown)
    )
    wraps = jnp.stack([axis.wraps for axis in d.grid.axes])
    finite = jnp.where(jnp.isfinite(points), points, own[:, 0])
    nearest = jnp.where(wraps, finite, jnp.clip(finite, *own.T))
    beyond = (finite - nearest) / (_WIDTH * (own[:, 1] - own[:, 0]))
    value = logpdf(d._replace(atoms=None), code, nearest)
    value -= 2 * jnp.sum(jnp.log(jnp.hypot(1, beyond)), axis=-1)
    if d.atoms is not None:
        value += jnp.log(jnp.maximum(d.atoms.rest, _LEAST_REST))
        value = jnp.maximum(value, logpdf(d, code, finite))
    past = stated[:, 0] & (points < shown[:, 0]) | stated[:, 1] & (points > shown[:, 1])
    value = jnp.where(jnp.any(past & ~wraps | jnp.isinf(points), axis=-1), -jnp.inf, value)
    return jnp.where(is_usable(code) & ~jnp.any(jnp.isnan(points), axis=-1), value, jnp.nan)


@kernel(constant=2)
def with_tails(
    d: Distribution, code: Int[Array, "*batch"], points: Array, stated: Bool[Array, "*batch dim 2"]
) -> Array:
    return map_batch(_one, code.ndim)(d, code, points, stated)


@kernel(constant=2)
def with_steep_tails(
    d: Distribution, code: Int[Array, ""], points: Float[Array, "n dim"]
) -> Float[Array, " n"]:
    """Past every end, stated or not, it falls within a cell or so, which adds little mass."""
    axes = d.shown.axes
    low, high, wraps = (jnp.stack(x) for x in zip(*((a.low, a.high, a.wraps) for a in axes)))
    nearest = jnp.where(wraps, points, jnp.clip(points, low, high))
    cells = jnp.abs(points - nearest) / (high - low) * np.array(d.shown.shape)
    fall = _STEEP_POWER * jnp.sum(jnp.log1p(cells / _STEEP_POWER), axis=-1)
    return _one(d, code, nearest, jnp.zeros((len(axes), 2), bool)) - fall
