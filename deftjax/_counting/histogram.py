"""From raw samples, or raw counts, to a grid and counts that are safe to fit.

Nothing here raises. Unusable data get a status code and harmless stand-in counts, so that they
cost a batch nothing and put no NaN in its gradient.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._boundary import is_small, kernel, to_host
from .._status import Status, first_of
from .._tree import Scalar, is_traced, select
from .atoms import Discrete
from .binning import Detour, bin_points
from .box import cover
from .dispersion import of_chain
from .frame import Chart, Frame, aligned
from .grid import Grid
from .layout import Layout
from .ranks import HOST_SURVEY, selection
from .rows import MOST_ROWS, Rows, rows_of
from .screening import Samples, Screened, even_axis, screen, unscreened
from .shear import choose_frame
from .survey import Marks, Survey, no_marks, survey

# A density needs more than two samples; the rest allows for rounding in an effective size.
_TOO_FEW = 2.001


class Histogram(NamedTuple):
    """What the field is fitted to."""

    grid: Grid
    counts: Float[Array, "*grid"]
    code: Int[Array, ""]
    num_dropped: Int[Array, ""]
    frame: Frame | None = None  # the cells that the field lives on, if they may not be the grid's
    framed: Float[Array, "*grid"] | None = None  # the counts in those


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


Counted = tuple[Histogram, Findings, Marks, Rows | None]


def _is_box(bounds: Float[Array, "dim 2"], layout: Layout) -> Bool[Array, ""]:
    low, high = bounds.T
    logarithmic = jnp.array([warp == "log" for warp in layout.warps])
    return jnp.all((low < high) & ~(logarithmic & (low < 0) & jnp.isfinite(low)))


def _usable(samples: Samples, layout: Layout) -> tuple[Screened, Samples, Int[Array, ""]]:
    """The rows that count, the arguments and the status; with stand-ins if it is not OK."""
    if not layout.survey:
        return unscreened(samples), samples, jnp.int32(Status.OK)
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


def _point_masses(grid: Grid, bounds: Float[Array, "2"], discrete: Discrete) -> PointMasses:
    (axis,), (locations, masses, rest) = grid.axes, discrete
    locations = jnp.where(masses > 0, locations, axis.low)
    ends = jnp.stack([jnp.min(locations), jnp.max(locations)])
    stated = jnp.isfinite(bounds) & ((bounds > 0) | (axis.warp != "log"))
    wider = select(jnp.any(masses > 0), cover(axis, *jnp.where(stated, bounds, ends)), axis)
    return PointMasses(locations, masses, rest, Grid((wider,), grid.origin))


class _Surveyed(NamedTuple):
    whole: Screened
    samples: Samples
    code: Int[Array, ""]
    found: Survey
    points: Float[Array, "n dim"]  # all inside the box
    mass: Float[Array, " n"]


def _look(samples: Samples, layout: Layout) -> _Surveyed:
    whole, samples, code = _usable(samples, layout)
    found = survey(whole, samples, layout)
    points = jnp.where(found.rest.kept[:, None], found.rest.points, found.rest.span[:, 0])
    return _Surveyed(whole, samples, code, found, points, found.rest.mass)


def _finish(surveyed: _Surveyed, counts: Float[Array, "*grid"], layout: Layout) -> Counted:
    whole, samples, code, found, points, _ = surveyed
    data, discrete, axes, _, edges, dispersion, spikes, marks, blurs = found
    if layout.chain:
        dispersion = jnp.maximum(dispersion, of_chain(whole, axes, counts))
        allowed = lax.stop_gradient(2 * jnp.sqrt(dispersion / data.total))
        marks = marks._replace(tolerance=jnp.maximum(marks.tolerance, allowed))
    dispersion = jnp.minimum(dispersion, jnp.maximum(data.total / 3, 1))
    counts = counts * (jnp.maximum(data.total / dispersion, _TOO_FEW) / jnp.sum(counts))
    counts = jnp.where((code == Status.OK) & (discrete.rest > 0), counts, 1)

    grid = Grid(axes, samples.origin)
    atoms = _point_masses(grid, samples.bounds[0], discrete) if layout.atoms else None
    findings = Findings(edges, whole.total / dispersion, dispersion, spikes, atoms)
    histogram, rows = Histogram(grid, counts, code, data.num_dropped), None
    if layout.frame:
        histogram = histogram._replace(frame=aligned(axes), framed=counts)
        rows = rows_of(data, selection(len(points), samples.rows, MOST_ROWS), blurs, dispersion)
    return histogram, findings, marks, rows


def _suits_host(*args: Any) -> bool:
    return is_small(args, most=HOST_SURVEY)


def _step(*static: str, blas: Any = None) -> Any:
    return kernel(*static, host=_suits_host, blas=blas)


@_step("layout", blas=lambda _, layout: layout.tied)
def _count_at_once(samples: Samples, layout: Layout) -> Counted:
    surveyed = _look(samples, layout)
    found = surveyed.found
    counts = bin_points(found.axes, surveyed.points, surveyed.mass, layout.binning, found.detours)
    return _finish(surveyed, counts, layout)


_look_alone, _finish_alone = _step("layout")(_look), _step("layout")(_finish)
_bin = _step("binning", blas=lambda *args: args[-1] is not None)(bin_points)


@_step()
def _straighten(frame: Frame, points: Array, detours: list[Detour] | None) -> tuple[Array, Any]:
    """The points and detours with which the grid's cells count as the frame's do."""
    detours = detours and [d.unless(frame.sheared[a]) for a, d in enumerate(detours)]
    return Chart(frame).unsheared(points), detours


@_step()
def _in_place_of(counts: Array, framed: Array, frame: Frame) -> Float[Array, "*grid"]:
    return jnp.where(jnp.any(frame.sheared), framed * (jnp.sum(counts) / jnp.sum(framed)), counts)


def from_samples(samples: Samples, layout: Layout) -> Counted:
    """An eager call bins a second time only if it finds a shear."""
    if not layout.frame:
        return _count_at_once(samples, layout)
    surveyed = _look_alone(samples, layout)
    found, points, mass = surveyed[3:]
    counts = _bin(found.axes, points, mass, layout.binning, found.detours)
    # The last step is the same however much of the survey ran.
    common = layout._replace(survey=True, tied=True)
    histogram, findings, marks, rows = _finish_alone(surveyed, counts, common)
    assert rows is not None
    frame = choose_frame(rows, found.axes, findings.size, points, found.rest.kept)
    if is_traced(frame) or to_host(frame.sheared).any():
        points, detours = _straighten(frame, points, found.detours)
        counts = _bin(found.axes, points, mass, layout.binning, detours)
        histogram = histogram._replace(
            frame=frame, framed=_in_place_of(histogram.counts, counts, frame)
        )
    return histogram, findings, marks, rows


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
    return histogram, findings, no_marks(counts.ndim), None
