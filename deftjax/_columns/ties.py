"""The distinct values of a column, and how each one's count compares with its neighbours'."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import Scalar
from .ranks import Ranks, shifted

# Values are one if they differ by the `noise` of arithmetic, and by less than this share of the
# interquartile range.
TIE = 2e-5
# Two gaps within this factor are even, as those of values rounded and then converted are.
_EVEN = 1.6

Values = Float[Array, " n"]


def noise(x: Any) -> Any:
    """Two steps of float32, or some hundreds of float64."""
    return (2.5e-7 if x.dtype.itemsize == 4 else 1e-13) * abs(x)


def distinct(ranks: Ranks) -> Ranks:
    lower, upper = ranks.quantiles([0.25, 0.75])
    tolerance = jnp.minimum(noise(ranks.values), TIE * (upper - lower))
    same = ranks.values - shifted(ranks.values, -1, -jnp.inf) <= tolerance
    return ranks.merged(jnp.ones_like(ranks.values), same)


def gap(table: Ranks, side: int) -> Values:
    """To the next value on one side. Infinite where there is none."""
    width = jnp.abs(shifted(table.values, side, jnp.inf) - table.values)
    return jnp.where(table.present, width, jnp.inf)


def are_even(first: Values, second: Values) -> Bool[Array, " n"]:
    return (first < _EVEN * second) & (second < _EVEN * first)


def is_regular(table: Ranks) -> Bool[Array, ""]:
    """Whether the values are evenly spaced, at least locally. By chance, 23% of them are."""
    before, after = gap(table, -1), gap(table, 1)
    inner = jnp.where(jnp.isfinite(before + after), table.shares, 0)
    return jnp.sum(jnp.where(are_even(before, after), inner, 0)) > 0.45 * jnp.sum(inner)


def tolerance(rows: Scalar, values: Scalar) -> Scalar:
    """How far a smooth cdf may be from that of so many rows with so many distinct values."""
    coarse = jnp.maximum(jnp.minimum(0.1, values**-0.5), 3 / values)
    return jnp.maximum(jnp.maximum(0.03, 2 * rows**-0.5), coarse)


class Excess(NamedTuple):
    expected: Values  # the most that a smooth density could give this value, by its neighbours
    base: Values  # what its neighbours have
    significance: Values  # of the count over `expected`, in standard deviations
    bump: Bool[Array, " n"]  # whether it stands out


def excess(table: Ranks) -> Excess:
    counts, gaps = table.repeats, {side: gap(table, side) for side in (-1, 1)}

    def from_side(side: int) -> Values:
        near, far = shifted(counts, side), shifted(counts, 2 * side)
        onward = shifted(gaps[side], side, jnp.inf)
        even = are_even(gaps[side], onward) | are_even(gaps[side], gaps[-side])
        # On a lattice a rise may go on. Off it, a neighbour may be a point mass itself.
        rise = jnp.clip(near / (far + 1.5 * jnp.sqrt(near + far) + 1e-3), 1, 4)
        smooth = jnp.where(even, near * rise, jnp.minimum(near, 3 * far))
        # A value that stands for a wider stretch than its neighbour may hold more, as 10 and 9
        # do at one significant digit.
        wider = jnp.nan_to_num((1 + gaps[-side] / gaps[side]) / 2, nan=1, posinf=1)
        widens = are_even(gaps[side], onward) & (near >= 5) & (wider > 2) & (wider < 6)
        return jnp.where(widens, wider * smooth, smooth)

    expected = jnp.maximum(jnp.maximum(from_side(-1), from_side(1)), 1)
    before, after = shifted(counts, -1), shifted(counts, 1)
    base = jnp.minimum((before + after) / jnp.where(before * after > 0, 2, 1), expected)
    significance = jnp.sqrt(2.0) * (jnp.sqrt(counts) - jnp.sqrt(expected))
    strong = (counts >= 2 * expected) & (significance > 1.0)
    bump = strong | (counts >= 1.1 * expected) & (significance > 2.5)
    return Excess(expected, jnp.minimum(base, counts), significance, bump)
