"""A sheared frame of cells, which a thin cloud fills.

The first axis keeps its cells. A later one may lay its own over the residual from the axes before
it, with or without their warps. The box still holds: the field is seen only inside it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from .. import _triangular
from .._boundary import kernel
from .._tree import Scalar, pytree, select, take
from .box import choose_axis
from .grid import Axis, along
from .ranks import rank
from .rows import LEAST_SIZE, Rows, base_log_width, from_base, in_base, scatter, to_base

# An axis is sheared if the residual has less than this share of its spread ...
_THIN = 0.8
# ... and more than this many box lengths, below which float32 leaves only noise ...
_NOISE = 2e-5
# ... unless rounding is coarser than the new cells for this share of the samples.
_COMBED = 0.3
# The warped coordinates must shrink the cells by this many nats more than the plain ones.
_PLAINER = 0.1
# The least exposure of a cell, and the distance in cells beyond which a bound has no effect.
_UNSEEN, _FAR = 1e-6, 10.0


@pytree
class Frame:
    """Positions in it are counted in cells, and given as one array per axis."""

    outer: tuple[Axis, ...]  # the axes of the grid
    inner: tuple[Axis, ...]  # those of the residuals, which serve where `sheared`
    sheared: Bool[Array, " dim"]
    slopes: Float[Array, "dim dim"]  # of each axis on those before it
    middle: Float[Array, " dim"]
    warped: Bool[Array, ""]  # whether the shear follows the warps

    def line(self, b: int, before: Sequence[Array]) -> Array:
        """Where axis b has no residual, from the base coordinates of the axes before it."""
        return self.middle[b] + sum(
            self.slopes[b, a] * (v - self.middle[a]) for a, v in enumerate(before[:b])
        )

    def place(self, b: int, x: Array, before: Sequence[Array]) -> Array:
        """The position along axis b of a value in the box."""
        if b == 0:
            return self.outer[0].to_cells(x)
        residual = to_base(self.outer[b], self.warped, x) - self.line(b, before)
        return jnp.where(
            self.sheared[b], self.inner[b].to_cells(residual), self.outer[b].to_cells(x)
        )

    def to_cells(self, x: Sequence[Array]) -> list[Array]:
        base = [to_base(axis, self.warped, one) for axis, one in zip(self.outer, x)]
        return [self.place(b, one, base) for b, one in enumerate(x)]

    def base(self, u: Sequence[Array]) -> list[Array]:
        """The base coordinates of the first `len(u)` axes, which may lie outside the box."""
        found: list[Array] = []
        for b, one in enumerate(u):
            v = to_base(self.outer[b], self.warped, self.outer[b].from_cells(one))
            if b:
                v = jnp.where(self.sheared[b], self.inner[b].from_cells(one) + self.line(b, found), v)
            found.append(v)
        return found

    def from_cells(self, u: Sequence[Array]) -> list[Array]:
        """Data coordinates, held within the box."""
        return [from_base(axis, self.warped, v) for axis, v in zip(self.outer, self.base(u))]

    def own(self, a: int, u: Array) -> tuple[Array, Array]:
        """The coordinate that axis a lays its cells over, and ln of their width in it."""
        pairs = [(axis.from_cells(u), axis.log_width(u)) for axis in (self.inner[a], self.outer[a])]
        return pairs[1] if a == 0 else select(self.sheared[a], *pairs)

    def log_volume(self, u: Sequence[Array], x: Sequence[Array] | None = None) -> Array:
        """Of a cell at the positions u, whose data coordinates are x."""
        x, total = self.from_cells(u) if x is None else x, self.outer[0].log_width(u[0])
        for b in range(1, len(u)):
            stretch = base_log_width(self.outer[b], self.warped, x[b])
            total = total + self.own(b, u[b])[1] + jnp.where(self.sheared[b], stretch, 0)
        return total

    def margins(self, u: Sequence[Array]) -> Iterator[Array]:
        """How many cells the positions lie inside each bound that may cut through the frame."""
        here, unshear, paces = self.base(u), self._unshear, []
        for b, axis in enumerate(self.outer):
            width = jnp.exp(self.own(b, u[b])[1])
            even = jnp.where(self.warped, 1 / axis.size, width / axis.length)
            paces.append(jnp.where(self.sheared[b], width, even))
            if b:
                pace = jnp.sqrt(sum((unshear[b, a] * p) ** 2 for a, p in enumerate(paces)))
                for side, end in ((1, axis.low), (-1, axis.high)):
                    inside = side * (here[b] - to_base(axis, self.warped, end)) / pace
                    yield jnp.where(self.sheared[b], jnp.clip(inside, -_FAR, _FAR), _FAR)

    def coverage(self, u: Sequence[Array], width: float) -> Array:
        """The share inside the box of a Gaussian spot of `width` cells about each position."""
        return math.prod((ndtr(m / width) for m in self.margins(u)), start=jnp.ones_like(u[0]))

    def log_exposure(self, binning: str) -> Float[Array, "*grid"]:
        """ln of the share of what each cell collects that lies in the box."""
        width = (6 if binning == "linear" else 12) ** -0.5
        return jnp.log(jnp.maximum(self.coverage(self.middles, width), _UNSEEN))

    @property
    def middles(self) -> list[Array]:
        return [along(axis.middles, a, len(self.outer)) for a, axis in enumerate(self.outer)]

    @property
    def _unshear(self) -> Float[Array, "dim dim"]:
        return _triangular.inverse(jnp.eye(len(self.outer), dtype=self.slopes.dtype) - self.slopes)

    @property
    def sides(self) -> Float[Array, "dim dim"]:
        """Its edges as columns, in units of the box."""
        lengths = jnp.stack([axis.length for axis in self.inner])
        return self._unshear * jnp.where(self.sheared, lengths, 1)

    def unsheared(self, points: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
        """Points that the grid's own cells would count as the frame counts the given ones."""
        u = self.to_cells(list(points.T))
        moved = [axis.from_cells(jnp.clip(one, 0, axis.size)) for axis, one in zip(self.outer, u)]
        return jnp.where(self.sheared, jnp.stack(moved, axis=1), points)


