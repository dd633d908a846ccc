"""Which samples are equal, and the table of distinct values."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, count_below, pick
from .ranks import Ranks, shifted

# Ties are looked into once this share of the rows equal the next, or one value has this share.
_PAIRS, _RUN = 0.1, 0.004
# A difference of large numbers is noisier than it looks: up to this share of the range.
_BLURRED = 3e-4
# Two gaps within this factor are even, as those of values rounded and then converted are.
EVEN = 1.6
# Across fewer of the precision's steps, its rounding cannot be told from the samples' own ties.
_FEWEST_STEPS = 16

Values = Float[Array, " n"]


def noise(x: Any) -> Any:
    """Two steps of float32, or some hundreds of float64."""
    return (2.5e-7 if x.dtype.itemsize == 4 else 1e-13) * abs(x)


@jax.jit
def matches(x: Array, values: Array, slack: Any = 0) -> Bool[Array, "..."]:
    return jnp.isfinite(values) & (jnp.abs(x - values) <= 2 * noise(values) + slack)


@jax.jit
def locate(x: Values, values: Float[Array, " m"], slack: Any = 0) -> tuple[Array, Array]:
    """The place of each among the ascending `values`, and whether it is there."""
    place = count_below(values[:-1], x - 2.01 * noise(x) - slack)
    return place, matches(x, pick(values, place), slack)


def is_tied(ranks: Ranks, thinning: Scalar) -> Bool[Array, ""]:
    """Of one row in `thinning`, which have so many times fewer ties."""
    x, repeats, total = ranks.values, ranks.repeats, ranks.rows
    same = shifted(x, 1, jnp.inf) - x <= (near := noise(x))
    pairs = jnp.sum(repeats * (same + repeats - 1))
    run = jnp.maximum(_RUN * total, 2).astype(int)
    later = pick(jnp.append(x, jnp.inf), jnp.arange(x.size) + run)
    long = (later - x <= 2 * near) | (repeats > run)
    return (pairs * thinning > _PAIRS * total) | jnp.any(long)


def is_too_coarse(low: Array, high: Array) -> Bool[Array, ""]:
    """Whether any of these differ, but by little more than the precision's own steps."""
    least = _FEWEST_STEPS * jnp.finfo(low.dtype).eps * abs(low)
    return jnp.any((high > low) & (high - low < least))


def fewest_ties(rows: Any, thinning: float) -> Any:
    """With fewer rows that equal the next, none `is_tied`."""
    return np.maximum(np.floor(min(_RUN, _PAIRS / thinning) * rows), 2)


def distinct(ranks: Ranks) -> tuple[Ranks, Scalar]:
    """The table, in which values that differ by noise are one, and how far that may move a row."""
    (first, last), x = ranks.quantiles([0.01, 0.99]), ranks.values
    gaps = jnp.where(ranks.present, x - shifted(x, -1, -jnp.inf), jnp.nan)
    exact, spread = noise(x), last - first
    loose = exact + _BLURRED * spread
    # Values that are close by chance, or in a sharp peak, have gaps a little wider too.
    limits = jnp.stack([exact, loose])
    above, far_above = (jnp.sum(gaps > limit, axis=1) for limit in (limits, 8 * limits))
    unequal = jnp.sum(gaps > 0)
    small = unequal - above
    apart, blurred = 100 * (above - far_above) < small
    # Blurred values are mostly tied, and nearly all of their range is in a few gaps.
    large = (gaps > loose) & (x > first) & (x <= last)
    count = jnp.sum(large)
    blurred &= (ranks.rows > 2 * unequal) & (small[1] > count) & (count >= 4)
    blurred &= jnp.sum(jnp.where(large, gaps, 0)) > 0.98 * spread
    same = gaps <= jnp.where(blurred, loose, jnp.where(apart, exact, 0))
    return ranks.merged(jnp.ones_like(x), same), 2 * _BLURRED * spread * blurred


@partial(jax.jit, static_argnums=1)
def gap(values: Values, side: int) -> Values:
    """To the next value on one side. Infinite where there is none."""
    width = jnp.abs(shifted(values, side, jnp.inf) - values)
    return jnp.where(jnp.isfinite(values), width, jnp.inf)


@jax.jit
def are_even(first: Values, second: Values, factor: Any = EVEN) -> Bool[Array, " n"]:
    return (first < factor * second) & (second < factor * first)


@jax.jit
def is_regular(table: Ranks) -> Bool[Array, ""]:
    """Whether the values are evenly spaced, at least locally. By chance, 23% of them are."""
    before, after = gap(table.values, -1), gap(table.values, 1)
    inner = jnp.where(jnp.isfinite(before + after), table.shares, 0)
    return jnp.sum(jnp.where(are_even(before, after), inner, 0)) > 0.45 * jnp.sum(inner)


def tolerance(rows: Scalar, values: Scalar) -> Scalar:
    """How far a smooth cdf may be from that of so many rows with so many distinct values."""
    coarse = jnp.maximum(jnp.minimum(0.1, values**-0.5), 3 / values)
    return jnp.maximum(jnp.maximum(0.03, 2 * rows**-0.5), coarse)
