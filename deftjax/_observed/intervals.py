"""From censored rows to counts that are safe to fit."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._columns import (
    Counted,
    Extent,
    Layout,
    Noise,
    Ranks,
    Samples,
    Screened,
    Survey,
    Surveyed,
    bin_points,
    distinct,
    find_ties,
    infer_edges,
    rank,
    survey,
    thinned,
    usable,
)
from .._jax import Scalar
from .._runtime import compiled
from .._status import Status, first_of
from .censoring import StandIns, stand_ins
from .entry import count_entries, starting_at_entry
from .groups import REACH, Vague
from .rounded import unrounded
from .rows import finished, folded, present_rows, screen_noise, true_limits, unless, with_groups

# With fewer exact rows, their ties are not looked at.
_LEAST_EXACT = 8
# Rows that come within this share of their mean of zero end there.
_NEAR_ZERO = 0.05


def _exact_edges(
    table: Ranks,
    values: Extent,
    data: Screened,
    lower: Array,
    upper: Array,
    step: Scalar,
    origin: Scalar,
) -> Float[Array, "2"]:
    """Hard edges of the exact rows, unless censoring made them. Infinite where there is none.

    Intervals that reach across an edge would hide it from the stand-ins.
    """
    span, outward = values.span[0], jnp.array([-1, 1])
    places, hard, abrupt = infer_edges(table, span, step, values.total, origin)
    # For each end, and measured outwards: the inner and the outer end of every row.
    inner, outer = jnp.stack([-upper, lower]), jnp.stack([-lower, upper])
    beyond = data.kept & (lower < upper) & (inner >= (outward * span)[:, None])
    by_chance = jnp.sum(beyond * data.repeats, axis=1) <= 3 * jnp.sum(data.repeats) / values.repeats
    hard &= ~abrupt & by_chance & ~jnp.any(beyond & jnp.isinf(outer), axis=1)
    furthest = jnp.max(jnp.where(beyond, inner, -jnp.inf), axis=1)
    room = jnp.where(hard, outward * (places - span), 0)
    moved = jnp.where(furthest >= outward * places, outward * (furthest + room), places)
    return jnp.where(hard, moved, outward * jnp.inf)


def _zero_edge(data: Screened, lower: Array, upper: Array, zero: Scalar) -> Scalar:
    """Zero, if censored rows start at or just above it, as times and amounts do. Else −inf."""
    least = jnp.min(jnp.where(data.kept, lower, jnp.inf)) - zero
    typical = jnp.sum(data.mass * (data.points[:, 0] - zero)) / jnp.sum(data.mass)
    near = (least >= 0) & (least <= _NEAR_ZERO * typical) & jnp.any(data.kept & (lower < upper))
    return jnp.where(near, zero, -jnp.inf)


def _ranked(standing: StandIns, whole: Extent, rows: Array, length: int) -> Ranks:
    """With a selection of the `length` that are the rows' own."""
    some = thinned(length, rows)
    points, masses = standing.points[:length][some], standing.masses[:length][some]
    thinning = points.size / jnp.maximum(rows, points.size)
    points = jnp.concatenate([points, standing.points[length:]])
    masses = jnp.concatenate([masses, standing.masses[length:] * thinning])
    return distinct(rank(points, masses > 0, masses, masses * (whole.repeats / whole.mass)))[0]


def _survey_intervals(
    data: Screened, lower: Array, upper: Array, samples: Samples, layout: Layout
) -> tuple[Survey, StandIns, Callable[[Array, Array], tuple[Array, Array]]]:
    """Also what undoes the rounding of the exact rows. Ties are looked for among those alone."""
    whole, exact = data.extent, data.kept & (lower == upper)
    enough = jnp.sum(exact * data.repeats) >= _LEAST_EXACT
    chosen = jnp.where(enough, exact, data.kept)
    values = data._replace(kept=chosen, repeats=data.repeats * chosen)
    (ties,) = find_ties(
        values.only(thinned(len(lower), samples.rows)), values.extent, samples, layout
    )
    stated = samples.rounding[0]
    step = ties.step(jnp.where(enough, stated, jnp.nan_to_num(stated)))[0]
    known = jnp.where(enough, stated, 0)
    undo = functools.partial(unrounded, exact=exact, ties=ties, step=step, stated=known)
    dispersion = 1 + (ties.dispersion - 1) * enough * jnp.sum(exact * data.repeats) / whole.repeats

    given = edges = samples.bounds[0]
    if layout.infer and not layout.periodic[0]:
        origin = jnp.sum(samples.origin)
        edges = _exact_edges(ties.table, values.extent, data, lower, upper, step, origin)
        edges = jnp.where(enough, edges, jnp.array([-jnp.inf, jnp.inf]))
        edges = edges.at[0].max(_zero_edge(data, lower, upper, -origin))
        free = jnp.isinf(given) & ((edges > 0) | (layout.warps[0] != "log"))
        edges = jnp.where(free, edges, given)
    closed = jnp.stack([jnp.all(jnp.isfinite(x) | ~data.kept) for x in (lower, upper)])
    lower, upper = jnp.maximum(lower, edges[0]), jnp.minimum(upper, edges[1])
    standing = stand_ins(
        data._replace(points=jnp.clip(data.points, *edges)), lower, upper, samples.rows
    )

    ranks, points = _ranked(standing, whole, samples.rows, len(lower)), standing.points
    ends = (s * jnp.max(jnp.where(standing.masses > 0, s * points, -jnp.inf)) for s in (-1, 1))
    whole = whole._replace(span=jnp.stack(list(ends))[None])
    ties = ties._replace(
        table=ranks, smoothed=ranks, dispersion=dispersion, spike=ties.spike * enough, heaps=None
    )
    rounding = jnp.maximum(step, standing.narrowest)[None]
    samples = samples._replace(bounds=edges[None], rounding=rounding)
    found = survey([ties], whole, whole, None, None, samples, layout)
    # Stand-ins that end abruptly show no edge of the density.
    return found._replace(edges=found.edges & closed | (edges != given)), standing, undo


