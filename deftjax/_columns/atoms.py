"""Point masses: values seen far more often than their neighbours predict.

`parting.py` takes their rows out before the rest is binned. They are mixed back in after the fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, highest, pick, put
from .layers import Layers
from .ranks import Ranks, best
from .ties import EVEN, Values, gap, locate, tolerance

SLOTS = 8
# A rest that has no density takes further slots: so many if it is discrete, and beside stated point
# masses only if it has two values or fewer.
LEVELS, SPARE = 32, 2
# In 2D each has a line of its own to fit, and an axis has so many slots in all.
LINES = 16
# It is discrete if the column has this many rows for each value, and it has this few values, or two
# of its rows are equal with this chance. A normal's are when its step is half its spread.
_REPEATED, _FEW, _COARSE = 5, 12, 1 / 7
# A spike has more than this many samples, and this share of the mass.
LEAST_SPIKE, LEAST_SHARE = 4.5, 0.005
# It has this many times the count that the layers explain, by this many standard deviations. At an
# end of the data, where floors and caps lie, it needs less of both.
_RATIO, _SIGNIFICANCE, _AT_END = 3.0, 5.0, 0.75
# Up to so many outliers at each end are told by the tail of the next values ...
_OUTLIERS, _TAIL = 3, 10
# ... if they lie so many of its e-folds out, and so many ranges of the others.
_FOLDS, _RANGES = 7, 2


class Removals(NamedTuple):
    """Values to take out, and the share of each one's rows that goes: 0 in an unused slot.

    Rows are parted by those that are `ascending`, with unused slots last and infinite.
    """

    values: Float[Array, " slots"]
    taken: Float[Array, " slots"]
    slack: Scalar  # of `distinct`


def unmarked(slots: int, like: Scalar) -> Removals:
    none = jnp.zeros(slots, like.dtype)
    return Removals(none + jnp.inf, none, jnp.zeros_like(like))


def find_spikes(table: Ranks, layers: Layers, dispersion: Scalar, habit: Array) -> Values:
    """For each modelled value, the share of its rows that is a point mass."""
    size, rows = table.size, table.rows
    leeway, excess = jnp.where(layers.end, _AT_END, 1), layers.counts - layers.smooth
    # A heap is one too if the step in the cdf is more than a smooth curve may be off by.
    allowed = tolerance(rows, size.astype(rows.dtype)) * jnp.where(layers.end, 1, 1.5 + 1.5 * habit)
    massive = (excess > allowed * rows) & (layers.counts >= leeway * _RATIO * layers.smooth)
    own = jnp.where(massive & (layers.residue < excess / 2), excess, layers.residue)
    largest = highest(own, SLOTS)
    each = layers.values, layers.counts, own, layers.most, layers.widest, leeway, massive
    values, counts, own, most, widest, leeway, massive = (pick(x, largest) for x in each)
    # A heap that chance has cut off from its row is no larger than the others near it.
    heaps = jnp.where(layers.levels[0] < layers.counts, layers.counts - layers.residue, 0)
    near = (jnp.abs(layers.values - values[:, None]) < widest[:, None]) & (leeway == 1)[:, None]
    most = jnp.maximum(most, jnp.max(near * heaps, axis=1))
    # A neighbour is a value because it has one sample, which predicts no second unless ties abound.
    expected = jnp.maximum(most / dispersion - 1, 0) + 2 * jnp.sum(table.repeats > 1) / size
    seen, share = counts / dispersion, pick(table.shares, pick(layers.places, largest))
    deviance = 2 * (seen * jnp.log(seen / expected) - seen + expected)
    spike = (counts >= leeway * _RATIO * most) & (deviance > (leeway * _SIGNIFICANCE) ** 2)
    spike = (spike & (seen >= LEAST_SPIKE) | massive) & (share >= LEAST_SHARE) & (own > 0)
    own = jnp.where(spike, own_share(own, counts, leeway < 1, dispersion), 0)
    return put(layers.counts, largest, own)


def own_share(excess: Array, counts: Array, end: Array, dispersion: Scalar) -> Array:
    """Inside a lattice, or among heaps, a value keeps the rows that it would have had anyway."""
    return jnp.where(end | (counts - excess < 3 * dispersion), 1, excess / counts)


def find_outliers(table: Ranks) -> Bool[Array, " n"]:
    """The last few values at either end, if no power law through the others' tail reaches them."""
    size, order = table.size, np.arange(_OUTLIERS + _TAIL + 1)
    outer = pick(table.values, jnp.stack([order, size - 1 - order]))
    distances = jnp.abs(outer - pick(table.values, size >> 1))
    # In a power law's tail, these are independent and exponential.
    folds = -jnp.diff(jnp.log(distances)) * order[1:]
    far = folds[:, :_OUTLIERS] > _FOLDS * jnp.mean(folds[:, _OUTLIERS:], axis=1, keepdims=True)
    far &= -jnp.diff(distances)[:, :_OUTLIERS] > _RANGES * jnp.sum(distances[:, _OUTLIERS])
    far &= size > 2 * order.size
    low, high = jnp.max(far * order[1 : _OUTLIERS + 1], axis=1)
    place = jnp.arange(table.values.size)
    return table.present & ((place < low) | (place >= size - high))


def is_discrete(table: Ranks, rest: Values, heaped: Scalar, slots: int) -> Bool[Array, ""]:
    """`rest` counts the rows that the spikes leave, of which so many are `heaped`."""
    rows, values = jnp.sum(rest), jnp.sum(rest > 0)
    coarse = jnp.sum(rest / rows * (rest - 1)) >= _COARSE * (rows - 1)
    # Values with few significant digits are coarse in places only, and have rare ones in the tails.
    after = gap(table.values, 1)
    even = pick(after, best(jnp.where(jnp.isfinite(after), rest, 0))) < EVEN * jnp.min(after)
    coarse &= even | ~jnp.any(table.repeats == 1)
    few = table.size <= _FEW
    rough = (heaped > 0.1 * rows) & (rows >= 4 * _REPEATED * values)
    repeated = table.rows >= _REPEATED * table.size
    fitting = (values <= LEVELS) & (table.size <= slots)
    return repeated & (few | coarse | rough) & fitting


def mark(table: Ranks, taken: Values, stated: Array | None, slots: int, slack: Scalar) -> Removals:
    """A stated value is marked even if the table, which may be of a selection, has none of it."""
    if stated is None:
        places = highest(taken, slots)
        values, taken = pick((jnp.where(taken > 0, table.values, 0), taken), places)
        return Removals(values, taken, slack)
    place, there = locate(stated, table.values, slack)
    again = jnp.any(jnp.tril(stated == stated[:, None], -1), axis=1) | ~jnp.isfinite(stated)
    share = jnp.where(again, 0, jnp.where(there, taken[place], 1))
    others = taken.at[jnp.where(there, place, taken.size)].set(0, mode="drop")
    values, taken, _ = mark(table, others, None, SPARE, slack)
    values, taken = jnp.append(stated, values), jnp.append(share, taken)
    return Removals(jnp.where(taken > 0, values, 0), taken, slack)


def ascending(marked: Removals) -> Removals:
    values = jnp.where(marked.taken > 0, marked.values, jnp.inf)
    values, taken = pick((values, marked.taken), highest(-values, values.size))
    return Removals(values, taken, marked.slack)
