"""A monotone map of one column, after which a smooth density can follow its rows.

It closes every gap that is far longer than those beside it, which changes no row's density. Equal
values go evenly over the way to the nearest other one, so that rounded values have the entropy of
their histogram and labels keep their information.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._columns import TIED_BY_CHANCE
from .._jax import Scalar, clip, pick, ratio

Column = Float[Array, " n"]

# A gap is far if it is longer than the span of so many values on one side of it.
_BESIDE = 24
# Its new length goes on growing, this much more slowly, so that a stray is still pulled back.
_SLOWER = 8.0
# Equal values get this many units of room for their share, and are then like a normal's peak.
_ROOM = 1.8


class Evened(NamedTuple):
    values: Column  # from the middle one
    unit: Scalar  # the range between the quartiles of the distinct ones
    levels: Int[Array, " n"]  # the rank of each row among those
    tied: Bool[Array, ""]


def _sums(places: Int[Array, " n"], values: Column) -> Column:
    into = jnp.zeros_like(values).at[places]
    return into.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _closed(distinct: Column, last: Int[Array, ""]) -> Column:
    """The gap after each value, up to the `last`."""
    reach = np.array([[-_BESIDE], [0], [1], [1 + _BESIDE]], np.int32)
    places = lax.clamp(np.int32(0), lax.iota(np.int32, distinct.size) + reach, last)
    steps = jnp.diff(pick(distinct, places), axis=0)
    # Only a column of few values has shorter spans. They are less sure, and count as longer.
    beside = jnp.diff(places, axis=0)[::2]
    spans = steps[::2] * (_BESIDE / clip(beside.astype(steps.dtype), 1)) ** 2
    enough = beside >= lax.clamp(np.int32(1), last >> 1, np.int32(_BESIDE))
    spans = jnp.where(enough, spans, jnp.inf)
    gaps, limit = steps[1], jnp.where(spans[0] < spans[1], spans[0], spans[1])
    far = gaps > limit
    long, limit = jnp.where(far, gaps, 1), jnp.where(far, limit, 1)
    folds = jnp.log(long) - jnp.log(limit)
    return jnp.where(far, limit * (1 + jnp.log1p(_SLOWER * folds) / _SLOWER), gaps)


def even_out(x: Column, mass: Column, stride: Array, opens: bool) -> Evened:
    """If it `opens` room for equal values, as for a point mass, the densities are in other units.

    Rows without `mass` must lie on one that has some. Multiples of `stride` fill [0, 2³²) evenly.
    """
    fixed, rows = lax.stop_gradient(x), lax.iota(np.int32, x.size)
    ordered, order = lax.sort((fixed, rows), is_stable=False)
    ranks = jnp.cumsum(ordered > jnp.append(ordered[0], ordered[:-1]), dtype=np.int32)
    levels, last = rows.at[order].set(ranks, mode="promise_in_bounds"), ranks[-1]
    kept = (mass > 0).astype(x.dtype)
    counts = _sums(levels, kept)
    # Equal values move as one, by their mean.
    distinct = fixed.at[ranks].set(ordered, mode="promise_in_bounds")
    distinct += _sums(levels, kept * (x - fixed)) / clip(counts, 1)

    after = _closed(distinct, last)
    before = jnp.pad(after[:-1], (1, 0))
    nearer = jnp.where((after > 0) & (after < before) | (rows == 0), after, before)
    middle = (last + 1) >> 1
    # Summed outwards, so that a long tail takes no precision from the rest.
    below = lax.cumsum(after * (rows < middle), reverse=True)
    places = jnp.cumsum(before * (rows > middle)) - below
    quartiles = (np.array([0, 3], np.int32) + last * np.array([1, 3], np.int32)) >> 2
    unit = jnp.diff(pick(places, quartiles))[0]
    tied = last + 1 < (1 - TIED_BY_CHANCE) * jnp.sum(kept)
    widths = nearer * (counts > 1)
    if opens:
        room = _ROOM * unit * (tied & (counts > 1)) * ratio(_sums(levels, mass), jnp.sum(mass))
        places, widths = places + jnp.cumsum(room) - room / 2, widths + room
    offsets = (rows.astype(np.uint32) * stride).astype(x.dtype) / 2.0**32 - 0.5
    values = pick(places, levels) + offsets * pick(widths, levels)
    return Evened(values, lax.stop_gradient(unit), levels, tied)