def _verdict(lower: Array, upper: Array, data: Screened, code: Int[Array, ""]) -> Int[Array, ""]:
    highest = jnp.max(jnp.where(data.kept, lower, -jnp.inf))
    common = highest <= jnp.min(jnp.where(data.kept, upper, jnp.inf))
    censored = common & jnp.any(data.kept & (lower < upper)) & (code == Status.OK)
    return first_of((censored, Status.ALL_CENSORED), (code != Status.OK, code))


@compiled("layout")
def count_intervals(samples: Samples, noise: Noise | None, layout: Layout) -> Counted:
    """`samples.points` has the lower ends, the upper ends and any entries as its columns."""
    (lower, upper, *entry), (low, high) = samples.points.T, true_limits(samples, layout)
    if entry:
        lower = jnp.where(lower > entry[0], lower, jnp.where(jnp.isnan(lower), lower, entry[0]))
    widths, known, bad = jnp.zeros_like(lower), True, jnp.array(False)
    if noise is not None:
        widths, _, known, bad = screen_noise(noise, samples)
        widths = widths[:, 0] + jnp.zeros_like(lower)
    known &= (jnp.isfinite(lower) | jnp.isfinite(upper)) & (lower <= upper)
    known &= (lower == upper) | (upper > low - REACH * widths) & (lower < high + REACH * widths)
    backwards = jnp.any(present_rows(samples) & (lower > upper))

    # The ends within the bounds, and one point of each row.
    start, end = (jnp.where(x < low, low, jnp.where(x > high, high, x)) for x in (lower, upper))
    first, last = (
        jnp.where(jnp.isfinite(start), start, end),
        jnp.where(jnp.isfinite(end), end, start),
    )
    middle = jnp.where(lower == upper, folded(lower, widths, low, high), first / 2 + last / 2)
    middle = jnp.where(known, middle, jnp.nan)[:, None]
    trial = usable(samples._replace(points=middle), layout._replace(survey=True))
    code = first_of(
        (backwards, Status.BAD_INTERVALS),
        (bad, Status.BAD_ERRORS),
        (
            (trial[2] == Status.CONSTANT) & jnp.any(known & (lower < upper)),
            Status.ALL_CENSORED,
        ),
        (True, _verdict(start, end, trial[0], trial[2])),
    )
    data, samples, _ = usable(unless(code != Status.OK, samples, middle), layout)
    data = data._replace(num_dropped=trial[0].num_dropped)
    counting, x = data.kept & (code == Status.OK), data.points[:, 0]
    start, end = (jnp.where(counting & (lower < upper), one, x) for one in (start, end))
    lower, upper = (jnp.where(counting, one, x) for one in (lower, upper))

    if entry:
        entry = [jnp.where(counting, entry[0], -jnp.inf)]
        samples = starting_at_entry(samples, data, entry[0], layout)
    found, standing, undo = _survey_intervals(data, start, end, samples, layout)
    (axis,) = found.axes
    points = jnp.clip(standing.points, axis.low, axis.high)[:, None]
    counts = bin_points(found.axes, points, standing.masses, layout.binning)
    counted, mass = finished(Surveyed(samples, code, found, None), data, counts, layout)
    rows = Vague(*undo(lower, upper), widths * counting, mass, lower < upper)
    entries = count_entries(axis, entry[0], mass) if entry else None
    return with_groups(counted, rows, layout, standing.past_censoring(axis), entries)
