"""The model of the counts of distinct values.

    count = Σ over layers (a smooth density × the width of the value's cell in that layer) + spike

Each layer is one way of rounding. The first has every value. What a value holds above its
neighbours there enters the next, as fives do among ones, and then tens among fives. What finds no
row of peers in the layer that it enters is a residue: a spike if it is large, and else chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import highest, pick, put, zeros_unless
from .ranks import Ranks, shifted, true_first
from .ties import Values, are_even

# Ones, fives, tens and hundreds, say.
LAYERS = 4
# The most frequent values and their neighbours are modelled. The others are too rare to matter.
_MODELLED = 512
# A gap joins two cells if it is like one beside it: up to twice as wide, where a value is missing.
# In the upper layers, where heaps of two kinds may mingle, it may be wider still.
_LINKED = 2.1, 5.1
# Fewer values than this are no way of rounding.
_FAMILY = 3


class Layers(NamedTuple):
    """The modelled values in ascending order, with unused slots at infinity."""

    places: Int[Array, " values"]  # in the table
    values: Float[Array, " values"]
    counts: Float[Array, " values"]
    levels: Float[Array, "layers values"]  # the rows in each layer and those below it
    reach: Float[Array, "layers 2 values"]  # of each cell, to the left and to the right
    residue: Float[Array, " values"]  # which the last level includes
    smooth: Float[Array, " values"]  # the most that the first layer could explain
    most: Float[Array, " values"]  # and that all could
    widest: Float[Array, " values"]  # that a cell of an upper layer may be
    end: Bool[Array, " values"]  # whether it is the least or the greatest value

    @property
    def parts(self) -> Float[Array, "layers values"]:
        return jnp.diff(self.levels, axis=0, prepend=0)

    def without(self, taken: Values, spikes: Values) -> "Layers":
        """Less the share `taken` of each value. Of the share in `spikes`, none is spread out."""
        staying = jnp.maximum(spikes - taken, 0) * self.counts
        return self._replace(levels=jnp.minimum(self.levels + staying, (1 - taken) * self.counts))


def _both_ways(x: Array) -> Array:
    return jnp.stack([x[::-1], x])


def _facing(x: Float[Array, "2 values"]) -> Float[Array, "2 values"]:
    """For each way of looking along the values, what the other sees."""
    return x[::-1, ::-1]


def _predict(
    values: Values, counts: Values, widest: Values, first: Array
) -> tuple[Array, Values, Values]:
    """For the members of one layer: their reach, and the most and the likeliest that it holds.

    Arrays of two rows look to the left, in reverse order, and to the right.
    """
    x, count, widest = map(_both_ways, (values, counts, widest))
    gap = jnp.abs(shifted(x, 1, jnp.inf) - x)
    onward = shifted(gap, 1, jnp.inf)
    factor = jnp.where(first, *_LINKED)
    linked = are_even(gap, _facing(gap), factor) | are_even(gap, onward, factor)
    linked &= first | (gap < jnp.maximum(widest, shifted(widest, 1)))
    own = jnp.where(linked, gap, 0)
    reach = jnp.where(linked, gap, jnp.fmin(gap, _facing(own))) / 2
    width = reach + _facing(reach)

    near, second, third = (shifted(count, by) for by in (1, 2, 3))
    # A neighbour that is high by chance says less than the four on that side do.
    pooled = (near + second + third + shifted(count, 4)) / 4
    likely = jnp.clip(pooled, near - 2 * jnp.sqrt(near), near)
    wider = jnp.clip(width / (shifted(width, 1) + 1e-37), 1, jnp.clip(first * (near - 2), 1, 6))
    # A rise may go on, if it is more than a heap's.
    rise = near / (second + 1.5 * jnp.sqrt(near + second) + 1e-3)
    rise = jnp.clip(jnp.minimum(rise, 1.3 * (second + 1) / (third + 1)), 1, 2)
    rise *= jnp.where(first, rise, 1)
    # Across a gap that is no cell, the neighbour may be a spike itself, or too far to tell.
    apart = jnp.where(first & (gap < 4 * onward), jnp.minimum(near, 3 * second), 0)
    most = jnp.where(linked, likely * wider * rise, apart)
    usual = jnp.where(linked, near * wider, apart)
    most, usual, other = jnp.maximum(most, _facing(most))[1], usual[1], usual[0, ::-1]
    usual = (usual + other) / jnp.where(usual * other > 0, 2, 1)
    return jnp.stack([reach[0, ::-1], reach[1]]), most, jnp.minimum(usual, most)


def _stands_out(counts: Values, most: Values) -> Bool[Array, " n"]:
    most = jnp.maximum(most, 1)
    deviations = jnp.sqrt(2 * counts) - jnp.sqrt(2 * most)
    # Between far larger heaps, one that chance has made would break their row.
    lesser = 4 * counts < jnp.minimum(lax.cummax(counts), lax.cummax(counts, reverse=True))
    needed = jnp.where(lesser, 3, jnp.where(counts >= 2 * most, 1, 2.5))
    return (counts >= 1.1 * most) & (deviations > needed)


def _layer(
    values: Values, entering: Values, widest: Values, first: Array
) -> tuple[Values, Values, Values, Float[Array, "2 n"]]:
    """The rows that are passed on, those that found peers, their surplus, and the reach."""
    order = true_first(inside := entering > 0)
    values, counts, widest = (
        pick(x, order) for x in (jnp.where(inside, values, jnp.inf), entering, widest)
    )
    reach, most, usual = _predict(values, counts, widest, first)
    placed = reach[0] + reach[1] > 0
    placed = first | placed & (jnp.sum(placed) >= _FAMILY)
    passed = jnp.where(placed & _stands_out(counts, most), counts - usual, 0)
    back = put(order, order, np.arange(order.size, dtype=order.dtype))
    return *(pick(x, back) for x in (passed, placed * counts, counts - most)), pick(reach, back, 1)


def _widest(table: Ranks, values: Values) -> Values:
    """No habit of rounding is coarser than the data's spread, but in a long tail."""
    weights = jnp.cumsum(jnp.sqrt(table.repeats))
    table = table._replace(cumulative=weights / weights[-1])
    lower, median, upper = table.quantiles([0.25, 0.5, 0.75])
    return jnp.maximum(0.8 * (upper - lower), jnp.abs(values - median) / 2)


