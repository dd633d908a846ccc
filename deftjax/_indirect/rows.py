"""From noisy or censored rows, or a smeared histogram, to counts that are safe to fit.

The box and the warp come from the survey of direct data, which is shown points that stand in.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._boundary import always, kernel
from .._counting import (
    TOO_FEW,
    Counted,
    Layout,
    Levels,
    Observed,
    Response,
    Samples,
    Screened,
    Survey,
    Surveyed,
    bin_points,
    blur_of,
    chain_sums,
    distinct,
    find_step,
    finish,
    from_counts,
    no_marks,
    rank,
    selection,
    sift,
    survey,
    usable,
)
from .._status import Status, first_of
from .censoring import stand_ins
from .groups import REACH, Vague, pool, root
from .levels import by_level

# With fewer exact rows among intervals, their ties are not looked at.
_LEAST_EXACT = 8
# How far a covariance may be from symmetric, or its correlation beyond 1, by rounding.
_SLACK = 1e-4


class Noise(NamedTuple):
    """As it was given: one of the two, in one row if it is shared."""

    widths: Float[Array, "#n dim"] | None
    covariances: Float[Array, "#n dim dim"] | None


def _screened(noise: Noise, samples: Samples) -> tuple[Array, Array | None, Array, Bool[Array, ""]]:
    """Widths and correlations that are safe to use, which rows have any, and if some are bad."""
    present = jnp.arange(len(samples.points)) < samples.rows
    for factor in (samples.weights, samples.repeats):
        present &= True if factor is None else factor != 0
    given = noise.covariances if noise.widths is None else noise.widths
    assert given is not None
    known = jnp.all(jnp.isfinite(given.reshape(len(given), -1)), axis=1)
    correlation = None
    if noise.widths is not None:
        bad, widths = jnp.any(given < 0, axis=1), jnp.where(known[:, None] & (given > 0), given, 0)
    else:
        given = jnp.where(known[:, None, None], given, 0)
        variances = jnp.stack([given[:, a, a] for a in range(given.shape[-1])], axis=1)
        bad, widths = jnp.any(variances < 0, axis=1), root(variances)
        if given.shape[-1] == 2:
            scale = widths[:, 0] * widths[:, 1]
            cross = given[:, 0, 1] / 2 + given[:, 1, 0] / 2
            bad |= jnp.abs(given[:, 0, 1] - cross) > _SLACK * scale
            bad |= jnp.abs(cross) > (1 + _SLACK) * scale
            correlation = jnp.clip(cross / jnp.where(scale > 0, scale, 1), -1, 1)
    bad = jnp.any(present & bad) | jnp.any(present) & ~jnp.any(present & known)
    return widths, correlation, known, bad


def _limits(samples: Samples, layout: Layout) -> tuple[Array, Array]:
    """What the true values lie between."""
    low, high = samples.bounds.T
    wraps = jnp.array(layout.periodic) & jnp.isfinite(high - low)
    positive = jnp.array([warp == "log" for warp in layout.warps])
    low = jnp.where(positive, jnp.maximum(low, 0), low)
    return jnp.where(wraps, -jnp.inf, low), jnp.where(wraps, jnp.inf, high)


def _folded(points: Array, noise: Array, low: Array, high: Array) -> Array:
    """Mirrored into the bounds if noise may have carried them out, and otherwise left outside."""
    finite = jnp.where(jnp.isfinite(points), points, 0)
    held = jnp.where(finite < low, low, jnp.where(finite > high, high, finite))
    near = jnp.isfinite(points) & (held != finite) & (jnp.abs(finite - held) <= REACH * noise)
    # Even one that is far out lands within the bounds, and on no other.
    room = jnp.minimum(high - low, 1e3 * REACH * noise) + 1e-30
    return jnp.where(near, held + room * jnp.tanh((held - finite) / room), points)


def _finished(
    surveyed: Surveyed, data: Screened, counts: Array, layout: Layout
) -> tuple[Counted, Array]:
    """With the rows' masses in effective samples."""
    axes, whole = surveyed.found.axes, surveyed.found.whole
    chain = chain_sums(data, 0, whole, axes, counts) if layout.chain else None
    histogram, findings, _, _ = finish(surveyed, counts, chain, layout)
    mass = data.mass * (jnp.sum(histogram.counts) / whole.mass)
    return (histogram, findings, no_marks(len(axes)), None), mass


def _with(counted: Counted, blur: Any) -> Counted:
    return counted[0]._replace(observed=Observed(blur)), *counted[1:]  # pyright: ignore[reportReturnType]


