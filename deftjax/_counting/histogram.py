"""From raw samples, or raw counts, to a grid and counts that are safe to fit.

Nothing here raises. Unusable data get a status code and harmless stand-in counts, so that they
cost a batch nothing and put no NaN in its gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._boundary import kernel
from .._status import Status, first_of
from .._tree import Scalar, select
from .atoms import Discrete
from .binning import bin_points
from .box import cover
from .dispersion import of_chain
from .grid import Grid
from .layout import Layout
from .screening import Samples, Screened, even_axis, screen
from .survey import Marks, no_marks, survey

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


Counted = tuple[Histogram, Findings, Marks]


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


def _point_masses(grid: Grid, bounds: Float[Array, "2"], discrete: Discrete) -> PointMasses:
    (axis,), (locations, masses, rest) = grid.axes, discrete
    locations = jnp.where(masses > 0, locations, axis.low)
    ends = jnp.stack([jnp.min(locations), jnp.max(locations)])
    stated = jnp.isfinite(bounds) & ((bounds > 0) | (axis.warp != "log"))
    wider = select(jnp.any(masses > 0), cover(axis, *jnp.where(stated, bounds, ends)), axis)
    return PointMasses(locations, masses, rest, Grid((wider,), grid.origin))


@kernel("layout")
def from_samples(samples: Samples, layout: Layout) -> Counted:
    whole, samples, code = _usable(samples, layout)
    data, discrete, axes, detours, edges, dispersion, spikes, marks = survey(whole, samples, layout)
    points = jnp.where(data.kept[:, None], data.points, data.span[:, 0])
    counts = bin_points(axes, points, data.mass, layout.binning, detours)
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
    return Histogram(grid, counts, code, data.num_dropped), findings, marks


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
