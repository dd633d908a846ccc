"""Look at the sorted columns: their ties, ends and tails decide the axes and the binning."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, count_below, each_of, pick, select, take, zeros_unless
from .._runtime import working_dtype
from . import clumps, edges
from .atoms import unmarked
from .binning import ValueSlots
from .box import MARGIN, choose_warp, enclose
from .choices import Choices, Recording, Rounding, recording_of
from .grid import Axis
from .heaps import Heaps
from .layout import Layout
from .lines import line_axis
from .parting import Discrete, by_axis, no_atoms, table_of
from .ranks import Ranks, rank
from .rounding import capacity, place
from .rows import blur_of
from .screening import Extent, Samples, Screened, even_axis
from .ties import gap, locate, tolerance
from .untie import Ties, untie

# A fit is checked against the samples on either side of this many quantiles.
_QUANTILES = 128


class SampleCdf(NamedTuple):
    """The samples' own marginal cdfs, which a fit is checked against."""

    places: Float[Array, "dim places"]  # in cells
    levels: Float[Array, "dim places"]
    tolerance: Float[Array, " dim"]


class Survey(NamedTuple):
    whole: Extent
    rest: Extent  # of the rows that are left to the density
    discrete: Discrete
    axes: tuple[Axis, ...]
    value_slots: list[ValueSlots] | None
    edges: Bool[Array, "dim 2"]
    dispersion: Scalar
    spikes: Float[Array, "dim 2"]
    cdf: SampleCdf
    recording: Recording
    too_coarse: Bool[Array, ""]  # whether the precision in use has tied the rows
    blurs: list[Array] | None = None  # per axis, for the rows that a frame is chosen on
    lines: list[tuple[Axis, ValueSlots | None]] | None = None  # the cells of those along each axis


def no_sample_cdf(dim: int) -> SampleCdf:
    zeros: Any = np.zeros((dim, 2 * _QUANTILES), working_dtype())
    return SampleCdf(zeros, zeros, zeros[:, 0] + 1)


def _ends(
    ranks: Ranks,
    tight: Axis,
    bounds: Array,
    outer: Array,
    step: Scalar,
    size: Scalar,
    origin: Scalar,
) -> tuple[Float[Array, "2"], Bool[Array, "2"], Bool[Array, "2"]]:
    """The bounds with hard edges filled in, where that was done, and the abrupt automatic ends."""
    span, outward = jnp.stack([tight.low, tight.high]), jnp.array([-1, 1])
    found, hard, abrupt = edges.infer(ranks, span, step, size, origin)
    # Nothing lies beyond a point mass that is near and on the outside: it is a floor or a cap.
    beyond = outward * (outer - span)
    short = hard & (outward * (outer - found) > 0)
    capped = (beyond > 0) & (beyond < MARGIN * (tight.high - tight.low)) & ~short
    found = jnp.where(capped, outer, found)
    if tight.warp == "log":
        found = found.at[0].set(jnp.where(found[0] > 0, found[0], -jnp.inf))
    # A bound stands, unless a point mass lies on it and the rest has a hard edge short of it.
    free = ~jnp.isfinite(bounds) | short & (beyond > 0) & (outer == bounds)
    inferred = free & jnp.isfinite(found)
    return (
        jnp.where(inferred, found, bounds),
        inferred & jnp.isinf(bounds),
        abrupt & jnp.isinf(bounds),
    )


class _Column(NamedTuple):
    """What is known of one column before its axis is laid out."""

    ties: Ties
    tight: Axis  # spans the values that are no point mass
    outer: Float[Array, "2"]  # the least and the greatest of all
    size: Scalar  # the effective number of those values
    bounds: Float[Array, "2"]
    limits: Float[Array, "2"] | None
    rounding: Scalar
    origin: Scalar
    few: Float[Array, " n"] | None


class _Laid(NamedTuple):
    axis: Axis
    slots: ValueSlots
    line_slots: ValueSlots
    hard: Bool[Array, "2"]  # which ends are inferred edges
    cdf: Float[Array, "2 places"]
    blur: Float[Array, " n"] | None
    lattices: Float[Array, "3"]  # as a `Rounding` begins


def _slots(
    axis: Axis, step: Scalar, anchor: Scalar, heaps: Heaps | None, dim: int
) -> list[ValueSlots]:
    """For the field, and for lines along this axis."""
    each = (axis, dim), (line_axis(axis), 1)
    return [ValueSlots(place(one, step, anchor, capacity(one, n)), heaps) for one, n in each]