def _with_groups(counted: Counted, rows: Vague, layout: Layout) -> Counted:
    """Unusable data keep their harmless counts, as exact rows."""
    histogram = counted[0]
    ok = histogram.code == Status.OK
    groups = pool(histogram.grid.axes[0], rows._replace(mass=rows.mass * ok), layout.binning)
    return _with(counted, groups._replace(exact=jnp.where(ok, groups.exact, histogram.counts)))


def _unless(bad: Bool[Array, ""], samples: Samples, points: Array) -> Samples:
    return samples._replace(points=jnp.where(bad, jnp.nan, points))


@kernel("layout", host=always, blas=always)
def count_noisy(samples: Samples, noise: Noise, layout: Layout) -> Counted:
    widths, correlation, known, bad = _screened(noise, samples)
    seen = jnp.where(known[:, None], samples.points, jnp.nan)
    inside = _folded(seen, widths, *_limits(samples, layout))
    data, samples, code = usable(_unless(bad, samples, inside), layout)
    code = first_of((bad, Status.BAD_ERRORS), (code != Status.OK, code))
    counting = (data.kept & (code == Status.OK))[:, None]
    seen = jnp.where(counting & (inside != seen), seen, data.points)
    widths = jnp.where(counting if len(widths) > 1 else code == Status.OK, widths, 0)

    whole, line = data.extent, len(layout.shape) == 1
    ties = sift(data.only(selection(len(seen), samples.rows)), whole, samples, layout)
    found = survey(ties, whole, whole, None, data if line else None, samples, layout)
    low, high = (jnp.stack(ends) for ends in zip(*((a.low, a.high) for a in found.axes)))
    held = jnp.clip(seen, low, high)

    def binned(mass: Array, points: Array = held) -> Array:
        return bin_points(found.axes, points, mass, layout.binning, found.detours)

    surveyed = Surveyed(samples, code, found, None)
    counted, mass = _finished(surveyed, data, binned(data.mass, data.points), layout)
    if line:
        assert found.blurs is not None
        x, half = seen[:, 0], math.sqrt(3) * found.blurs[0]
        rows = Vague(x - half, x + half, widths[:, 0] + 0 * x, mass, jnp.zeros(x.size, bool))
        return _with_groups(counted, rows, layout)
    masses, widths, correlation = by_level(found.axes, widths, correlation, mass)
    counts, stand_in = lax.map(binned, masses), counted[0].counts
    counts = jnp.where(code == Status.OK, counts, 1)
    return _with(
        counted, Levels(counts * (jnp.sum(stand_in) / jnp.sum(counts)), widths, correlation)
    )


def _survey_intervals(
    data: Screened, lower: Array, upper: Array, samples: Samples, layout: Layout
) -> tuple[Survey, Array, Array]:
    """Also the counts that stand in, and what rounding hides of each exact row."""
    whole, exact = data.extent, data.kept & (lower == upper)
    enough = jnp.sum(exact * data.repeats) >= _LEAST_EXACT
    chosen = jnp.where(enough, exact, data.kept)
    values = data._replace(kept=chosen, repeats=data.repeats * chosen)
    (ties,) = sift(values.only(selection(len(lower), samples.rows)), values.extent, samples, layout)
    stated = samples.rounding[0]
    step = find_step(ties.table, jnp.where(enough, stated, jnp.nan_to_num(stated)))[0]
    blur = jnp.where(enough, blur_of(data.points[:, 0], ties, step, stated), step / math.sqrt(12))
    dispersion = 1 + (ties.dispersion - 1) * enough * jnp.sum(exact * data.repeats) / whole.repeats

    points, masses, narrowest = stand_ins(data, lower, upper, samples.rows)
    some = selection(len(lower), samples.rows)
    thinning = len(masses[: len(lower)][some]) / jnp.maximum(samples.rows, len(lower[some]))
    few = [
        jnp.concatenate([x[: len(lower)][some], x[len(lower) :] * by])
        for x, by in ((points, 1), (masses, thinning))
    ]
    ranks = distinct(rank(few[0], few[1] > 0, few[1], few[1] * (whole.repeats / whole.mass)))
    ends = (side * jnp.max(jnp.where(masses > 0, side * points, -jnp.inf)) for side in (-1, 1))
    whole = whole._replace(span=jnp.stack(list(ends))[None])
    ties = ties._replace(
        table=ranks, smoothed=ranks, dispersion=dispersion, spike=ties.spike * enough, heaps=None
    )
    samples = samples._replace(rounding=jnp.maximum(step, narrowest)[None])
    found = survey([ties], whole, whole, None, None, samples, layout)
    (axis,) = found.axes
    counts = bin_points(
        found.axes, jnp.clip(points, axis.low, axis.high)[:, None], masses, layout.binning
    )
    # Stand-ins that end abruptly show no edge of the density.
    closed = jnp.stack([jnp.all(jnp.isfinite(x) | ~data.kept) for x in (lower, upper)])
    return found._replace(edges=found.edges & closed), counts, blur * exact


