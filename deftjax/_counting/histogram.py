"""From raw samples, or raw counts, to a grid and counts that are safe to fit.

Nothing here raises. Unusable data get a status code and harmless stand-in counts, so that they
cost a batch nothing and put no NaN in its gradient.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._boundary import kernel, working_dtype
from .._status import Status, first_of
from .._tree import Scalar, select
from .atoms import Marked, take_out
from .binning import bin_points
from .box import choose_axis, cover
from .dispersion import chain_size
from .grid import Axis, Grid
from .layout import Layout
from .ranks import rank, selection
from .screening import Samples, Screened, even_axis, screen
from .survey import MARKS, lay_out, marks, untie
from .ties import tolerance

# A density needs more than two samples; the rest allows for rounding in an effective size.
_TOO_FEW = 2.001


class Histogram(NamedTuple):
    """What the field is fitted to."""

    grid: Grid
    counts: Float[Array, "*grid"]
    code: Int[Array, ""]
    num_dropped: Int[Array, ""]


class PointMasses(NamedTuple):
    """The discrete part beside the field. Unused slots come last, with mass 0."""

    locations: Float[Array, " slots"]
    masses: Float[Array, " slots"]
    rest: Scalar  # the field's share: exactly 0 if there are only point masses
    grid: Grid  # the field's, or a wider one that holds them all


class Findings(NamedTuple):
    """What counting learned about the samples."""

    edges: Bool[Array, "dim 2"]  # which ends of the field's box are inferred
    size: Scalar  # the effective number of samples, point masses included
    dispersion: Scalar  # rows per effective sample, for repeated rows and chains
    spikes: Float[Array, "dim 2"]  # a tied value that towers in the density, and its share or 0
    atoms: PointMasses | None


class Marks(NamedTuple):
    """The samples' own marginal cdfs, which a fit is checked against."""

    places: Float[Array, "dim marks"]  # in cells
    levels: Float[Array, "dim marks"]
    tolerance: Float[Array, " dim"]


Counted = tuple[Histogram, Findings, Marks]


def no_marks(dim: int) -> Marks:
    zeros: Any = np.zeros((dim, 2 * MARKS), working_dtype())
    return Marks(zeros, zeros, zeros[:, 0] + 1)


def _is_box(bounds: Float[Array, "dim 2"], layout: Layout) -> Bool[Array, ""]:
    low, high = bounds.T
    logarithmic = jnp.array([warp == "log" for warp in layout.warps])
    return jnp.all((low < high) & ~(logarithmic & (low < 0) & jnp.isfinite(low)))


def _usable(samples: Samples, layout: Layout) -> tuple[Screened, Samples, Int[Array, ""]]:
    """The rows that count, the arguments and the status; with stand-ins if it is not OK."""
    data = screen(samples, layout)
    least, most = data.span.T
    code = first_of(
        (~_is_box(samples.bounds, layout), Status.BAD_BOUNDS),
        (data.bad_weights, Status.BAD_WEIGHTS),
        (jnp.any((samples.rounding < 0) | jnp.isinf(samples.rounding)), Status.BAD_SCALE),
        (~jnp.any(data.kept), Status.NO_DATA),
        (data.total < _TOO_FEW, Status.TOO_FEW),
        (jnp.any(least == most), Status.CONSTANT),
        (~jnp.all(jnp.isfinite(2 * (most - least))), Status.BAD_BOUNDS),
    )
    ok, row = code == Status.OK, jnp.arange(len(data.points))
    first = (row < 3).astype(least.dtype)
    data = data._replace(
        points=jnp.where(
            ok, jnp.where(data.kept[:, None], data.points, least), 1 + (row * first)[:, None]
        ),
        kept=jnp.where(ok, data.kept, row < 3),
        repeats=jnp.where(ok, data.repeats, first),
        weights=None if data.weights is None else jnp.where(ok, data.weights, 1),
    )
    samples = samples._replace(
        bounds=jnp.where(ok, samples.bounds, jnp.inf),
        rounding=jnp.where(ok, samples.rounding, 0),
        atoms=None if samples.atoms is None else jnp.where(ok, samples.atoms, jnp.nan),
    )
    return data, samples, code


def _without_atoms(data: Screened, marked: Marked) -> tuple[Screened, Array, Array, Scalar]:
    """The rest of the rows, or all if none is left; the locations; the masses; the rest's."""
    locations, masses, left = take_out(marked, data.points[:, 0], data.mass)
    rest = data._replace(kept=data.kept & (left > 0), repeats=data.repeats * left)
    total = jnp.sum(data.mass)
    order = jnp.argsort(jnp.where(masses > 0, lax.stop_gradient(locations), jnp.inf))
    share = jnp.where(jnp.any(masses > 0), jnp.sum(rest.mass) / total, 1)
    return select(jnp.any(rest.kept), rest, data), locations[order], masses[order] / total, share


def _point_masses(
    grid: Grid, bounds: Array, locations: Array, masses: Array, rest: Scalar
) -> PointMasses:
    (axis,) = grid.axes
    locations = jnp.where(masses > 0, locations, axis.low)
    ends = jnp.stack([jnp.min(locations), jnp.max(locations)])
    stated = jnp.isfinite(bounds) & ((bounds > 0) | (axis.warp != "log"))
    wider = cover(axis, *jnp.where(stated, bounds, ends))
    return PointMasses(
        locations, masses, rest, Grid((select(jnp.any(masses > 0), wider, axis),), grid.origin)
    )


