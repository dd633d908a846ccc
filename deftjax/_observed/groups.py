"""Pool the rows of a 1D fit into a fixed number of groups, by their places and widths.

Equal rows stay exact, and so do rows that have a group to themselves. The others are replaced by
their mean, and what they differ by is made up for to second order.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._columns import Axis, Groups
from .._jax import Scalar, rounded_once

Column = Float[Array, " n"]

# Noise carries a point this many standard deviations at most.
REACH = 6.0
# A row is exact while its noise and its width are below the first of these many cells, and is
# pooled once either reaches the second.
_NOISY, _WIDE = (0.4, 0.7), (1.0, 1.5)
# A point reaches this share of a cell either way.
_POINT = 0.005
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
    floor = jnp.floor(position := rounded_once(position))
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


def _sums(groups: Int[Array, "k n"], terms: Float[Array, "k n"], slots: int) -> Array:
    """In up to 1024 parts, since one long sum in float32 would lose its small terms."""
    parts = min(1024, -(-groups.shape[1] // 1024))
    part = jnp.arange(groups.shape[1], dtype=groups.dtype) % parts
    sums = jnp.zeros(slots * parts, terms.dtype).at[groups * parts + part].add(terms)
    return jnp.sum(sums.reshape(slots, parts), axis=1)


def collected_below(z: Array, binning: str) -> Array:
    """The share of what a cell collects that lies below z cells from its middle."""
    if binning == "nearest":
        return jnp.clip(z + 0.5, 0, 1)
    z = jnp.clip(z, -1, 1)
    return 0.5 + z - z * jnp.abs(z) / 2


def _narrow_part(axis: Axis, lower: Column, upper: Column, mass: Column, binning: str) -> Array:
    """Each row binned as if spread evenly over its interval, exactly as its kernel would have it.

    Any mismatch would let the field explain two neighbouring rows with the same mass.
    """
    middle = axis.wrap(lower / 2 + upper / 2)
    start, end = (
        axis.to_cells(jnp.clip(middle + side * (upper / 2 - lower / 2), axis.low, axis.high))
        for side in (-1, 1)
    )
    middle, half = (start + end) / 2, jnp.clip((end - start) / 2, _POINT, 1)
    cells = jnp.floor(rounded_once(middle - half - 0.5)) + jnp.arange(4, dtype=start.dtype)[:, None]
    z = middle - cells - 0.5
    shares = collected_below(z + half, binning) - collected_below(z - half, binning)
    cells = cells.astype(jnp.int32)
    cells = cells % axis.size if axis.periodic else jnp.clip(cells, 0, axis.size - 1)
    return _sums(cells, shares * (mass / jnp.sum(shares, axis=0)), axis.size)


def _ramp(x: Column, ends: tuple[float, float]) -> Column:
    return jnp.clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _merged(
    axis: Axis, rows: Vague, side: Int[Array, " n"], groups: Array, masses: Array, slots: int
) -> tuple[Array, ...]:
    """The leading fields of `Groups`. A one-sided row has its finite end as both."""
    counts, length = _sums(groups, masses, slots), axis.high - axis.low
    used = counts > 1e-12 * jnp.sum(rows.mass)
    shares = masses / jnp.where(used, counts, 1)[groups]

    def mean(x: Array) -> Array:
        return _sums(groups, shares * x, slots)

    middle, half = rows.lower / 2 + rows.upper / 2, rows.upper / 2 - rows.lower / 2
    centers, halves, sides = mean(middle), mean(half), jnp.round(mean(side))
    # A second pass gives equal rows their own value to the last digit.
    centers += mean(middle - centers[groups])
    apart = middle - centers[groups], half - halves[groups], rows.noise
    # Squares are taken in a unit near each group's own size.
    unit = lax.stop_gradient(halves + mean(jnp.asarray(sum(map(jnp.abs, apart)))) + 1e-12 * length)
    moved, stretched, variance = (mean((x / unit[groups]) ** 2) for x in apart)
    # The scatter of noisy points widens them to boxes that tile, and that of intervals blurs their
    # ends. Either way the groups leave no comb. Their means scatter less than the rows did, by as
    # much again, and a narrower kernel takes both back.
    whole = variance + (halves / unit) ** 2 / 3 + 1e-12
    boxed = jnp.where(sides == 0, variance / whole, 0)
    kept = jnp.where(sides == 0, jnp.maximum(1 - 2 * moved / whole, 0.1), 1)
    halves = hypot(halves * jnp.sqrt(kept), unit * root(3 * boxed * moved))
    noise = unit * root(kept * variance + (1 - boxed) * moved + stretched)
    far = length + 2 * REACH * noise
    return (
        jnp.where(used, counts, 0),
        jnp.where(used, jnp.where(sides == 1, axis.low - far, centers - halves), axis.low),
        jnp.where(used, jnp.where(sides == 2, axis.high + far, centers + halves), axis.high),
        noise,
        sides > 0,
    )


def pool(axis: Axis, rows: Vague, binning: str) -> Groups:
    first, last = axis.low - REACH * rows.noise, axis.high + REACH * rows.noise
    wide = (rows.upper > rows.lower) & ~axis.wraps
    lower, upper = (jnp.where(wide, jnp.clip(x, first, last), x) for x in rows[:2])
    middle, half = lower / 2 + upper / 2, upper / 2 - lower / 2
    cell = jnp.exp(axis.log_width(axis.to_cells(jnp.clip(middle, axis.low, axis.high))))
    noisy = _ramp(rows.noise / cell, _NOISY)
    vague = jnp.maximum(noisy, _ramp(_cells(axis, upper) - _cells(axis, lower), _WIDE))
    exact = _narrow_part(axis, lower, upper, rows.mass * (1 - vague), binning)

    # 1 if open below, and 2 if open above. Such a row is a probability, and any other a density.
    side = jnp.where(wide & (rows.upper >= last), 2, wide & (rows.lower <= first)) * (vague == 1)
    log_widths = jnp.log(jnp.where(upper > lower, upper - lower, 1))
    offset = jnp.sum(rows.mass * log_widths * (1.0 * rows.interval - (side > 0)))
    reach = hypot(half, math.sqrt(3) * rows.noise)
    lower, upper = jnp.where(side == 1, upper, lower), jnp.where(side == 2, lower, upper)
    start, end = (_cells(axis, jnp.where(side == 0, middle + s * reach, lower)) for s in (-1, 1))

    slots, table = max(axis.size, 128) + 64, _Table(axis.size, (start + end) / 2, end - start, side)
    groups, masses = _assign(table, rows.mass * vague, slots)
    merged = _merged(axis, rows._replace(lower=lower, upper=upper), side, groups, masses, slots)
    return Groups._make((*merged, exact, offset, jnp.zeros((2, axis.size), exact.dtype), None))
