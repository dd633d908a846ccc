"""A field on a sheared frame, as a distribution on the box. Points are one array per axis."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._columns import (
    Axis,
    Chart,
    Frame,
    Grid,
    Outline,
    Shear,
    aligned,
    along,
    bin_points,
    inner_of,
)
from ..._intake import Model
from ..._jax import clip, if_needed, select
from ..._models import to_log_mass
from ..._observed import coverage, is_inside
from .interpolate import Curve
from .protocol import Component, Nodes, until_inside
from .unshear import coarsened, on_the_grid

# Beyond the frame, where no sample is, the density falls as this power of the distance in cells.
_FALL = 4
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
        self.points = self.chart.at_cells(positions)
        self.coverage = self.chart.coverage(self.points, 0.5)
        self.outline, self.confined = outline, self.curve.masses
        if outline is not None:
            inside = coverage(outline, log_mass.shape, self.parts)
            self.coverage, self.confined = self.coverage * inside, self.confined * inside
        self.total = jnp.sum(self.curve.masses * self.coverage)

    def log_density(self, x: Sequence[Array]) -> Array:
        """At points inside the box, and continued past any outline."""
        points, sheared = self.chart.at_x(x), self.frame.sheared
        held = [clip(u, 0, axis.size) for axis, u in zip(self.frame.outer, points.cells)]
        beyond = sum(sheared[b] * jnp.abs(u - held[b]) for b, u in enumerate(points.cells))
        value = self.curve.log_density(jnp.broadcast_arrays(*held)) - _FALL * jnp.log1p(beyond)
        return value - points.log_volume - jnp.log(self.total)

    def nodes(self, fine: bool = False) -> Nodes:
        log_density = self.curve.log_values - self.points.log_volume - jnp.log(self.total)
        return Nodes(self.points.x, self.curve.masses * self.coverage / self.total, log_density)

    def cells(self, halved: int | None = None) -> Float[Array, "*grid"]:
        """The mass in each cell of the grid, or in each half of one along an axis."""
        shape = tuple(size * (1 + (a == halved)) for a, size in enumerate(self.log_mass.shape))
        # A draw makes its curve anew, so that one that is the clusters' skips that work too.
        own = Framed(self.frame, self.log_mass, self.outline, True) if self.drawn else self
        in_place = functools.partial(coarsened, own.confined, shape)
        if self.frame.shear is None:
            return in_place() / jnp.sum(own.confined)
        moved = functools.partial(on_the_grid, own.chart, own.confined, shape, own.drawn)
        masses = if_needed(jnp.any(self.frame.sheared), moved, in_place)
        return masses / jnp.sum(masses)

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        allowed = jnp.asarray(self.coverage) > 1e-3
        u = until_inside(lambda key: self.curve.draw(key, n, allowed), self._is_inside, key)
        return self.chart.at_cells(u).x

    def _is_inside(self, u: Sequence[Array]) -> Array:
        points = self.chart.at_cells(u)
        inside = [self.chart.is_inside(points)]
        if self.outline is not None:
            inside.append(is_inside(self.outline, self.frame.outer, points.x, edges=False))
        return functools.reduce(jnp.logical_and, inside)

    def pair_frame(self, a: int, b: int) -> Frame:
        """The cells for the marginal of two axes."""
        axes = self.frame.outer[a], self.frame.outer[b]
        base = self.points.base
        return frame_for(axes, [base[a], base[b]], self.nodes().mass, self.frame.warped)

    def _moved_to(self, frame: Frame, keep: Sequence[int]) -> Array:
        """The log masses of two axes on a sheared frame."""
        x, masses, *_ = self.nodes()
        x = jnp.stack([jnp.broadcast_to(x[c], masses.shape).ravel() for c in keep])
        chart, axes = Chart(frame), frame.outer
        counts, exposure = (
            bin_points(axes, chart.located(x.T), masses.ravel(), "linear"),
            chart.log_exposure("linear"),
        )
        assert exposure is not None
        grid, model = Grid(axes, jnp.zeros((2, 2))), Model(None, "spectral", "chosen", "linear")
        return to_log_mass(exposure - jnp.log(counts + 1e-18), grid, model, exposure)

    def marginal_on(self, frame: Frame, keep: Sequence[int]) -> Array:
        """The log masses of one or two axes, in that order, on the cells of a frame."""
        log_mass = jnp.log(summed(self.cells(), keep) + 1e-18)
        if frame.shear is None:
            return log_mass
        return select(frame.sheared[1], self._moved_to(frame, keep), log_mass)

    def line(self, a: int) -> Float[Array, " cells"]:
        """The log masses along one axis. A curved frame sees more than its cells, so in halves."""
        curved = self.frame.shear is not None and self.frame.shear.bends is not None
        return jnp.log(summed(self.cells(a if curved else None), [a]) + 1e-18)

    def project(self, keep: Sequence[int]) -> "Framed":
        if len(keep) == 2:
            return Framed(frame := self.pair_frame(*keep), self.marginal_on(frame, keep))
        log_mass = self.line(*keep)
        axis = dataclasses.replace(self.frame.outer[keep[0]], size=log_mass.size)
        return Framed(aligned((axis,)), log_mass)


def summed(cells: Float[Array, "*grid"], keep: Sequence[int]) -> Array:
    """Over all other axes, with the kept ones in their given order."""
    moved = jnp.moveaxis(cells, tuple(keep), tuple(range(len(keep))))
    return jnp.sum(moved, tuple(range(len(keep), cells.ndim)))


def frame_for(axes: tuple[Axis, ...], base: list[Array], masses: Array, warped: Array) -> Frame:
    """A frame for two axes, from the regression of masses at these base coordinates."""
    if any(axis.periodic for axis in axes):
        return aligned(axes)
    points = jnp.stack([jnp.broadcast_to(one, masses.shape).ravel() for one in base])
    masses = masses.ravel()
    middle = jnp.sum(masses * points, axis=1)
    first, second = points - middle[:, None]
    slope = jnp.sum(masses * first * second) / (jnp.sum(masses * first * first) + 1e-18)
    residual = second - slope * first
    thin = jnp.sum(masses * residual**2) < (1 - _CORRELATED**2) * jnp.sum(masses * second**2)
    scale = 2 * jnp.sum(masses * jnp.abs(residual)) + 1e-7
    reach = jnp.maximum(jnp.max(jnp.where(masses > 1e-8, jnp.abs(residual), 0)), 3 * scale)
    inner = jnp.stack([inner_of(-reach, reach, 0 * scale, scale)] * 2)
    slopes = slope * thin * np.tri(2, k=-1, dtype=slope.dtype)
    return Frame(axes, warped, Shear(thin & np.array([False, True]), slopes, middle, inner))
