"""A sheared frame of cells, which a thin cloud fills.

The first axis keeps its cells. A later one may lay its own over the residual from the axes before
it, with or without their warps. The box still holds: the field is seen only inside it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from .._jax import clip, pytree, select, triangular
from .grid import Axis, along
from .ruler import Place, Ruler

# The least exposure of a cell, and the distance in cells beyond which a bound has no effect.
_UNSEEN, _FAR = 1e-6, 10.0


@pytree
class Frame:
    outer: tuple[Axis, ...]  # the axes of the grid
    inner: tuple[Axis, ...]  # those of the residuals, which serve where `sheared`
    sheared: Bool[Array, " dim"]
    slopes: Float[Array, "dim dim"]  # of each axis on those before it, in base coordinates
    middle: Float[Array, " dim"]
    warped: Bool[Array, ""]  # whether the shear follows the warps

    def line(self, b: int, before: Sequence[Array]) -> Array:
        """Where axis b has no residual, from the base coordinates of the axes before it."""
        return self.middle[b] + sum(
            self.slopes[b, a] * (v - self.middle[a]) for a, v in enumerate(before[:b])
        )

    @property
    def unshear(self) -> Float[Array, "dim dim"]:
        """From residuals to base coordinates."""
        return triangular.inverse(jnp.eye(len(self.outer), dtype=self.slopes.dtype) - self.slopes)

    @property
    def sides(self) -> Float[Array, "dim dim"]:
        """Its edges as columns, in units of the box."""
        lengths = jnp.stack([axis.length for axis in self.inner])
        return self.unshear * jnp.where(self.sheared, lengths, 1)


def unit_axis(like: Axis) -> Axis:
    """An axis for the residuals of `like`, from 0 to 1. It may be warped if that may."""
    zero, warp = jnp.zeros_like(like.low), "none" if like.warp == "none" else "auto"
    return Axis(zero, zero + 1, zero + 1, zero, jnp.zeros_like(like.wraps), like.size, False, warp)


def aligned(axes: tuple[Axis, ...]) -> Frame:
    """The grid's own cells."""
    zeros = jnp.zeros((len(axes),) * 2, axes[0].low.dtype)
    return Frame(axes, tuple(map(unit_axis, axes)), zeros[0] > 0, zeros, zeros[0], zeros[0, 0] > 0)


class Spot(NamedTuple):
    """Points of a frame, with one entry per axis."""

    own: list[Place]  # along what the axis lays its cells over: a residual, or x
    outer: list[Place]  # along the grid's axes, held within the box
    base: list[Array]  # not so held

    @property
    def cells(self) -> list[Array]:
        return [place.cells for place in self.own]

    @property
    def x(self) -> list[Array]:
        return [place.x for place in self.outer]


class Chart:
    """Finds the way between the data's coordinates and a frame's cells."""

    def __init__(self, frame: Frame):
        self.frame, self.sheared = frame, frame.sheared
        self.outer = [Ruler(axis, frame.warped) for axis in frame.outer]
        self.inner = {b: Ruler(axis) for b, axis in enumerate(frame.inner) if b}

    def across(self, b: int, place: Place, before: Sequence[Array]) -> Place:
        """From a place on the grid's axis b to one on the frame's."""
        if b == 0:
            return place
        residual = self.inner[b].at_x(place.base - self.frame.line(b, before))
        return select(self.sheared[b], residual, place)

    def at_x(self, x: Sequence[Array]) -> Spot:
        outer = [ruler.at_x(one) for ruler, one in zip(self.outer, x)]
        base = [place.base for place in outer]
        return Spot([self.across(b, place, base) for b, place in enumerate(outer)], outer, base)

    def at_cells(self, u: Sequence[Array]) -> Spot:
        """Along the first `len(u)` axes."""
        first = self.outer[0].at_cells(u[0])
        own, outer, base = [first], [first], [first.base]
        for b in range(1, len(u)):
            plain, residual = self.outer[b].at_cells(u[b]), self.inner[b].at_cells(u[b])
            base.append(
                jnp.where(self.sheared[b], residual.x + self.frame.line(b, base), plain.base)
            )
            own.append(select(self.sheared[b], residual, plain))
            outer.append(self.outer[b].at_base(base[b]))
        return Spot(own, outer, base)

    def middles(self) -> Spot:
        axes = self.frame.outer
        return self.at_cells([along(axis.middles, a, len(axes)) for a, axis in enumerate(axes)])

    def log_volume(self, spot: Spot) -> Array:
        """Of a cell, in data units."""
        total = spot.own[0].log_cell
        for b in self.inner:
            total = total + spot.own[b].log_cell + self.sheared[b] * spot.outer[b].log_unit
        return total

    def margins(self, spot: Spot) -> Iterator[Array]:
        """How many cells a spot lies inside each bound that may cut through the frame."""
        unshear, paces = self.frame.unshear, []
        for b, (ruler, place) in enumerate(zip(self.outer, spot.own)):
            paces.append(jnp.exp(place.log_cell - jnp.where(self.sheared[b], 0, place.log_unit)))
            if b:
                pace = jnp.sqrt(sum((unshear[b, a] * p) ** 2 for a, p in enumerate(paces)))
                for inside in (spot.base[b] - ruler.low, ruler.high - spot.base[b]):
                    yield jnp.where(self.sheared[b], clip(inside / pace, -_FAR, _FAR), _FAR)

    def coverage(self, spot: Spot, width: float) -> Array:
        """The share inside the box of a Gaussian of `width` cells about a spot."""
        shares = (erfc(-m / (width * math.sqrt(2))) / 2 for m in self.margins(spot))
        return math.prod(shares, start=jnp.ones_like(spot.base[0]))

    def log_exposure(self, binning: str) -> Float[Array, "*grid"]:
        """ln of the share of what each cell collects that lies in the box."""
        width = (6 if binning == "linear" else 12) ** -0.5
        return jnp.log(jnp.maximum(self.coverage(self.middles(), width), _UNSEEN))

    def unsheared(self, points: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
        """Points that the grid's own cells would count as the frame counts the given ones."""
        u, moved = self.at_x(list(points.T)).cells, [points[:, 0]]
        moved += [self.outer[b].at_cells(clip(u[b], 0, self.outer[b].size)).x for b in self.inner]
        return jnp.where(self.sheared, jnp.stack(moved, axis=1), points)
