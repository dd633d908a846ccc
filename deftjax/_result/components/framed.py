"""A field on a sheared frame, as a distribution on the box. Points are one array per axis."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._columns import Axis, Chart, Frame, Grid, Outline, aligned, along, bin_points
from ..._intake import Model
from ..._jax import clip, if_needed, select
from ..._models import to_log_mass
from ..._observed import coverage, is_inside
from .cells import moved
from .interpolate import Curve, by_cell
from .protocol import Component, Nodes, until_inside

# Beyond the frame, where no sample is, the density falls as this power of the distance in cells.
_FALL = 4
# By dimension: each point of the quadrature is this many along the first axis when masses are
# moved to the grid, since a thin cloud crosses a cell within a step.
_REPEATS = {2: 4, 3: 2}
# A pair of axes gets a sheared frame of its own from this correlation on.
_CORRELATED = 0.8


class Framed(Component):
    def __init__(
        self,
        frame: Frame,
        log_mass: Float[Array, "*grid"],
        outline: Outline | None = None,
        drawn: bool = False,
    ):
        self.frame, self.chart, self.dim = frame, Chart(frame), log_mass.ndim
        self.curve = Curve(log_mass, tuple(axis.periodic for axis in frame.outer), drawn)
        self.log_mass, self.drawn = log_mass, drawn
        self.parts = self.curve.masses.shape[0] // log_mass.shape[0]
        positions = [along(self.curve.positions(a), a, self.dim) for a in range(self.dim)]
        self.spot = self.chart.at_cells(positions)
        self.coverage = self.chart.coverage(self.spot, 0.5 / self.parts)
        self.outline, self.confined = outline, self.curve.masses
        if outline is not None:
            inside = coverage(outline, log_mass.shape, self.parts)
            self.coverage, self.confined = self.coverage * inside, self.confined * inside
        self.total = jnp.sum(self.curve.masses * self.coverage)

    def log_density(self, x: Sequence[Array]) -> Array:
        """At points inside the box, and continued past any outline."""
        spot, sheared = self.chart.at_x(x), self.frame.sheared
        held = [clip(u, 0, axis.size) for axis, u in zip(self.frame.outer, spot.cells)]
        beyond = sum(sheared[b] * jnp.abs(u - held[b]) for b, u in enumerate(spot.cells))
        value = self.curve.log_density(jnp.broadcast_arrays(*held)) - _FALL * jnp.log1p(beyond)
        return value - self.chart.log_volume(spot) - jnp.log(self.total)

    def nodes(self, fine: bool = False) -> Nodes:
        log_density = self.curve.log_values - self.chart.log_volume(self.spot) - jnp.log(self.total)
        return Nodes(self.spot.x, self.curve.masses * self.coverage / self.total, log_density)

    def cells(self) -> Float[Array, "*grid"]:
        """The mass in each cell of the grid."""
        # A draw makes its curve anew, so that one that is the clusters' skips that work too.
        own = Framed(self.frame, self.log_mass, self.outline, True) if self.drawn else self
        masses = if_needed(jnp.any(self.frame.sheared), own.unsheared, own.by_cell)
        return masses / jnp.sum(masses)

    def by_cell(self) -> Float[Array, "*grid"]:
        """The mass in each cell of the frame."""
        cells = by_cell(self.confined, self.log_mass.shape)
        return jnp.sum(cells, tuple(range(1, 2 * self.dim, 2)))

    def unsheared(self) -> Float[Array, "*grid"]:
        """The same in each cell of the grid, moved there one axis at a time."""
        frame, chart = self.frame, self.chart
        masses = jnp.repeat(self.confined, _REPEATS[self.dim], axis=0)
        u = [
            along((jnp.arange(n, dtype=masses.dtype) + 0.5) * (axis.size / n), a, self.dim)
            for a, (axis, n) in enumerate(zip(frame.outer, masses.shape))
        ]
        base = chart.at_cells(u[:-1]).base
        for b in range(self.dim - 1, 0, -1):
            cuts = along(jnp.arange(frame.outer[b].size + 1, dtype=masses.dtype), b, self.dim)
            edges = chart.across(b, chart.outer[b].at_cells(cuts), base).cells
            masses = moved(masses, b, jnp.where(frame.sheared[b], edges, cuts) * self.parts)
        return jnp.sum(masses.reshape(frame.outer[0].size, -1, *masses.shape[1:]), axis=1)

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        allowed = self.coverage > 1e-3
        u = until_inside(lambda key: self.curve.draw(key, n, allowed), self._is_inside, key)
        return self.chart.at_cells(u).x

    def _is_inside(self, u: Sequence[Array]) -> Array:
        spot = self.chart.at_cells(u)
        inside = [margin >= 0 for margin in self.chart.margins(spot)]
        if self.outline is not None:
            inside.append(is_inside(self.outline, self.frame.outer, spot.x, edges=False))
        return functools.reduce(jnp.logical_and, inside)

    def pair_frame(self, a: int, b: int) -> Frame:
        """The cells for the marginal of two axes."""
        axes = self.frame.outer[a], self.frame.outer[b]
        base = self.spot.base
        return frame_for(axes, [base[a], base[b]], self.nodes().mass, self.frame.warped)

    def _moved_to(self, frame: Frame, keep: Sequence[int]) -> Array:
        """The log masses of two axes on a sheared frame."""
        x, masses, *_ = self.nodes()
        x = jnp.stack([jnp.broadcast_to(x[c], masses.shape).ravel() for c in keep])
        chart, axes = Chart(frame), frame.outer
        counts, exposure = (
            bin_points(axes, chart.unsheared(x.T), masses.ravel(), "linear"),
            chart.log_exposure("linear"),
        )
        grid, model = Grid(axes, jnp.zeros((2, 2))), Model(None, "spectral", "chosen", "linear")
        return to_log_mass(exposure - jnp.log(counts + 1e-18), grid, model, exposure)

    def marginal_on(self, frame: Frame, keep: Sequence[int]) -> Array:
        """The log masses of one or two axes, in that order, on the cells of a frame."""
        log_mass = jnp.log(summed(self.cells(), keep) + 1e-18)
        if len(keep) == 1 or any(axis.periodic for axis in frame.outer):
            return log_mass
        return select(frame.sheared[1], self._moved_to(frame, keep), log_mass)

    def project(self, keep: Sequence[int]) -> "Framed":
        frame = self.pair_frame(*keep) if len(keep) == 2 else aligned((self.frame.outer[keep[0]],))
        return Framed(frame, self.marginal_on(frame, keep))


def summed(cells: Float[Array, "*grid"], keep: Sequence[int]) -> Array:
    """Over all other axes, with the kept ones in their given order."""
    moved = jnp.moveaxis(cells, tuple(keep), tuple(range(len(keep))))
    return jnp.sum(moved, tuple(range(len(keep), cells.ndim)))


def frame_for(axes: tuple[Axis, ...], base: list[Array], masses: Array, warped: Array) -> Frame:
    """A frame for two axes, from the regression of masses at these base coordinates."""
    frame = dataclasses.replace(aligned(axes), warped=warped)
    if any(axis.periodic for axis in axes):
        return frame
    points = jnp.stack([jnp.broadcast_to(one, masses.shape).ravel() for one in base])
    masses = masses.ravel()
    middle = jnp.sum(masses * points, axis=1)
    first, second = points - middle[:, None]
    slope = jnp.sum(masses * first * second) / (jnp.sum(masses * first * first) + 1e-18)
    residual = second - slope * first
    thin = jnp.sum(masses * residual**2) < (1 - _CORRELATED**2) * jnp.sum(masses * second**2)
    scale = 2 * jnp.sum(masses * jnp.abs(residual)) + 1e-7
    reach = jnp.maximum(jnp.max(jnp.where(masses > 1e-8, jnp.abs(residual), 0)), 3 * scale)
    inner = Axis(-reach, reach, 0 * scale, scale, jnp.array(False), axes[1].size, False, "auto")
    return dataclasses.replace(
        frame,
        inner=(frame.inner[0], inner),
        sheared=frame.sheared.at[1].set(thin),
        slopes=frame.slopes.at[1, 0].set(slope * thin),
        middle=middle,
    )
