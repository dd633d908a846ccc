"""The box, its cells, and the map between data units and cells."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._tree import if_needed, is_traced, pytree, static

Values = Float[Array, "*shape"]


@pytree
class Axis:
    """Even cells in a coordinate y(x): x itself, a logarithm, or an inverse hyperbolic sine.

    A warp has unit slope at `center`. Positions are measured from the grid's origin.
    """

    low: Float[Array, ""]
    high: Float[Array, ""]
    center: Float[Array, ""]
    scale: Float[Array, ""]  # of an asinh warp; 0 where an automatic one was declined
    wraps: Bool[Array, ""]
    size: int = static()
    periodic: bool = static()
    warp: str = static()

    def _bend(self, bent: Any, x: Values) -> Values:
        scale = jnp.where(self.scale > 0, self.scale, self.high - self.low)
        return jnp.where(self.scale > 0, bent(scale), x)

    def to_y(self, x: Values) -> Values:
        if self.warp == "none":
            return x
        if self.warp == "log":
            return self.center * jnp.log(x / self.center)
        return self._bend(lambda s: s * jnp.arcsinh((x - self.center) / s), x)

    def from_y(self, y: Values) -> Values:
        if self.warp == "none":
            return y
        if self.warp == "log":
            return self.center * jnp.exp(y / self.center)
        return self._bend(lambda s: self.center + s * jnp.sinh(y * (self.scale > 0) / s), y)

    @property
    def length(self) -> Float[Array, ""]:
        """Of the box, in y."""
        return self.to_y(self.high) - self.to_y(self.low)

    def to_cells(self, x: Values) -> Values:
        """0 at the lower bound and `size` at the upper."""
        if self.warp == "auto":
            y = if_needed(self.scale > 0, lambda: self.to_y(x), lambda: x)
        else:
            y = self.to_y(x)
        return (y - self.to_y(self.low)) / self.length * self.size

    def from_cells(self, u: Values) -> Values:
        return self.from_y(self.to_y(self.low) + u / self.size * self.length)

    def log_width(self, u: Values) -> Values:
        """ln dx/du."""
        even = jnp.log(self.length / self.size) + jnp.zeros_like(u)
        y = self.to_y(self.low) + u / self.size * self.length
        if self.warp == "none":
            return even
        if self.warp == "log":
            return even + y / self.center
        return even + self._bend(lambda s: jnp.logaddexp(y / s, -y / s) - math.log(2), 0 * u)

    def wrap(self, x: Values) -> Values:
        if not self.periodic:
            return x
        period = self.high - self.low
        return jnp.where(self.wraps, x - period * jnp.floor((x - self.low) / period), x)

    @property
    def middles(self) -> Float[Array, " cells"]:
        return jnp.arange(self.size, dtype=self.low.dtype) + 0.5


def map_batch(function: Any, depth: int) -> Any:
    """`function`, mapped over `depth` leading axes of all its arguments."""
    return functools.reduce(lambda f, _: jax.vmap(f), range(depth), function)


def along(values: Float[Array, " cells"], axis: int, dim: int) -> Float[Array, "*grid"]:
    return values.reshape((-1,) + (1,) * (dim - 1 - axis))


@pytree
class Grid:
    """The cells that an estimate lives on. They are uneven along a warped axis.

    Data far from zero are measured from an origin, held as the sum of two floats. Positions are
    then returned as NumPy float64 where they are not traced, since float32 cannot tell them apart.
    """

    _axes: tuple[Axis, ...]
    _origin: Float[Array, "*batch 2 dim"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self._axes)

    @property
    def ndim(self) -> int:
        return len(self._axes)

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(axis.periodic for axis in self._axes)

    @property
    def warped(self) -> Bool[Array, "*batch dim"]:
        """Whether each axis has uneven cells."""
        return jnp.stack([(a.scale > 0) | (a.warp == "log") for a in self._axes], axis=-1)

    @property
    def centers(self) -> tuple[Float[Array, "*batch cells"], ...]:
        """The middle of each cell: one array per axis."""
        return tuple(self._restore(_positions(a, False), i) for i, a in enumerate(self._axes))

    @property
    def edges(self) -> tuple[Float[Array, "*batch cells+1"], ...]:
        """The boundaries of the cells: one array per axis."""
        return tuple(self._restore(_positions(a, True), i) for i, a in enumerate(self._axes))

    @property
    def bounds(self) -> Float[Array, "*batch dim 2"]:
        """The box: (low, high) for each axis."""
        ends = [jnp.stack([a.low, a.high], axis=-1) for a in self._axes]
        return self._restore(jnp.stack(ends, axis=-1)).swapaxes(-1, -2)

    @property
    def volumes(self) -> Float[Array, "*batch_grid"]:
        """The weights that integrate over the grid: `sum(density * volumes)` is 1."""
        return jnp.exp(map_batch(Grid._log_volumes, self._depth)(self))

    @property
    def _depth(self) -> int:
        return self._origin.ndim - 2

    def _log_volumes(self) -> Float[Array, "*grid"]:
        widths = (along(a.log_width(a.middles), i, self.ndim) for i, a in enumerate(self._axes))
        return functools.reduce(jnp.add, widths)

    def _offset(self, rank: int, axis: int | None, exact: bool) -> tuple[Any, Any]:
        """Both parts of the origin, shaped to broadcast against an array with `rank` axes."""
        origin = np.asarray(self._origin, np.float64) if exact else self._origin
        batch = origin.shape[:-2]
        last = (self.ndim,) if axis is None else ()
        shape = batch + (1,) * (rank - len(batch) - len(last)) + last
        columns = slice(None) if axis is None else axis
        return origin[..., 0, columns].reshape(shape), origin[..., 1, columns].reshape(shape)

    def _restore(self, x: Any, axis: int | None = None) -> Any:
        """Add the origin to positions along one axis, or to points with a last axis of D."""
        exact = not is_traced((x, self._origin))
        if exact and not np.any(np.asarray(self._origin)):
            return x
        coarse, fine = self._offset(x.ndim, axis, exact)
        return (np.asarray(x) if exact else x) + fine + coarse

    def _center(self, points: Any) -> Float[Array, "*batch_shape dim"]:
        """Subtract each dataset's origin from shared points, before any cast to float32."""
        exact = not is_traced((points, self._origin))
        coarse, fine = self._offset(self._depth + points.ndim, None, exact)
        with np.errstate(over="ignore"):
            return (points - coarse - fine).astype(self._origin.dtype)


@functools.partial(jax.jit, static_argnums=1)
def _positions(axis: Axis, edges: bool) -> Float[Array, "*batch n"]:
    def one(axis: Axis) -> Array:
        if not edges:
            return axis.from_cells(axis.middles)
        return jnp.concatenate(
            [axis.low[None], axis.from_cells(axis.middles[1:] - 0.5), axis.high[None]]
        )

    return map_batch(one, axis.low.ndim)(axis)
