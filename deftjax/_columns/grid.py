"""The box, its cells, and the map between data units and cells."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import if_needed, is_resident, is_traced, map_batch, pick, pytree, static
from .._runtime import compiled, is_too_fine, methods_keep_precision, to_host, working_dtype

Values = Float[Array, "*shape"]

# An automatic warp may have this many further centres, for far clusters.
BRANCHES = 3
# From this many positions on, it pays to skip a warp that was declined.
_MANY = 1024


class Branch(NamedTuple):
    """A further asinh, which takes over beyond a joint on one side of the axis's centre."""

    side: Array  # ±1, or 0 if unused
    joint: Array
    joint_y: Array
    center: Array
    scale: Array
    offset: Array


class _Warp(NamedTuple):
    """What the maps of an asinh warp share, whatever the positions."""

    table: Float[Array, "1+branches 3"]  # the centre, scale and offset of each asinh
    side: Float[Array, " branches"] | None  # times the branch's row of that table
    joint: Float[Array, " branches"] | None
    joint_y: Float[Array, " branches"] | None
    unit: Float[Array, ""]
    active: Bool[Array, ""]


@jax.jit
def _warp_of(ends: tuple[Array, Array], center: Array, scale: Array, branches: Any) -> _Warp:
    unit = jnp.where(scale > 0, scale, ends[1] - ends[0])
    own = jnp.stack([center, unit, jnp.zeros_like(center)])[None]
    if branches is None:
        return _Warp(own, None, None, None, unit, scale > 0)
    side, joint, joint_y = jax.lax.stop_gradient(branches[:, :3]).T
    side *= np.arange(1, BRANCHES + 1, dtype=side.dtype)
    return _Warp(jnp.concatenate([own, branches[:, 3:]]), side, joint, joint_y, unit, scale > 0)


@jax.jit
def _branch_at(table: Array, side: Any, joint: Any, position: Values) -> tuple[Values, ...]:
    """The centre, scale and offset of the asinh that holds at each position."""
    if side is None:
        return tuple(table[0])
    # One lookup has one derivative, where choosing among the numbers would have one for each.
    row = jnp.max(jnp.sign(position[..., None] - joint) * side, axis=-1).astype(jnp.int32)
    return jnp.unstack(pick(table, row), axis=-1)


# A fit uses each of these maps dozens of times, and `jit` remembers their traces.
@jax.jit
def _to_y(warp: _Warp, x: Values) -> Values:
    center, scale, offset = _branch_at(warp.table, warp.side, warp.joint, jax.lax.stop_gradient(x))
    return jnp.where(warp.active, warp.unit * jnp.arcsinh((x - center) / scale) + offset, x)


@jax.jit
def _folds(warp: _Warp, y: Values) -> tuple[Values, Values, Values]:
    """The centre and the scale at each y, and the argument of its sinh."""
    fixed = jax.lax.stop_gradient(y)
    center, scale, offset = _branch_at(warp.table, warp.side, warp.joint_y, fixed)
    return center, scale, jnp.where(warp.active, (y - offset) / warp.unit, 0)


@jax.jit
def _from_y(warp: _Warp, y: Values) -> Values:
    center, scale, folds = _folds(warp, y)
    return jnp.where(warp.active, center + scale * jnp.sinh(folds), y)


@jax.custom_jvp
def _log_cosh(x: Values) -> Values:
    return jnp.abs(x) + jnp.log1p(jnp.exp(-2 * jnp.abs(x))) - math.log(2)


_log_cosh.defjvps(lambda dx, _, x: dx * jnp.tanh(x))