def _resolution(ties: Ties, step: Scalar) -> Scalar:
    """The median gap between distinct values, in whole steps if any. Only point masses need it."""

    def median_gap(table: Ranks) -> Scalar:
        found = pick(jnp.sort(gap(table.values, 1)), (table.size - 1) >> 1)
        return jnp.where(jnp.isfinite(found), found, 0)

    if ties.marked is None:
        return 0 * step
    found = zeros_unless(jnp.any(ties.marked.taken > 0), median_gap, lax.stop_gradient(ties.table))
    steps = jnp.round(found / jnp.where(step > 0, lax.stop_gradient(step), 1))
    return jnp.where(step > 0, steps * step, found)


def _coarsest(step: Scalar, anchor: Scalar, heaps: Heaps | None, ranks: Ranks) -> tuple:
    """Heaps are too many numbers to keep. A lattice as coarse as the fullest stands in for them."""
    if heaps is None:
        return step, anchor
    place, there = locate(heaps.values, ranks.values, heaps.slack)
    moved = jnp.where(there, heaps.moved * ranks.repeats[place], 0)
    fullest = jnp.argmax(moved)
    width = jnp.max(
        jnp.where((heaps.owner == fullest) & (heaps.share > 0), heaps.end - heaps.start, 0)
    )
    wider = (moved[fullest] > 0) & (width > 1.5 * step)
    return select(wider, (width, heaps.values[fullest]), (step, anchor))


def _lay_out(layout: Layout, column: _Column) -> _Laid:
    ties, tight, outer, size, stated, limits, rounding, origin, few = column
    ranks, bounds = ties.table, stated
    step, anchor = ties.step(rounding) if layout.unrounds else (0 * size, tight.low)
    hard = abrupt = jnp.zeros(2, bool)
    if layout.infer and not tight.periodic:
        bounds, hard, abrupt = _ends(ranks, tight, bounds, outer, step, size, origin)
    if limits is not None:
        outward = jnp.array([-1, 1])
        passed = jnp.isinf(stated) & (outward * bounds > outward * limits)
        bounds, hard, abrupt = jnp.where(passed, limits, bounds), hard & ~passed, abrupt & ~passed
    axis = choose_warp(tight, ranks, bounds, step, size, abrupt)
    if tight.warp == "auto":
        axis = clumps.resolve(axis, ranks, ties.smoothed, bounds, step, size)
    axis = enclose(axis, bounds, step, size)
    heaps = None if tight.periodic else ties.heaps
    heaps = heaps and heaps._replace(moved=heaps.moved * jnp.isnan(rounding))
    slots, line_slots = _slots(axis, step, anchor, heaps, len(layout.shape))
    blur = blur_of(few, ties, step, rounding) if few is not None and layout.tied else None
    coarsest = lax.stop_gradient(_coarsest(step, anchor, heaps, ranks))
    lattices = jnp.stack([_resolution(ties, step), *coarsest])
    return _Laid(axis, slots, line_slots, hard, _sample_cdf(ranks, axis), blur, lattices)


def _sample_cdf(ranks: Ranks, axis: Axis) -> Float[Array, "2 places"]:
    """Places halfway between neighbouring values, in cells, and the share of the mass below."""
    levels = (jnp.arange(_QUANTILES, dtype=axis.low.dtype) + 0.5) / _QUANTILES
    values, count = ranks.values, ranks.size
    place = count_below(ranks.cumulative, levels)
    below = jnp.clip(jnp.concatenate([place - 1, place]), 0, count - 2)
    between = jnp.clip(values[below] / 2 + values[below + 1] / 2, axis.low, axis.high)
    return lax.stop_gradient(jnp.stack([axis.to_cells(between), ranks.cumulative[below]]))


def no_survey(whole: Extent, samples: Samples, layout: Layout) -> Survey:
    dim, one = len(layout.shape), jnp.ones_like(whole.mass)
    tight = (even_axis(layout, a, *ends) for a, ends in enumerate(whole.span))
    axes = (enclose(t, b, 0 * one, whole.total) for t, b in zip(tight, samples.bounds))
    zeros, discrete = jnp.zeros((dim, 2), one.dtype), no_atoms(layout.atoms, dim, one.dtype)
    unseen = no_sample_cdf(dim), recording_of(jnp.zeros((dim, 3), one.dtype), None), one < 0
    return Survey(whole, whole, discrete, tuple(axes), None, zeros > 0, one, zeros, *unseen)