def explain(table: Ranks, strays: Bool[Array, " n"], depth: int) -> Layers:
    """The table's counts, in `depth` layers. The `strays` are in none."""
    score = jnp.maximum(shifted(table.repeats, -1), shifted(table.repeats, 1))
    score = jnp.where(table.present, jnp.maximum(score, table.repeats), 0)
    places = jnp.sort(highest(score, min(_MODELLED, score.size)))
    values, counts, strays = pick((table.values, table.repeats, strays), places)
    widest = _widest(table, values)

    # What piles up at an end is a floor or a cap, and no habit of rounding.
    end = (values == table.values[0]) | (values == table.largest)

    def layer(entering: Values, first: Array) -> tuple[Values, tuple]:
        members = entering * jnp.where(first, ~strays, ~end)
        needed = first | (jnp.sum(members > 0) >= _FAMILY)
        passed, *found = zeros_unless(needed, _layer, values, members, widest, first)
        return passed, (entering, *found)

    left, (entered, placed, surplus, reach) = lax.scan(layer, counts, jnp.arange(depth) == 0)
    levels = counts - jnp.pad(placed[1:], ((0, 1), (0, 0)))
    residue, most = left + jnp.sum(entered - placed, axis=0), (placed > 0) * (counts - surplus)
    return Layers(places, values, counts, levels, reach, residue, most[0], most.max(0), widest, end)


def find_habit(layers: Layers, on_lattice: Bool[Array, ""]) -> Float[Array, "2"]:
    """Two neighbouring points of the coarsest layer that is a lattice, or zeros.

    Its rows keep in step with its fullest cell, as those that chance has passed on do not.
    """
    parts, (left, right) = layers.parts, layers.reach.swapaxes(0, 1)
    fullest = highest(parts * are_even(left, right, 1.02), 1)
    anchor, period = pick(layers.values, fullest), jax.vmap(pick)(left + right, fullest)
    turns, weights = jnp.where(parts > 0, (layers.values - anchor) / period, 0), jnp.sqrt(parts)
    coherent = jnp.sum(weights * jnp.cos(2 * jnp.pi * turns), axis=1)
    # About so many values must agree. Off a lattice, chance has more periods to choose from.
    aligned = coherent**2 > jnp.where(on_lattice, 5, 8) * jnp.sum(parts, axis=1)
    aligned &= coherent > 0.6 * jnp.sum(weights, axis=1)
    coarsest = jnp.max(aligned * jnp.arange(len(parts)))
    return jnp.where(coarsest > 0, pick(jnp.hstack([anchor, anchor + period]), coarsest), 0)
