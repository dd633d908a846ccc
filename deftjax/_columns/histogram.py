"""A grid and counts that are safe to fit, from what was counted or from a ready histogram.

Nothing here raises. Unusable data get a status code and harmless stand-in counts, so that they
cost a batch nothing and put no NaN in its gradient.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, ratio, select
from .._runtime import compiled
from .._status import Status, first_of
from .box import cover
from .chain import ChainSums, of_chain
from .choices import Recording, recording_of
from .frame import Frame, aligned
from .grid import Grid
from .layout import Layout
from .lines import borrowed, line_axis
from .observed import Observed
from .outside import Outside
from .parting import Discrete, by_axis, table_of
from .rows import Rows, rows_in, rows_of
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


Lines = tuple[Float[Array, "lines cells"], ...]


class PointMasses(NamedTuple):
    """What lies beside the field: a `Discrete`, and in 2D the lines at each axis's point masses."""

    locations: Float[Array, "*dim slots"]
    masses: Float[Array, " entries"]
    rest: Scalar
    grid: Grid  # the field's, or a wider one that holds them all
    counts: Lines | None = None  # in effective samples; one more line has the field's rows
    curves: Lines | None = None  # the fitted log masses

    @property
    def table(self) -> Float[Array, "*table"]:
        return table_of(self)

    def along(self, a: int) -> Discrete:
        """The point masses of one axis in 2D."""
        shares = by_axis(self.table)[a]
        return Discrete(self.locations[a], shares[:-1], shares[-1])


class Findings(NamedTuple):
    """What counting learned about the samples."""

    edges: Bool[Array, "dim 2"]  # which ends of the field's box are inferred
    size: Scalar  # the effective number of samples, point masses included
    dispersion: Scalar  # rows per effective sample, for repeated rows and chains
    spikes: Float[Array, "dim 2"]  # a tied value that towers in the density, and its share or 0
    stated: Bool[Array, "dim 2"]  # which ends were given
    atoms: PointMasses | None
    recording: Recording
    chosen_on: Scalar  # the size of the samples that chose the box: in a pool, of all members
    outside: Float[Array, "dim 2 2"]  # `Outside.tails`, of the rows past a box that was not theirs
    charge: Scalar  # to the log evidence, for all rows past the box


Counted = tuple[Histogram, Findings, SampleCdf, Rows | None]


def usable(samples: Samples, layout: Layout) -> tuple[Screened, Samples, Int[Array, ""]]:
    """The rows that count, the arguments and the status; with stand-ins if it is not OK."""
    if not layout.survey:
        return unscreened(samples), samples, jnp.int32(Status.OK)
    data = screen(samples, layout)
    whole = data.extent
    code = verdict(whole, samples, layout)
    ok, row = code == Status.OK, jnp.arange(len(data.points), dtype=data.points.dtype)
    first = row < 3
    data = data._replace(
        points=jnp.where(ok, data.within(whole), 1 + (row * first)[:, None]),
        kept=jnp.where(ok, data.kept, first),
        repeats=jnp.where(ok, data.repeats, first),
        weights=None if data.weights is None else jnp.where(ok, data.weights, 1),
    )
    samples = samples._replace(
        bounds=jnp.where(ok, samples.bounds, jnp.inf),
        rounding=jnp.where(ok, samples.rounding, 0),
        atoms=None if samples.atoms is None else jnp.where(ok, samples.atoms, jnp.nan),
    )
    return data, samples, code


def point_masses(grid: Grid, bounds: Float[Array, "dim 2"], discrete: Discrete) -> PointMasses:
    """On a grid that reaches them all, and the `bounds` that are finite."""
    used, places, axes = by_axis(table_of(discrete))[:, :-1] > 0, [], []
    for a, (axis, x) in enumerate(zip(grid.axes, jnp.atleast_2d(discrete.locations))):
        places.append(jnp.where(used[a], x, axis.low))
        ends = jnp.stack([jnp.min(places[a]), jnp.max(places[a])])
        stated = jnp.isfinite(bounds[a]) & ((bounds[a] > 0) | (axis.warp != "log"))
        axes.append(
            select(jnp.any(used[a]), cover(axis, *jnp.where(stated, bounds[a], ends)), axis)
        )
    locations = places[0] if grid.ndim == 1 else jnp.stack(places)
    return PointMasses(locations, discrete.masses, discrete.rest, Grid(tuple(axes), grid.origin))


def _with_lines(atoms: PointMasses, lines: list[Array] | None, unit: Scalar) -> PointMasses:
    """A line that is not fitted is level."""
    slots, sizes = atoms.locations.shape[1], [line_axis(a).size for a in atoms.grid.axes[::-1]]
    lines = lines or [jnp.zeros((slots + 1, size), unit.dtype) for size in sizes]
    curves = (jnp.full((slots, size), -math.log(size), unit.dtype) for size in sizes)
    return atoms._replace(counts=tuple(unit * one for one in lines), curves=tuple(curves))


