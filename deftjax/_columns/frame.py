"""A frame of cells, which a thin or curved cloud fills.

Each axis keeps the grid's cells, or lays its own over a residual. The box still holds: the field
is seen only inside it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from .._jax import clip, pick, pytree
from .axis_map import AxisMap, Place
from .grid import Axis, along
from .shear import Shear

# The least exposure of a cell, and the distance in cells beyond which a bound has no effect.
_UNSEEN, _FAR = 1e-6, 10.0


@pytree
class Frame:
    outer: tuple[Axis, ...]  # the axes of the grid
    warped: Bool[Array, ""]  # whether the shear follows the warps
    shear: Shear | None = None

    @property
    def sheared(self) -> Any:
        """Whether each axis is."""
        return np.zeros(len(self.outer), bool) if self.shear is None else self.shear.sheared


def aligned(axes: tuple[Axis, ...]) -> Frame:
    """The grid's own cells."""
    return Frame(axes, jnp.zeros_like(axes[0].wraps))


class FramePoints(NamedTuple):
    """Points of a frame, with one array per axis."""

    cells: list[Array]
    x: list[Array]  # held within the box
    base: list[Array]  # not so held
    log_volume: Array  # of a cell, in data units


class Chart:
    """Finds the way between the data's coordinates and a frame's cells."""

    def __init__(self, frame: Frame):
        self.frame, self.shear = frame, frame.shear
        self.outer = [AxisMap(axis, frame.warped) for axis in frame.outer]

    def _points(
        self, plain: list[Place], outer: list[Place], base: Any, own: list[tuple]
    ) -> FramePoints:
        """From the places that axes have if they are not sheared, and their `own` if they are."""
        cells, log_volume = [], 0
        for b, (axis_map, (unit, log_span)) in enumerate(zip(self.outer, own)):
            sheared, log_cell = self.frame.sheared[b], log_span - math.log(axis_map.size)
            cells.append(jnp.where(sheared, unit * axis_map.size, plain[b].cells))
            log_volume += jnp.where(sheared, log_cell + outer[b].log_unit, plain[b].log_cell)
        return FramePoints(cells, [place.x for place in outer], base, jnp.asarray(log_volume))

    def at_x(self, x: Sequence[Array]) -> FramePoints:
        outer = [axis_map.at_x(one) for axis_map, one in zip(self.outer, x)]
        if (shear := self.shear) is None:
            return _on_grid(outer)
        base = [place.base for place in outer]
        own = [shear.to_unit(b, *one) for b, one in enumerate(shear.residuals(base))]
        return self._points(outer, outer, base, own)

    def at_cells(self, u: Sequence[Array]) -> FramePoints:
        plain = [axis_map.at_cells(one) for axis_map, one in zip(self.outer, u)]
        if (shear := self.shear) is None:
            return _on_grid(plain)
        dim, units = len(u), [one / axis_map.size for axis_map, one in zip(self.outer, u)]
        v, spans = [self.leaned(b, plain[b], (0, 0.0))[0] for b in range(dim)], []
        # Whichever axis is first, each pass settles one more.
        for _ in range(dim - 1):
            lines = [shear.line(b, v, shear.others(b)) for b in range(dim)]
            v, spans = zip(*(self.leaned(b, plain[b], lines[b]) for b in range(dim)))
        base = [one - shear.lean(b, v) + shear.middle[b] for b, one in enumerate(v)]
        outer = [axis_map.at_base(one) for axis_map, one in zip(self.outer, base)]
        return self._points(plain, outer, base, list(zip(units, spans)))._replace(cells=list(u))

    def leaned(self, b: int, plain: Place, line: tuple[Any, Any]) -> tuple[Array, Array]:
        """The leaned coordinate of some cells along axis b, and ln of their span if sheared."""
        assert self.shear is not None
        v, log_span = self.shear.from_unit(b, plain.cells / self.outer[b].size, line)
        return jnp.where(self.shear.sheared[b], v, plain.base - self.shear.middle[b]), log_span

    def middles(self) -> FramePoints:
        axes = self.frame.outer
        return self.at_cells([along(axis.middles, a, len(axes)) for a, axis in enumerate(axes)])

    def _depths(self, points: FramePoints) -> Float[Array, "2 dim *shape"]:
        """How far inside each bound, in base coordinates."""
        base = jnp.stack(jnp.broadcast_arrays(*points.base))
        low, high = (
            along(jnp.stack(ends), 0, base.ndim)
            for ends in zip(*((r.low, r.high) for r in self.outer))
        )
        return jnp.stack([base - low, high - base])

    def is_inside(self, points: FramePoints) -> Array:
        depths = self._depths(points)
        return jnp.all((depths >= 0) | ~along(self.frame.sheared, 1, depths.ndim), axis=(0, 1))

    def coverage(self, points: FramePoints, width: float) -> Any:
        """The share inside the box of a Gaussian about each point of a mesh, so many steps wide."""
        if self.shear is None:
            return 1.0
        depths, squares = self._depths(points), 1e-24
        for a, size in enumerate(depths.shape[2:]):
            inner = np.clip(np.arange(size), 1, size - 2)
            before, after = (pick(depths[0], inner + side, a + 1) for side in (-1, 1))
            squares += (after - before) ** 2
        steps = clip(depths * (2 * squares**-0.5), -_FAR, _FAR)
        shares = erfc(steps / (-width * math.sqrt(2))) / 2
        shares = jnp.where(along(self.shear.sheared, 0, shares.ndim - 1), shares[0] * shares[1], 1)
        return math.prod(jnp.unstack(shares))

    def log_exposure(self, binning: str, middles: FramePoints | None = None) -> Array | None:
        """ln of the share of what each cell collects that lies in the box."""
        if self.shear is None:
            return None
        width = (6 if binning == "linear" else 12) ** -0.5
        return jnp.log(self.coverage(middles or self.middles(), width) + _UNSEEN)

    def located(self, points: Float[Array, "n dim"]) -> Float[Array, "n dim 2"]:
        """Beside each coordinate, its place in the cells."""
        return jnp.stack([points, jnp.stack(self.at_x(list(points.T)).cells, axis=1)], axis=2)


def _on_grid(places: list[Place]) -> FramePoints:
    x, cells, base, log_cells, _ = map(list, zip(*places))
    return FramePoints(cells, x, base, jnp.asarray(sum(log_cells)))