@jax.jit
def _log_stretch(warp: _Warp, y: Values) -> Values:
    _, scale, folds = _folds(warp, y)
    return jnp.where(warp.active, _log_cosh(folds) + jnp.log(scale / warp.unit), 0)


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
    branches: Float[Array, "branches 6"] | None = None  # one `Branch` per row, from near to far

    @property
    def _warp(self) -> _Warp:
        return _warp_of((self.low, self.high), self.center, self.scale, self.branches)

    def to_y(self, x: Values) -> Values:
        if self.warp == "none":
            return x
        return (
            self.center * jnp.log(x / self.center) if self.warp == "log" else _to_y(self._warp, x)
        )

    def from_y(self, y: Values) -> Values:
        if self.warp == "none":
            return y
        return (
            self.center * jnp.exp(y / self.center) if self.warp == "log" else _from_y(self._warp, y)
        )

    @property
    @jax.jit
    def span(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The start and the length of the box, in y."""
        ends = self.low, self.high
        start, end = ends if self.warp == "none" else jnp.unstack(self.to_y(jnp.stack(ends)))
        return start, end - start

    @property
    def length(self) -> Float[Array, ""]:
        return self.span[1]

    def to_cells(self, x: Values) -> Values:
        """0 at the lower bound and `size` at the upper."""
        if self.warp == "auto" and jnp.size(x) > _MANY:
            y = if_needed(self.scale > 0, lambda: self.to_y(x), lambda: x)
        else:
            y = self.to_y(x)
        start, length = self.span
        return (y - start) / length * self.size

    @jax.jit
    def from_cells(self, u: Values) -> Values:
        start, length = self.span
        return self.from_y(start + u / self.size * length)

    @jax.jit
    def log_width(self, u: Values) -> Values:
        """ln dx/du."""
        start, length = self.span
        return jnp.log(length / self.size) + self.log_stretch(start + u / self.size * length)

    def log_stretch(self, y: Values) -> Values:
        """ln dx/dy."""
        if self.warp == "none":
            return jnp.zeros_like(y)
        return y / self.center if self.warp == "log" else _log_stretch(self._warp, y)

    def wrap(self, x: Values) -> Values:
        if not self.periodic:
            return x
        period = self.high - self.low
        return jnp.where(self.wraps, x - period * jnp.floor((x - self.low) / period), x)

    @property
    @jax.jit
    def cuts(self) -> Float[Array, " cells+1"]:
        """The boundaries of the cells."""
        return self.from_cells(jnp.arange(self.size + 1, dtype=self.low.dtype))

    @property
    def middles(self) -> Float[Array, " cells"]:
        return jnp.arange(self.size, dtype=self.low.dtype) + 0.5


def along(values: Any, axis: int, dim: int) -> Float[Array, "*grid"]:
    return values.reshape((-1,) + (1,) * (dim - 1 - axis))


@pytree
class Grid:
    """The cells that an estimate lives on. They are uneven along a warped axis.

    Data far from zero are measured from an origin, held as the sum of two floats. Positions are
    then returned as NumPy float64 where they are not traced, since float32 cannot tell them apart.
    """

    axes: tuple[Axis, ...]
    origin: Float[Array, "*batch 2 dim"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(axis.periodic for axis in self.axes)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is `()` for a single result."""
        return self.origin.shape[:-2]

    @property
    def warped(self) -> Bool[Array, "*batch dim"]:
        """Whether each axis has uneven cells."""
        return _warped(self)

    @property
    def centers(self) -> tuple[Float[Array, "*batch cells"], ...]:
        """The middle of each cell: one array per axis."""
        return tuple(from_origin(self, _positions(a, False), i) for i, a in enumerate(self.axes))

    @property
    def edges(self) -> tuple[Float[Array, "*batch cells+1"], ...]:
        """The boundaries of the cells: one array per axis."""
        return tuple(from_origin(self, _positions(a, True), i) for i, a in enumerate(self.axes))

    @property
    def bounds(self) -> Float[Array, "*batch dim 2"]:
        """The box: (low, high) for each axis."""
        ends = from_origin(self, _ends(self))
        return _by_axis(ends) if isinstance(ends, np.ndarray) else _by_axis_on_device(ends)

    @property
    def volumes(self) -> Float[Array, "*batch_grid"]:
        """The weights that integrate over the grid: `sum(density * volumes)` is 1."""
        return _volumes(self)

    @property
    def _too_fine(self) -> bool:
        return is_too_fine(*(x for axis in self.axes for x in (axis.low, axis.high, axis.scale)))


methods_keep_precision(Grid)


def log_volumes(grid: Grid) -> Float[Array, "*grid"]:
    widths = (along(a.log_width(a.middles), i, grid.ndim) for i, a in enumerate(grid.axes))
    return functools.reduce(jnp.add, widths)


def density_of(log_mass: Float[Array, "*grid"], grid: Grid) -> Float[Array, "*grid"]:
    return jnp.exp(log_mass - log_volumes(grid))


def _offset(origin: Any, rank: int, axis: int | None) -> tuple[Any, Any]:
    """Both parts of the origin, shaped to broadcast against an array with `rank` axes."""
    batch = origin.shape[:-2]
    last = origin.shape[-1:] if axis is None else ()
    shape = batch + (1,) * (rank - len(batch) - len(last)) + last
    columns = slice(None) if axis is None else axis
    return origin[..., 0, columns].reshape(shape), origin[..., 1, columns].reshape(shape)


def _add_origin(origin: Any, x: Any, axis: int | None) -> Any:
    coarse, fine = _offset(origin, x.ndim, axis)
    return x + fine + coarse


def _subtract_origin(origin: Any, points: Any, dtype: Any) -> Any:
    coarse, fine = _offset(origin, origin.ndim - 2 + points.ndim, None)
    with np.errstate(over="ignore"):
        return (points - coarse - fine).astype(dtype)


def _by_axis(ends: Any) -> Any:
    return ends.swapaxes(-1, -2)


_by_axis_on_device = compiled()(_by_axis)
_add_on_device = compiled("axis")(_add_origin)
_subtract_on_device = compiled("dtype")(_subtract_origin)


def from_origin(grid: Grid, x: Any, axis: int | None = None) -> Any:
    """Add the origin to positions along one axis, or to points with a last axis of D."""
    if is_traced((x, grid.origin)):
        return _add_on_device(grid.origin, x, axis)
    origin = to_host(grid.origin).astype(np.float64)
    return _add_origin(origin, to_host(x), axis) if origin.any() else x


def to_origin(grid: Grid, points: Any) -> Float[Array, "*batch_shape dim"]:
    """Subtract each dataset's origin from shared points, before any cast to float32."""
    dtype = working_dtype()
    if is_resident(points) or is_traced(grid.origin):
        return _subtract_on_device(grid.origin, points, dtype)
    return _subtract_origin(to_host(grid.origin).astype(np.float64), points, dtype)


@compiled()
def _warped(grid: Grid) -> Bool[Array, "*batch dim"]:
    return jnp.stack([(a.scale > 0) | (a.warp == "log") for a in grid.axes], axis=-1)


@compiled()
def _ends(grid: Grid) -> Float[Array, "*batch 2 dim"]:
    return jnp.stack([jnp.stack([a.low, a.high], axis=-1) for a in grid.axes], axis=-1)


@compiled()
def _volumes(grid: Grid) -> Float[Array, "*batch_grid"]:
    return jnp.exp(map_batch(log_volumes, len(grid.batch_shape))(grid))


@compiled("edges")
def _positions(axis: Axis, edges: bool) -> Float[Array, "*batch n"]:
    def one(axis: Axis) -> Array:
        if not edges:
            return axis.from_cells(axis.middles)
        return jnp.concatenate(
            [axis.low[None], axis.from_cells(axis.middles[1:] - 0.5), axis.high[None]]
        )

    return map_batch(one, axis.low.ndim)(axis)
