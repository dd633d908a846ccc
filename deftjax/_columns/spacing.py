"""A monotone map of one column that opens room around its point masses and closes its far gaps.

Information and divergences do not change under such a map, and after it a smooth curve can follow
the rows: zeros and caps stand apart from their neighbours, and a fill value no longer squeezes the
rest into one cell. It reads only the sorted column, and leaves one without either as it is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, clip, count_below, highest, if_needed, pick, ratio
from .atoms import LEAST_SPIKE, SLOTS
from .ranks import Ranks, interpolate, shifted

Stretches = Float[Array, " stretches"]

# So many gaps can be closed, beside the `SLOTS` of the point masses.
_GAPS = 4
# A gap is far if it is this many times as long as its distance from the middle, plus one unit.
# The largest of Cauchy's samples is that far out once in ten times, and of a normal's never.
_FAR = 8.0
# A point mass gets this many units for its share. It is then about as dense as a normal's peak.
_ROOM = 1.8
# It must need this many times the room that it has, which the fullest of rounded values do not.
_CROWDED = 4.0
# The map rises across that room within this many units on either side.
_RAMP = 1e-3
# Rounding to float32 makes a few of some thousand rows equal. Up to this share, ties are ignored.
TIED_BY_CHANCE = 2e-3


class Spacing(NamedTuple):
    """Each stretch from `start` to `end` gets a new `length`. Between them the slope is 1."""

    start: Stretches  # ascending
    end: Stretches
    length: Stretches

    @property
    def opened(self) -> Bool[Array, " stretches"]:
        return self.length > self.end - self.start

    def _from_first(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """As a sum of parts that are all short, so that no far value takes the precision."""
        reached = lax.cummax(lax.stop_gradient(self.end))
        low = jnp.where(self.end < reached, reached, self.end)
        high = jnp.append(jnp.maximum(self.start[1:], low[:-1]), jnp.inf)
        x, width = x[..., None], self.end - self.start
        across = ratio(clip(x, self.start, self.end) - self.start, jnp.where(width > 0, width, 1))
        across = jnp.where(self.opened, lax.stop_gradient(across), across)
        parts = jnp.sum(clip(x, low, high) - low + across * self.length, axis=-1)
        return parts + clip(x[..., 0] - self.start[0], None, 0)

    def at(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """It keeps 0 in its place."""
        moved = jnp.any(self.length > 0)

        def mapped() -> Array:
            y = self._from_first(jnp.append(x, 0))
            return jnp.where(moved, (y[:-1] - y[-1]).reshape(x.shape), x)

        return if_needed(moved, mapped, lambda: x)

    def back(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `at`, with the inside of a gap that was closed moved to its nearer end."""
        knots = jnp.append(self.start, self.end)
        knots = knots[jnp.argsort(knots)]
        values = self.at(knots)
        x = interpolate(y, values, knots) + y - clip(y, values[0], values[-1])
        within = ~self.opened & (x[..., None] > self.start) & (x[..., None] < self.end)
        nearer = jnp.where(x[..., None] < self.start / 2 + self.end / 2, self.start, self.end)
        return jnp.where(jnp.any(within, -1), jnp.sum(jnp.where(within, nearer, 0), -1), x)

    def holding(self, x: Float[Array, "*shape"]) -> Bool[Array, "*shape stretches"]:
        """The stretch around each value's point mass, if it has one."""
        return self.opened & (x[..., None] > self.start) & (x[..., None] < self.end)

    def room_at(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """That was opened for each value's point mass, or 0."""
        return jnp.sum(jnp.where(self.holding(x), self.length, 0), axis=-1)


class Glance(NamedTuple):
    """What the sorted column shows at once. The `spacing` is of its distances from the `middle`."""

    middle: Scalar
    unit: Scalar  # the range between the quartiles of its distinct values
    spacing: Spacing
    body: Float[Array, "2"]  # its least and greatest distance, but for a few strays past a far gap
    tied: Bool[Array, ""]


def _is_last(ranks: Ranks) -> Bool[Array, " n"]:
    """Of its run of equal values."""
    return shifted(ranks.values, 1, jnp.inf) > ranks.values


def _gaps_of(ranks: Ranks, least: Any = 0) -> tuple[Float[Array, "3"], Array, Array]:
    """The quartiles of the distinct values, the gap after each entry, and how far that is.

    The range between those quartiles counts as this at `least`.
    """
    x, after = ranks.values, shifted(ranks.values, 1, jnp.inf)
    order = jnp.cumsum(_is_last(ranks), dtype=x.dtype)
    levels = jnp.floor(1 + (order[-1] - 1) * np.array([0.25, 0.5, 0.75], x.dtype))
    # The upper quartile of two values is the second.
    lower, middle, upper = pick(x, count_below(order, jnp.maximum(levels, np.array([1, 1, 2]))))
    upper = jnp.where(jnp.isfinite(upper), upper, lower + 1)
    gaps = jnp.where(jnp.isfinite(after), after - x, 0)
    inner = jnp.minimum(jnp.abs(x - middle), jnp.abs(after - middle))
    farness = jnp.where(gaps > 0, gaps / (inner + jnp.maximum(upper - lower, least)), 0)
    return jnp.stack([lower, middle, upper]), gaps, farness


def before_gaps(ranks: Ranks, far: float = _FAR) -> Float[Array, "2"]:
    """The values on either side up to which no gap is so `far`."""
    # Many values may be equal at one end of a wide range, and have one say among the distinct.
    (_, middle, _), _, farness = _gaps_of(ranks, jnp.diff(ranks.quantiles([0.3, 0.7]))[0])
    x, after = ranks.values, shifted(ranks.values, 1, jnp.inf)
    low = jnp.max(jnp.where((farness > far) & (after <= middle), after, -jnp.inf))
    return jnp.stack([low, jnp.min(jnp.where((farness > far) & (x >= middle), x, jnp.inf))])


def has_ties(ranks: Ranks) -> Bool[Array, ""]:
    return jnp.sum(_is_last(ranks)) < (1 - TIED_BY_CHANCE) * ranks.rows


def glance(ranks: Ranks) -> Glance:
    (lower, middle, upper), gaps, farness = _gaps_of(ranks)
    x, unit = ranks.values, upper - lower
    body, tied = jnp.stack([x[0], ranks.largest]) - middle, has_ties(ranks)

    def stretched() -> tuple[Spacing, Array]:
        own = jnp.diff(ranks.track(jnp.stack([lower, upper])))[0]
        parts, ends = _closed(ranks, farness, middle, own, body)
        parts = jnp.hstack([parts, tied * _opened(ranks, gaps, middle, own)])
        return Spacing(*pick(parts, highest(-lax.stop_gradient(parts[0]), parts.shape[1]), 1)), ends

    def untouched() -> tuple[Spacing, Array]:
        count = min(_GAPS, x.size) + min(SLOTS, x.size)
        return Spacing(*jnp.zeros((3, count), x.dtype)), body

    needed = jnp.any(farness > _FAR) | tied
    return Glance(middle, unit, *if_needed(needed, stretched, untouched), tied)


def _closed(
    ranks: Ranks, farness: Array, middle: Scalar, unit: Scalar, body: Array
) -> tuple[Float[Array, "3 gaps"], Float[Array, "2"]]:
    """The new length goes on growing, ever more slowly, so that a stray is still pulled back."""
    places = highest(farness, min(_GAPS, farness.size))
    used = pick(farness, places) > _FAR
    ends = pick(ranks.values, jnp.stack([places, places + 1]))
    start, end = ranks.track(jnp.where(used, ends, middle)) - middle
    above = end > 0
    inner = jnp.abs(jnp.where(above, start, end) + middle - ranks.track(middle))
    # One beyond another is measured against the innermost, which is all that is left before it.
    before = jnp.min(jnp.where(used & (above == above[:, None]), inner, inner[:, None]), axis=1)
    folds = jnp.log(jnp.where(used, end - start, unit)) - jnp.log(_FAR * (inner + unit))
    length = used * _FAR * (before + unit) * (1 + jnp.log1p(_FAR * clip(folds, 0)) / _FAR)

    below = pick(jnp.cumsum(ranks.repeats), places)
    few = used & (jnp.where(above, ranks.rows - below, below) < LEAST_SPIKE)
    low = jnp.max(jnp.where(few & ~above, end, body[0]))
    high = jnp.min(jnp.where(few & above, start, body[1]))
    return jnp.stack([start, end, length]), lax.stop_gradient(jnp.stack([low, high]))


def _opened(ranks: Ranks, gaps: Array, middle: Scalar, unit: Scalar) -> Float[Array, "3 slots"]:
    """A value needs as much more room as its neighbours do not leave it."""
    sums, last = jnp.stack([ranks.cumulative, jnp.cumsum(ranks.repeats)]), _is_last(ranks)
    shares, counts = sums - shifted(lax.cummax(jnp.where(last, sums, 0), 1), -1)
    # The first of a run of equal values has the gap before it.
    first = shifted(lax.cummax(jnp.where(last, jnp.arange(last.size), -1)), -1, -1)
    around = jnp.stack([gaps, jnp.where(first < 0, 0, pick(gaps, first))])
    nearest = jnp.min(jnp.where(around > 0, around, jnp.inf), axis=0) / lax.stop_gradient(unit)
    crowded = last & (counts > LEAST_SPIKE) & (_ROOM * shares > _CROWDED * nearest)
    lacking = jnp.where(crowded, _ROOM * shares - nearest, 0)
    places = highest(lacking, min(SLOTS, lacking.size))
    values, lacking, nearest = pick((ranks.values, lacking, nearest), places)
    used = lacking > 4 * _RAMP
    values = ranks.track(jnp.where(used, values, middle)) - middle
    ramp = used * unit * jnp.minimum(_RAMP, nearest / 4)
    ramp = jnp.maximum(ramp, used * 8 * jnp.finfo(ramp.dtype).eps * jnp.abs(values))
    return jnp.stack([values - ramp, values + ramp, used * unit * lacking])
