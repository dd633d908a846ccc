"""A grid and counts that are safe to fit, from what was counted or from a ready histogram.

Nothing here raises. Unusable data get a status code and harmless stand-in counts, so that they
cost a batch nothing and put no NaN in its gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, select
from .._runtime import always, kernel
from .._status import Status, first_of
from .atoms import Discrete
from .box import cover
from .chain import ChainSums, of_chain
from .frame import Frame, aligned
from .grid import Grid
from .layout import Layout
from .observed import Observed
from .rows import Rows, rows_of
from .screening import TOO_FEW, Samples, Screened, even_axis, is_box, screen, unscreened, verdict
from .survey import SampleCdf, Survey, no_sample_cdf


class Histogram(NamedTuple):
    """What the field is fitted to."""

    grid: Grid
    counts: Float[Array, "*grid"]
    code: Int[Array, ""]
    num_dropped: Int[Array, ""]
    frame: Frame | None = None  # the cells that the field lives on, if they may not be the grid's
    framed: Float[Array, "*grid"] | None = None  # the counts in those
    observed: Observed = Observed()
    log_base: Float[Array, "*grid"] | None = None  # of its mass in the field's cells, with mean 1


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
    stated: Bool[Array, "dim 2"]  # which ends were given
    atoms: PointMasses | None


Counted = tuple[Histogram, Findings, SampleCdf, Rows | None]


def usable(samples: Samples, layout: Layout) -> tuple[Screened, Samples, Int[Array, ""]]:
    """The rows that count, the arguments and the status; with stand-ins if it is not OK."""
    if not layout.survey:
        return unscreened(samples), samples, jnp.int32(Status.OK)
    data = screen(samples, layout)
    whole = data.extent
    code = verdict(whole, samples, layout)
    ok, row = code == Status.OK, jnp.arange(len(data.points))
    first = (row < 3).astype(data.points.dtype)
    data = data._replace(
        points=jnp.where(ok, data.within(whole), 1 + (row * first)[:, None]),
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


class Surveyed(NamedTuple):
    samples: Samples
    code: Int[Array, ""]
    found: Survey
    few: Screened | None  # the rows that a frame is chosen on


@kernel("layout", host=always)
def finish(
    surveyed: Surveyed, counts: Float[Array, "*grid"], chain: ChainSums | None, layout: Layout
) -> Counted:
    samples, code, found, few = surveyed
    whole, rest, discrete, axes, _, edges, dispersion, spikes, cdf, blurs = found
    if chain is not None:
        dispersion = jnp.maximum(dispersion, of_chain(chain, whole))
        allowed = lax.stop_gradient(2 * jnp.sqrt(dispersion / rest.total))
        cdf = cdf._replace(tolerance=jnp.maximum(cdf.tolerance, allowed))
    dispersion = jnp.minimum(dispersion, jnp.maximum(rest.total / 3, 1))
    counts = counts * (jnp.maximum(rest.total / dispersion, TOO_FEW) / jnp.sum(counts))
    counts = jnp.where((code == Status.OK) & (discrete.rest > 0), counts, 1)

    grid = Grid(axes, samples.origin)
    atoms = _point_masses(grid, samples.bounds[0], discrete) if layout.atoms else None
    stated = jnp.isfinite(samples.bounds)
    findings = Findings(edges, whole.total / dispersion, dispersion, spikes, stated, atoms)
    histogram, rows = Histogram(grid, counts, code, whole.num_dropped), None
    if few is not None:
        histogram = histogram._replace(frame=aligned(axes), framed=counts)
        rows = rows_of(few, whole, blurs, dispersion)
    return histogram, findings, cdf, rows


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
        (~(is_box(bounds, layout) & jnp.all(jnp.isfinite(bounds))), Status.BAD_BOUNDS),
        (jnp.any(counts < 0) | ~jnp.isfinite(total), Status.BAD_COUNTS),
        (total == 0, Status.NO_DATA),
        (total < TOO_FEW, Status.TOO_FEW),
    )
    ok = code == Status.OK
    grid = even_grid(jnp.where(ok, bounds, jnp.arange(2)), origin, layout)
    histogram = Histogram(grid, jnp.where(ok, counts, 1), code, jnp.int32(0))
    edges, size = jnp.zeros((counts.ndim, 2), bool), jnp.sum(histogram.counts)
    findings = Findings(edges, size, jnp.ones_like(size), jnp.zeros_like(bounds), ~edges, None)
    return histogram, findings, no_sample_cdf(counts.ndim), None