def _lines(axes: Any, slots: Any, layout: Layout) -> list[tuple[Axis, ValueSlots | None]] | None:
    if not layout.parts or len(axes) != 2:
        return None
    spreads = layout.unrounds and layout.binning == "linear"
    return [(line_axis(axis), one if spreads else None) for axis, one in zip(axes, slots)]


def as_chosen(
    like: Choices,
    whole: Extent,
    rest: Extent,
    discrete: Discrete | None,
    few: Screened | None,
    layout: Layout,
) -> Survey:
    """What `survey` would return, had it made these choices."""
    axes, dim = like.grid.axes, like.grid.ndim
    rounding = [Rounding(*row) for row in like.recording.rounding]
    each = (_slots(a, x.step, x.anchor, None, dim) for a, x in zip(axes, rounding))
    slots, line_slots = zip(*each)
    return Survey(
        whole,
        rest,
        discrete or no_atoms(layout.atoms, dim, whole.mass.dtype),
        axes,
        list(slots) if layout.unrounds else None,
        like.edges,
        like.dispersion,
        jnp.zeros_like(like.bounds),
        no_sample_cdf(dim),
        like.recording,
        jnp.array(False),
        few and [x.step / 12**0.5 * few.kept for x in rounding],
        _lines(axes, line_slots, layout),
    )


def find_ties(chosen: Screened, whole: Extent, samples: Samples, layout: Layout) -> list[Ties]:
    """The ties along each axis, from a selection of the rows."""
    mass = None if samples.weights is samples.repeats is None else chosen.mass
    repeats = None if samples.repeats is None else chosen.repeats
    thinning = whole.repeats / jnp.sum(chosen.repeats)

    def of_column(x: Float[Array, " n"], step: Scalar) -> Ties:
        return untie(rank(x, chosen.kept, mass, repeats), samples.atoms, step, thinning, layout)

    return each_of(of_column, list(zip(chosen.points.T, samples.rounding)))


def survey(
    ties: list[Ties],
    whole: Extent,
    rest: Extent,
    discrete: Discrete | None,
    few: Screened | None,
    samples: Samples,
    layout: Layout,
) -> Survey:
    """`few` are the rows that a frame will be chosen on."""
    dim = len(ties)
    discrete = discrete or no_atoms(layout.atoms, dim, whole.mass.dtype)
    # The share of each column that is no point mass.
    free = by_axis(table_of(discrete))[:, -1] if layout.atoms else jnp.ones(dim, whole.mass.dtype)
    dispersion = jnp.ones_like(whole.mass)
    if layout.infer:
        # A repeated row is tied along every axis. One with only point masses cannot tell.
        each = jnp.stack([t.dispersion for t in ties])
        dispersion = jnp.min(jnp.where(free > 0, each, jnp.max(each)))
    rows = rest.total[None] if dim == 1 else whole.total * jnp.where(free > 0, free, 1)
    sizes = jnp.maximum(rows / dispersion, 3)
    arrays = whole.span, sizes, samples.bounds, samples.limits, samples.rounding
    arrays = *arrays, jnp.sum(samples.origin, axis=0), few and few.points.T
    columns = [
        (_Column(one, even_axis(layout, a, *rest.span[a]), *take(arrays, a)),)
        for a, one in enumerate(ties)
    ]
    laid = each_of(partial(_lay_out, layout), columns)
    axes, slots, line_slots, hard, cdfs, blurs, lattices = zip(*laid)
    places, levels = jnp.stack(cdfs, axis=1)
    # A stated step says that no finer detail is meant to be followed.
    steps = jnp.nan_to_num(jnp.diff(rest.span)[:, 0] / samples.rounding, nan=jnp.inf) + 1
    values = jnp.minimum(jnp.stack([t.num_values for t in ties]), steps)
    allowed = tolerance(whole.total, values) + jnp.stack([t.heaped for t in ties]) / 2
    marks = [t.marked or unmarked(layout.atoms, whole.mass) for t in ties] if layout.atoms else None
    return Survey(
        whole,
        rest,
        discrete,
        axes,
        list(slots) if layout.unrounds else None,
        jnp.stack(hard),
        dispersion,
        jnp.stack([t.spike for t in ties]),
        SampleCdf(places, levels, lax.stop_gradient(allowed / free)),
        recording_of(jnp.stack(lattices), marks),
        jnp.any(jnp.stack([t.too_coarse for t in ties])),
        None if blurs[0] is None else list(blurs),
        _lines(axes, line_slots, layout),
    )
