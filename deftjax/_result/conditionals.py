"""The density of some axes where the others have given values, laid on cells of its own.

A conditional of a thin cloud fills a small part of the box. So it is first probed, and its cells
are then put where its mass is.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._columns import Axis, Chart, Frame, Grid, PointMasses, aligned, point_masses
from .._jax import Scalar, select
from .._observed import crossings
from .components import NOWHERE, Blend, frame_for, held, summed
from .crossed import Crossed, crossed
from .distribution import Distribution

Axes = tuple[Axis, ...]

# By the dimension that is left: cells along each axis. Then probes, which are unequal so that no
# diagonal runs along them.
GRID_SIZE = {1: 512, 2: 96}
_PROBES = {1: (2048,), 2: (151, 164)}
# A narrowed box leaves out this much mass on each side, and then gains a quarter of its width.
_TAIL = 1e-6
# Cells are kept within this many nats of the highest, so that all of them are finite.
_DEPTH = 60.0


class Cut(NamedTuple):
    """A line or a plane through a distribution."""

    d: Distribution
    blend: Blend
    fixed: dict[int, Array]  # the value of each axis that is given, inside the box
    lines: Crossed | None

    def log_density(self, free: list[Array]) -> Array:
        """Of the continuous part. It runs on past a polygon, which `_coverage` accounts for."""
        rest, outline = iter(free), self.d.outline
        x = [self.fixed[a] if a in self.fixed else next(rest) for a in range(self.d.grid.ndim)]
        value = self.blend.like(()).log_density(x)
        if self.lines is not None:
            return self.lines.log_density(free[0], value)
        if outline is None or outline.vertices is not None:
            return value
        return jnp.where(self.d.allows(x), value, NOWHERE)

    def crossings(self) -> tuple[Array, Array] | None:
        if self.d.outline is None or self.d.outline.vertices is None:
            return None
        ((axis, value),) = self.fixed.items()
        return crossings(self.d.outline.vertices, axis, value)


def cut(d: Distribution, blend: Blend, fixed: tuple[int, ...], values: Array) -> tuple[Cut, Array]:
    """Also whether the values lie in the box."""
    places, inside = zip(*(held(d.shown.axes[a], values[i]) for i, a in enumerate(fixed)))
    lines = d.atoms and crossed(d, fixed[0], places[0])
    return Cut(d, blend, dict(zip(fixed, places)), lines), functools.reduce(jnp.logical_and, inside)


def _coverage(cut: Cut, axis: Axis) -> Float[Array, " cells"] | None:
    """The share of each cell that a polygon holds."""
    if (found := cut.crossings()) is None:
        return None
    signs, places = found
    u = axis.to_cells(jnp.clip(places, axis.low, axis.high))
    return jnp.abs(jnp.sum(signs * jnp.clip(axis.middles[:, None] + 0.5 - u, 0, 1), axis=1))


def _log_mass(cut: Cut, frame: Frame) -> tuple[Float[Array, "*grid"], Scalar]:
    """Normalised, and ln of their sum before that."""
    points = Chart(frame).middles()
    value = cut.log_density(points.x) + points.log_volume
    if (share := _coverage(cut, frame.outer[0])) is not None:
        value = jnp.where(share > 0, value + jnp.log(jnp.where(share > 0, share, 1)), NOWHERE)
    top = lax.stop_gradient(jnp.max(value))
    value = jnp.maximum(value - top, -_DEPTH)
    total = jax.nn.logsumexp(value)
    return value - total, top + total


def _resized(axes: Axes, sizes: tuple[int, ...]) -> Axes:
    return tuple(dataclasses.replace(axis, size=size) for axis, size in zip(axes, sizes))


def _narrowed(axis: Axis, mass: Float[Array, " cells"]) -> Axis:
    """Only if that halves the box."""
    if axis.periodic:
        return axis
    first, beyond = (jnp.sum(jnp.cumsum(x) < _TAIL).astype(mass.dtype) for x in (mass, mass[::-1]))
    last = axis.size - beyond
    room = (last - first) / 4 + 1
    ends = jnp.stack([first - room, last + room])
    low, high = lax.stop_gradient(axis.from_cells(jnp.clip(ends, 0, axis.size)))
    worthwhile = ends[1] - ends[0] < axis.size / 2
    low = jnp.where(worthwhile & (ends[0] > 0), low, axis.low)
    high = jnp.where(worthwhile & (ends[1] < axis.size), high, axis.high)
    return dataclasses.replace(axis, low=low, high=high)


def _within_polygon(cut: Cut, axis: Axis) -> Axis:
    if (found := cut.crossings()) is None or axis.periodic:
        return axis
    signs, places = found
    low = jnp.maximum(jnp.min(jnp.where(signs != 0, places, axis.high)), axis.low)
    high = jnp.minimum(jnp.max(jnp.where(signs != 0, places, axis.low)), axis.high)
    return select(low < high, dataclasses.replace(axis, low=low, high=high), axis)


def cells_for(cut: Cut, shape: tuple[int, ...]) -> tuple[Axes, Frame | None, tuple[Array, Array]]:
    """Also which ends of the box are a polygon's, and which were moved in to suit the mass."""
    whole = tuple(axis for a, axis in enumerate(cut.d.grid.axes) if a not in cut.fixed)
    widest = _resized((_within_polygon(cut, whole[0]), *whole[1:]), _PROBES[len(whole)])

    def probe(axes: Axes) -> Array:
        return lax.stop_gradient(jnp.exp(_log_mass(cut, aligned(axes))[0]))

    def narrow(axes: Axes, _: None) -> tuple[Axes, None]:
        mass = probe(lax.stop_gradient(axes))
        return tuple(_narrowed(axis, summed(mass, [a])) for a, axis in enumerate(axes)), None

    probed = lax.scan(narrow, widest, length=2)[0]
    axes, frame = _resized(probed, shape), None
    if len(axes) == 2 and cut.d.frame is not None:
        warped = cut.d.frame.warped
        base = Chart(Frame(probed, warped)).middles().base
        frame = frame_for(axes, lax.stop_gradient(base), probe(probed), warped)
    box, confined, final = (
        jnp.stack([jnp.stack([a.low, a.high]) for a in each]) for each in (whole, widest, axes)
    )
    return axes, frame, (box != confined, confined != final)


def lay(
    cut: Cut, grid: Grid, frame: Frame | None
) -> tuple[Float[Array, "*grid"], PointMasses | None, Bool[Array, ""]]:
    """The log masses, the point masses, and whether the cut meets any mass."""
    log_mass, log_total = _log_mass(cut, frame or aligned(grid.axes))
    if cut.lines is None:
        return log_mass, None, log_total > NOWHERE / 2
    discrete, met = cut.lines.discrete(log_total)
    return log_mass, point_masses(grid, jnp.full((1, 2), jnp.inf), discrete), met