def _chain_size(data: Screened, axes: list[Axis], counts: Float[Array, "*grid"]) -> Scalar:
    def of_axis(a: int, axis: Axis) -> Scalar:
        marginal = jnp.sum(counts, tuple(b for b in range(counts.ndim) if b != a))
        below = jnp.concatenate([jnp.zeros(1, counts.dtype), jnp.cumsum(marginal)])
        cells = axis.to_cells(jnp.clip(data.points[:, a], axis.low, axis.high))
        level = jnp.interp(cells, jnp.arange(axis.size + 1), below / below[-1])
        return chain_size(level, data.mass, data.repeats)

    return jnp.min(jnp.stack([of_axis(a, axis) for a, axis in enumerate(axes)]))


@kernel("layout")
def from_samples(samples: Samples, layout: Layout) -> Counted:
    whole, samples, code = _usable(samples, layout)
    data, dim, dtype = whole, len(layout.shape), whole.points.dtype
    masses = jnp.zeros(layout.atoms, dtype)
    locations, rest, dispersion = masses, jnp.ones((), dtype), jnp.ones((), dtype)
    detours, hard, checks = None, jnp.zeros((dim, 2), bool), no_marks(dim)
    spikes = jnp.zeros((dim, 2), dtype)

    if layout.survey:
        rows = selection(len(data.points), samples.rows)
        mass = None if samples.weights is samples.repeats is None else data.mass[rows]
        repeats = None if samples.repeats is None else data.repeats[rows]
        ranks = [rank(x[rows], data.kept[rows], mass, repeats) for x in data.points.T]
        ties = [untie(r, samples.atoms, step, layout) for r, step in zip(ranks, samples.rounding)]
        if ties[0].marked is not None:
            data, locations, masses, rest = _without_atoms(whole, ties[0].marked)
        # A repeated row is tied along every axis. A selection of the rows has fewer ties.
        thinning = jnp.sum(data.repeats) / jnp.sum(data.repeats[rows])
        dispersion = 1 + (jnp.min(jnp.stack([t.dispersion for t in ties])) - 1) * thinning
        size, origin = jnp.maximum(data.total / dispersion, 3), jnp.sum(samples.origin, axis=0)
        tight = [even_axis(layout, a, *ends) for a, ends in enumerate(data.span)]
        columns = zip(ties, tight, samples.bounds, whole.span, samples.rounding, origin)
        axes, detours, hard = zip(*(lay_out(*one[:5], size, one[5], layout) for one in columns))
        places, levels = jnp.stack([marks(t.table, axis) for t, axis in zip(ties, axes)], axis=1)
        allowed = tolerance(whole.total, jnp.stack([t.num_values for t in ties]))
        checks = Marks(places, levels, lax.stop_gradient(allowed / rest))
        spikes = jnp.stack([t.spike for t in ties])
    else:
        tight = [even_axis(layout, a, *ends) for a, ends in enumerate(data.span)]
        axes = [
            choose_axis(t, None, b, 0 * rest, data.total) for t, b in zip(tight, samples.bounds)
        ]

    points = jnp.where(data.kept[:, None], data.points, data.span[:, 0])
    counts = bin_points(tuple(axes), points, data.mass, layout.binning, detours and list(detours))
    if layout.chain:
        chained = whole.total / jnp.maximum(_chain_size(whole, list(axes), counts), 3)
        dispersion = jnp.maximum(dispersion, chained)
        allowed = lax.stop_gradient(2 * jnp.sqrt(dispersion / data.total))
        checks = checks._replace(tolerance=jnp.maximum(checks.tolerance, allowed))
    dispersion = jnp.minimum(dispersion, jnp.maximum(data.total / 3, 1))
    counts = counts * (jnp.maximum(data.total / dispersion, _TOO_FEW) / jnp.sum(counts))
    counts = jnp.where((code == Status.OK) & (rest > 0), counts, 1)

    grid = Grid(tuple(axes), samples.origin)
    atoms = (
        _point_masses(grid, samples.bounds[0], locations, masses, rest) if layout.atoms else None
    )
    findings = Findings(jnp.stack(hard), whole.total / dispersion, dispersion, spikes, atoms)
    return Histogram(grid, counts, code, data.num_dropped), findings, checks


def even_grid(bounds: Float[Array, "dim 2"], origin: Float[Array, "2 dim"], layout: Layout) -> Grid:
    return Grid(
        tuple(even_axis(layout, a, *ends, wraps=True) for a, ends in enumerate(bounds)), origin
    )


@kernel("layout")
def from_counts(
    counts: Float[Array, "*grid"],
    bounds: Float[Array, "dim 2"],
    origin: Float[Array, "2 dim"],
    layout: Layout,
) -> Counted:
    total = jnp.sum(counts)
    code = first_of(
        (~(_is_box(bounds, layout) & jnp.all(jnp.isfinite(bounds))), Status.BAD_BOUNDS),
        (jnp.any(counts < 0) | ~jnp.isfinite(total), Status.BAD_COUNTS),
        (total == 0, Status.NO_DATA),
        (total < _TOO_FEW, Status.TOO_FEW),
    )
    ok = code == Status.OK
    grid = even_grid(jnp.where(ok, bounds, jnp.arange(2)), origin, layout)
    histogram = Histogram(grid, jnp.where(ok, counts, 1), code, jnp.int32(0))
    edges, size = jnp.zeros((counts.ndim, 2), bool), jnp.sum(histogram.counts)
    findings = Findings(edges, size, jnp.ones_like(size), jnp.zeros_like(bounds), None)
    return histogram, findings, no_marks(counts.ndim)
