"""A fitted grid as a distribution in data units. Positions are measured from the grid's origin.

Each function takes any number of batch axes on all of its arguments, and gives NaN for a failed
fit without putting NaN in any gradient.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._boundary import kernel
from .._counting import Axis, Grid
from .._status import is_usable
from .._tree import map_batch
from .interpolate import Cumulative, draw, log_density


class Distribution(NamedTuple):
    grid: Grid
    log_mass: Float[Array, "*grid"]
    code: Int[Array, ""]


def _batched(function: Callable[[Distribution, Any], Array]) -> Callable[..., Array]:
    def one(d: Distribution, x: Any) -> Array:
        return jnp.where(is_usable(d.code), function(d, x), jnp.nan)

    return kernel()(lambda d, x: map_batch(one, d.code.ndim)(d, x))


def _locate(axis: Axis, x: Array) -> tuple[Array, Bool[Array, "*shape"]]:
    """The position in cells, and whether it is in the box. Outside, any valid position."""
    finite = jnp.isfinite(x)
    x = axis.wrap(jnp.where(finite, x, axis.low))
    inside = finite & (axis.wraps | (x >= axis.low) & (x <= axis.high))
    u = axis.to_cells(jnp.where(inside, x, axis.low))
    return jnp.where(u < 0, 0, jnp.where(u > axis.size, axis.size, u)), inside


@_batched
def logpdf(d: Distribution, points: Float[Array, "*shape dim"]) -> Float[Array, "*shape"]:
    axes = d.grid.axes
    u, inside = zip(*(_locate(axis, points[..., a]) for a, axis in enumerate(axes)))
    value = log_density(d.log_mass, d.grid.periodic, list(u))
    value = value - sum(axis.log_width(one) for axis, one in zip(axes, u))
    outside = jnp.where(jnp.any(jnp.isnan(points), axis=-1), jnp.nan, -jnp.inf)
    return jnp.where(functools.reduce(jnp.logical_and, inside), value, outside)


@_batched
def cdf(d: Distribution, points: Float[Array, "*shape 1"]) -> Float[Array, "*shape"]:
    (axis,), x = d.grid.axes, points[..., 0]
    u, inside = _locate(axis, x)
    value = Cumulative(d.log_mass, axis.periodic).cdf(u)
    outside = jnp.where(jnp.isnan(x), jnp.nan, x > axis.low)
    return jnp.where(inside & (x != axis.high), value, outside)


@_batched
def ppf(d: Distribution, q: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    (axis,) = d.grid.axes
    inside = (q > 0) & (q < 1)
    u = Cumulative(d.log_mass, axis.periodic).ppf(jnp.where(inside, q, 0.5))
    ends = jnp.where(q == 0, axis.low, jnp.where(q == 1, axis.high, jnp.nan))
    return jnp.where(inside, jnp.clip(axis.from_cells(u), axis.low, axis.high), ends)


@kernel("n")
def sample(d: Distribution, keys: PRNGKeyArray, n: int) -> Float[Array, "*batch_n_dim"]:
    def one(d: Distribution, key: PRNGKeyArray) -> Array:
        positions = draw(d.log_mass, d.grid.periodic, key, n)
        columns = [jnp.clip(a.from_cells(u), a.low, a.high) for a, u in zip(d.grid.axes, positions)]
        return columns[0] if len(columns) == 1 else jnp.stack(columns, axis=-1)

    return _batched(one)(d, keys)