def unit_axis(like: Axis) -> Axis:
    """An axis for the residuals of `like`, from 0 to 1. It may be warped if that may."""
    zero, warp = jnp.zeros_like(like.low), "none" if like.warp == "none" else "auto"
    return Axis(zero, zero + 1, zero + 1, zero, jnp.zeros_like(like.wraps), like.size, False, warp)


def aligned(axes: tuple[Axis, ...]) -> Frame:
    """The grid's own cells."""
    zeros = jnp.zeros((len(axes),) * 2, axes[0].low.dtype)
    return Frame(axes, tuple(map(unit_axis, axes)), zeros[0] > 0, zeros, zeros[0], zeros[0, 0] > 0)


def _span(residual: Array, kept: Array) -> Float[Array, "2"]:
    ends = (side * jnp.max(jnp.where(kept, side * residual, -jnp.inf)) for side in (-1, 1))
    return jnp.stack(list(ends)) + jnp.array([-_NOISE, _NOISE], residual.dtype)


def _residual_axis(like: Axis, residual: Array, mass: Array, span: Array, size: Scalar) -> Axis:
    tight = dataclasses.replace(unit_axis(like), low=span[0], high=span[1])
    ranks = None if like.warp == "none" else rank(residual, mass > 0, mass, None)
    return choose_axis(tight, ranks, jnp.full(2, jnp.inf, span.dtype), 0 * size, size)


def _shear(
    rows: Rows, axes: tuple[Axis, ...], size: Scalar, points: Array, kept: Array, warped: Array
) -> tuple[Frame, Scalar]:
    """The frame for one kind of base coordinate, and by how many nats it shrinks the cells."""
    data, _ = in_base(rows, axes, warped)
    opened = [a for a, axis in enumerate(axes) if not axis.periodic]
    frame, index = aligned(axes), jnp.array(opened)
    middle, root = scatter(data._replace(points=data.points[index]))
    widths = jnp.diagonal(root)
    slopes = jnp.tril(-widths[:, None] * _triangular.inverse(root), -1)
    frame = dataclasses.replace(
        frame,
        slopes=frame.slopes.at[index[:, None], index].set(slopes),
        middle=frame.middle.at[index].set(middle),
        warped=warped,
    )
    shares = rows.mass / jnp.sum(rows.mass)
    every = [to_base(axis, warped, x) for axis, x in zip(axes, points.T)]
    inner, gains = list(frame.inner), [0 * size] * len(axes)
    for i, b in list(enumerate(opened))[1:]:
        residual = data.points[b] - frame.line(b, list(data.points))
        span = _span(every[b] - frame.line(b, every), kept)
        inner[b] = _residual_axis(axes[b], residual, rows.mass, span, size)
        cell = inner[b].log_width(inner[b].to_cells(residual))
        before = axes[b].log_width(axes[b].to_cells(rows.points[b]))
        gain = jnp.sum(shares * (before - cell - base_log_width(axes[b], warped, rows.points[b])))
        combed = jnp.sum(shares * (jnp.log(data.blur[b]) + math.log(12) / 2 > cell))
        thin = (widths[i] < _THIN * jnp.linalg.norm(root[i])) & (widths[i] > _NOISE)
        gains[b] = jnp.where(thin & (combed < _COMBED) & (size >= LEAST_SIZE), gain, 0)
    sheared = jnp.stack(gains) > 0
    inner = [select(sheared[b], new, old) for b, (new, old) in enumerate(zip(inner, frame.inner))]
    slopes = jnp.where(sheared[:, None], frame.slopes, 0)
    frame = dataclasses.replace(frame, inner=tuple(inner), sheared=sheared, slopes=slopes)
    return frame, jnp.sum(jnp.where(sheared, jnp.stack(gains), 0))


@kernel()
def choose_frame(rows: Rows, axes: tuple[Axis, ...], size: Scalar, points: Float[Array, "n dim"], kept: Bool[Array, " n"]) -> Frame:
    """Of the frames before and after the warps, that with the finer cells where the data are.

    It is chosen on `rows`, and holds all of the `points` that are kept.
    """
    kinds: Any = jnp.array([False, True])
    frames, gains = lax.map(functools.partial(_shear, rows, axes, size, points, kept), kinds)
    better = gains[1] > gains[0] + _PLAINER
    frame = dataclasses.replace(take(frames, better.astype(jnp.int32)), outer=axes)
    return select(jnp.any(frame.sheared), frame, aligned(axes))
