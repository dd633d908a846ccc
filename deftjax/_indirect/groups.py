"""Pool the rows of a 1D fit into a fixed number of groups, by their places and widths.

Equal rows stay exact, and so do rows that have a group to themselves. The others are replaced by
their mean, and what they differ by is made up for to second order.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._counting import Axis, Groups, bin_points
from .._tree import Scalar

Column = Float[Array, " n"]

# Noise carries a point this many standard deviations at most.
REACH = 6.0
# A row is exact if its standard deviation is below the first of these many cells, and is pooled
# from the second on.
_EXACT, _VAGUE = 0.4, 0.7
# At the finest, groups are this share of their width apart, and twice that in their log width.
# One-sided rows are grouped as if they were this share of the box wide.
_FINEST, _ONE_SIDED = 0.06, 0.06
# The share of the way between two groups over which a row passes from one to the other. Without
# it, the fit would jump as the data move.
_RAMP = 0.2
# Places outside the box are compressed into this many cells.
_OUTSIDE = 32


class Vague(NamedTuple):
    """x plus noise lay in (lower, upper]. An end may be infinite."""

    lower: Column
    upper: Column
    noise: Column
    mass: Column
    interval: Bool[Array, " n"]  # whether it was given as one, and is not a rounded value


def root(x: Array) -> Array:
    """√x, with a finite derivative at 0."""
    return jnp.where(x > 1e-30, jnp.sqrt(jnp.where(x > 1e-30, x, 1)), 0)


def hypot(*sides: Array) -> Array:
    """Likewise, and in any units."""
    unit = lax.stop_gradient(sum(map(jnp.abs, sides))) + 1e-30
    return unit * root(jnp.asarray(sum((side / unit) ** 2 for side in sides)))


def _cells(axis: Axis, x: Column) -> Column:
    held = jnp.clip(x, axis.low, axis.high)
    u = axis.to_cells(held)
    beyond = (x - held) * jnp.exp(-axis.log_width(u))
    return u + _OUTSIDE * jnp.tanh(jnp.arcsinh(jnp.clip(beyond, -1e6, 1e6) / 8) / 4)


def _two_nearest(position: Column) -> list[tuple[Int[Array, " n"], Column]]:
    floor = jnp.floor(position)
    share = jnp.clip((position - floor - 0.5) / _RAMP + 0.5, 0, 1)
    return [(floor.astype(jnp.int32), 1 - share), (floor.astype(jnp.int32) + 1, share)]


class _Table:
    """Every group that there could be: by width, then the two one-sided kinds, and by place."""

    def __init__(self, size: int, place: Column, width: Column, side: Int[Array, " n"]):
        self.size, self.place, self.side = size, place + _OUTSIDE, side
        self.log_width = jnp.log(jnp.maximum(width, 1))
        self.widths = math.ceil(math.log(size + 2 * _OUTSIDE) / (2 * _FINEST)) + 2
        self.places = 2 * (size + 2 * _OUTSIDE) + 2
        self.entries = (self.widths + 2) * self.places

    def shares(self, step: Scalar, mass: Column) -> tuple[Int[Array, "4 n"], Float[Array, "4 n"]]:
        """The four entries that each row falls in at this coarseness, and its mass in each."""
        found = []
        for level, first in _two_nearest(jnp.where(self.side == 0, self.log_width / (2 * step), 0)):
            width = jnp.where(self.side == 0, jnp.exp(2 * step * level), _ONE_SIDED * self.size)
            level = jnp.where(self.side == 0, level, self.widths + self.side - 1)
            apart = jnp.maximum(step * jnp.maximum(width, 4), 0.5)
            for node, second in _two_nearest(self.place / apart):
                found.append((level * self.places + node, mass * first * second))
        entries, masses = map(jnp.stack, zip(*found))
        return entries, masses

    def occupied(self, entries: Array, masses: Array) -> Int[Array, " entries"]:
        return jnp.zeros(self.entries, jnp.int32).at[entries].max((masses > 0).astype(jnp.int32))


def _assign(table: _Table, mass: Column, slots: int) -> tuple[Array, Array]:
    """As `_Table.shares`, but in the groups of the finest table that has few enough."""
    fixed = lax.stop_gradient(mass)

    def crowded(step: Scalar) -> Bool[Array, ""]:
        used = table.occupied(*lax.stop_gradient(table.shares(step, fixed)))
        return (jnp.sum(used) > slots) & (step < 10)

    step = lax.while_loop(crowded, lambda step: 1.3 * step, jnp.asarray(_FINEST, mass.dtype))
    entries, masses = table.shares(step, mass)
    groups = jnp.cumsum(table.occupied(entries, masses)) - 1
    return jnp.clip(groups[entries], 0, slots - 1), masses


def _sums(groups: Int[Array, "4 n"], terms: Float[Array, "4 n"], slots: int) -> Array:
    """In up to 1024 parts, since one long sum in float32 would lose its small terms."""
    parts = min(1024, -(-groups.shape[1] // 1024))
    part = jnp.arange(groups.shape[1], dtype=groups.dtype) % parts
    sums = jnp.zeros(slots * parts, terms.dtype).at[groups * parts + part].add(terms)
    return jnp.sum(sums.reshape(slots, parts), axis=1)


def _narrow_part(axis: Axis, lower: Column, upper: Column, mass: Column, binning: str) -> Array:
    """Three points across each row, so that narrow bins make no comb."""
    points = jnp.concatenate([lower + (upper - lower) * part for part in (1 / 6, 1 / 2, 5 / 6)])
    points = jnp.clip(axis.wrap(points), axis.low, axis.high)
    return bin_points((axis,), points[:, None], jnp.tile(mass / 3, 3), binning)


def pool(axis: Axis, rows: Vague, binning: str) -> Groups:
    slots, noise, length = max(axis.size, 128) + 64, rows.noise, axis.high - axis.low
    first, last = axis.low - REACH * noise, axis.high + REACH * noise
    wide = (rows.upper > rows.lower) & ~axis.wraps
    side = jnp.where(wide & (rows.upper >= last), 2, wide & (rows.lower <= first))
    lower = jnp.where(wide, jnp.clip(rows.lower, first, last), rows.lower)
    upper = jnp.where(wide, jnp.clip(rows.upper, first, last), rows.upper)
    middle = lower / 2 + upper / 2
    half = hypot(upper / 2 - lower / 2, math.sqrt(3) * noise)
    start, end = _cells(axis, middle - half), _cells(axis, middle + half)
    vague = jnp.clip(((end - start) / math.sqrt(12) - _EXACT) / (_VAGUE - _EXACT), 0, 1)
    # A vague row that is one-sided is a probability. Every other is a density.
    side = jnp.where(vague == 1, side, 0)
    widths = jnp.log(jnp.where(upper > lower, upper - lower, 1))
    offset = jnp.sum(rows.mass * widths * (1.0 * rows.interval - (side > 0)))
    exact = _narrow_part(axis, lower, upper, rows.mass * (1 - vague), binning)

    middle = jnp.where(side == 0, middle, jnp.where(side == 1, upper, lower))
    place = jnp.where(side == 0, (start + end) / 2, _cells(axis, middle))
    table = _Table(axis.size, place, end - start, side)
    groups, masses = _assign(table, rows.mass * vague, slots)
    counts = _sums(groups, masses, slots)
    used = counts > 1e-12 * jnp.sum(rows.mass)
    shares = masses / jnp.where(used, counts, 1)[groups]

    def mean(x: Array) -> Array:
        return _sums(groups, shares * x, slots)

    # Squares are taken in a unit near each group's own width.
    unit = lax.stop_gradient(mean(half)) + 1e-12 * lax.stop_gradient(length)
    half = jnp.where(side == 0, upper / 2 - lower / 2, 0)
    centers, halves = mean(middle), mean(half)
    moved, stretched, variance = (
        mean((x / unit[groups]) ** 2)
        for x in (middle - centers[groups], half - halves[groups], noise)
    )
    sides = jnp.round(mean(side))
    # The means of the groups scatter less than the rows, by `moved`, and the blur of their ends
    # adds as much again. A narrower kernel takes both back.
    whole = variance + (halves / unit) ** 2 / 3
    kept = jnp.where(sides == 0, jnp.maximum(1 - 2 * moved / (whole + 1e-12), 0.3), 1)
    halves, noise = halves * jnp.sqrt(kept), unit * root(kept * variance + moved + stretched)
    far = length + 2 * REACH * noise
    return Groups(
        jnp.where(used, counts, 0),
        jnp.where(used, jnp.where(sides == 1, axis.low - far, centers - halves), axis.low),
        jnp.where(used, jnp.where(sides == 2, axis.high + far, centers + halves), axis.high),
        noise,
        unit * root(moved),
        sides > 0,
        exact,
        offset,
        jnp.zeros((2, axis.size), exact.dtype),
    )