def _verdict(lower: Array, upper: Array, data: Screened, code: Int[Array, ""]) -> Int[Array, ""]:
    highest = jnp.max(jnp.where(data.kept, lower, -jnp.inf))
    common = highest <= jnp.min(jnp.where(data.kept, upper, jnp.inf))
    censored = common & jnp.any(data.kept & (lower < upper)) & (code == Status.OK)
    return first_of((censored, Status.ALL_CENSORED), (code != Status.OK, code))


@kernel("layout", host=always, blas=always)
def count_intervals(samples: Samples, noise: Noise | None, layout: Layout) -> Counted:
    """`samples.points` has two columns: the lower ends, and the upper."""
    (lower, upper), (low, high) = samples.points.T, _limits(samples, layout)
    widths, known, bad = jnp.zeros_like(lower), True, jnp.array(False)
    if noise is not None:
        widths, _, known, bad = _screened(noise, samples)
        widths = widths[:, 0] + jnp.zeros_like(lower)
    known &= (jnp.isfinite(lower) | jnp.isfinite(upper)) & (lower <= upper)
    known &= (lower == upper) | (upper > low - REACH * widths) & (lower < high + REACH * widths)
    backwards = _screened(Noise(jnp.where(lower > upper, -1.0, 0)[:, None], None), samples)[3]

    # The ends within the bounds, and one point of each row.
    start, end = (jnp.where(x < low, low, jnp.where(x > high, high, x)) for x in (lower, upper))
    first, last = (
        jnp.where(jnp.isfinite(start), start, end),
        jnp.where(jnp.isfinite(end), end, start),
    )
    middle = jnp.where(lower == upper, _folded(lower, widths, low, high), first / 2 + last / 2)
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
    data, samples, _ = usable(_unless(code != Status.OK, samples, middle), layout)
    data = data._replace(num_dropped=trial[0].num_dropped)
    counting, x = data.kept & (code == Status.OK), data.points[:, 0]
    start, end = (jnp.where(counting & (lower < upper), one, x) for one in (start, end))
    lower, upper = (jnp.where(counting, one, x) for one in (lower, upper))

    found, counts, blur = _survey_intervals(data, start, end, samples, layout)
    counted, mass = _finished(Surveyed(samples, code, found, None), data, counts, layout)
    half = math.sqrt(3) * blur
    rows = Vague(lower - half, upper + half, widths * counting, mass, lower < upper)
    return _with_groups(counted, rows, layout)


@kernel("layout", host=always)
def count_smeared(
    counts: Float[Array, " bins"],
    matrix: Float[Array, "bins cells"],
    bounds: Float[Array, "1 2"],
    origin: Float[Array, "2 1"],
    layout: Layout,
) -> Counted:
    """Counts in a bin that no cell can reach are dropped."""
    bad_counts = jnp.any(counts < 0) | ~jnp.isfinite(jnp.sum(counts))
    bad = jnp.any(matrix < 0) | ~jnp.isfinite(jnp.sum(matrix))
    matrix, counts = jnp.where(bad, 1, matrix), jnp.where(bad_counts, 1, counts)
    matrix = matrix / lax.stop_gradient(jnp.max(matrix) + 1e-37)
    reached = jnp.max(matrix, axis=1) > 1e-20
    dropped = jnp.ceil(jnp.sum(counts * ~reached))
    bad |= (dropped > 0) & (jnp.sum(counts * reached) < TOO_FEW)
    counts = counts * reached
    back = jnp.sum(matrix * (counts / jnp.where(reached, jnp.sum(matrix, axis=1), 1))[:, None], 0)
    histogram, *rest = from_counts(jnp.where(bad | bad_counts, -1, back), bounds, origin, layout)
    code = first_of((bad & ~bad_counts, Status.BAD_RESPONSE), (True, histogram.code))
    ok = code == Status.OK
    response = Response(jnp.where(ok, counts, back.size / counts.size), jnp.where(ok, matrix, 1))
    histogram = histogram._replace(code=code, num_dropped=dropped.astype(jnp.int32))
    return _with((histogram, *rest), response)  # pyright: ignore[reportArgumentType]