def _as_if_independent(lines: Lines, shape: tuple[int, ...]) -> Float[Array, "*grid"]:
    first, second = (jnp.sum(x.reshape(len(x), n, -1), (0, 2)) for x, n in zip(lines[::-1], shape))
    return first[:, None] * second


class Surveyed(NamedTuple):
    samples: Samples
    code: Int[Array, ""]
    found: Survey
    few: Screened | None  # the rows that a frame is chosen on
    lines: list[Array] | None = None  # the mass along each
    outside: Outside | None = None


class Scaling(NamedTuple):
    """From the mass in some cells to the counts that are fitted."""

    total: Scalar
    added: Float[Array, "*#grid"]

    def of(self, mass: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
        return mass * ratio(self.total, jnp.sum(mass)) + self.added


def _scaling(size: Scalar, usable: Array, rest: Scalar, like: Array | None) -> Scaling:
    """A field beside lines may be nearly empty, and then borrows samples `like` the columns'."""
    total, added = jnp.maximum(size, TOO_FEW), 0
    if like is not None:
        total = jnp.where(rest < 1, size, total)
        added = jnp.where(rest < 1, borrowed(size, like), 0)
    return Scaling._make(select(usable & (rest > 0), (total, added), (0, 1)))


def _none_outside(like: Scalar, dim: int) -> tuple[Array, Scalar]:
    return jnp.zeros((dim, 2, 2), like.dtype), jnp.zeros_like(like)


def finish(
    surveyed: Surveyed, counts: Float[Array, "*grid"], chain: ChainSums | None, layout: Layout
) -> Counted:
    return finish_with_scaling(surveyed, counts, chain, layout)[0]


@compiled("layout")
def finish_with_scaling(
    surveyed: Surveyed, counts: Float[Array, "*grid"], chain: ChainSums | None, layout: Layout
) -> tuple[Counted, Scaling]:
    samples, code, found, few, lines, outside = surveyed
    whole, rest, discrete, axes, _, edges, dispersion, spikes, cdf, *_ = found
    code = first_of((code != Status.OK, code), (found.too_coarse, Status.LOW_PRECISION))
    if chain is not None:
        dispersion = jnp.maximum(dispersion, of_chain(chain, whole))
        allowed = lax.stop_gradient(2 * jnp.sqrt(dispersion / rest.total))
        cdf = cdf._replace(tolerance=jnp.maximum(cdf.tolerance, allowed))
    dispersion = jnp.minimum(dispersion, jnp.maximum((whole if lines else rest).total / 3, 1))
    grid = Grid(axes, samples.origin)
    atoms = point_masses(grid, samples.bounds, discrete) if layout.atoms else None
    if atoms is not None and grid.ndim == 2:
        atoms = _with_lines(atoms, lines, whole.total / whole.mass / dispersion)

    like = _as_if_independent(tuple(lines), grid.shape) if lines else None
    scaling = _scaling(rest.total / dispersion, code == Status.OK, discrete.rest, like)
    counts = scaling.of(counts)
    # A logarithmic axis cannot reach a bound of zero, and its tail runs there instead.
    linear = np.array([[warp != "log"] for warp in layout.warps])
    stated = jnp.isfinite(samples.bounds) & (linear | (samples.bounds > 0))
    size = whole.total / dispersion
    chosen_on = size if samples.like is None else samples.like.size
    past = (outside.tails, outside.charge(size)) if outside else _none_outside(size, grid.ndim)
    chosen = found.recording, chosen_on
    findings = Findings(edges, size, dispersion, spikes, stated, atoms, *chosen, *past)
    histogram, rows = Histogram(grid, counts, code, whole.num_dropped), None
    if few is not None:
        histogram = histogram._replace(frame=aligned(axes), framed=counts)
        # Rows that only stand in for an empty field count as one, too few to seek clusters in.
        worth = jnp.where(discrete.rest > 0, dispersion, whole.total)
        rows = rows_of(few, whole, found.blurs, worth)
    return (histogram, findings, cdf, rows), scaling


def even_grid(bounds: Float[Array, "dim 2"], origin: Float[Array, "2 dim"], layout: Layout) -> Grid:
    return Grid(
        tuple(even_axis(layout, a, *ends, wraps=True) for a, ends in enumerate(bounds)), origin
    )


@compiled("layout")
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
    seen = edges, size, jnp.ones_like(size), jnp.zeros_like(bounds), ~edges, None
    recording = recording_of(jnp.zeros((counts.ndim, 3), size.dtype), None)
    findings = Findings(*seen, recording, size, *_none_outside(size, counts.ndim))
    if not layout.frame or layout.binning != "nearest":
        return histogram, findings, no_sample_cdf(counts.ndim), None
    histogram = histogram._replace(frame=aligned(grid.axes), framed=histogram.counts)
    return histogram, findings, no_sample_cdf(counts.ndim), rows_in(grid.axes, histogram.counts)
