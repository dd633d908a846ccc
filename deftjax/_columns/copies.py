"""How many rows make one sample where whole rows are repeated, from their counts alone.

Copies are fewer samples, not sharper features. They are told from the ties of rounding by lying on
no lattice, from a point mass by being alike in number, and from levels by not turning up in a
second sample.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, pick
from .ranks import rank, shifted
from .ties import are_even, gap

Counts = Float[Array, "samples n"]

# A row with so many times the mean number of copies is a point mass.
_SPIKE = 6.0
# With more ties by chance for each row, a narrower rounded sample would pass for copies.
_MOST_BY_CHANCE = 2.5
# Values lie on a lattice if this share of them have gaps on both sides that are within this factor.
_ON_LATTICE, _EVEN = 0.35, 1.05
# Fewer distinct rows are levels: in one sample, and where a second one has none of them.
_FEWEST_ALONE, _FEWEST_OF_TWO = 13, 4
# Values that two samples share must be so many for their noise to be told from a true difference.
_FEWEST_SHARED = 28
# Levels were each listed k times if at least so many have counts that k divides, at these odds.
_FEWEST_MULTIPLES, _ODDS, _TIMES = 7, 1e4, np.arange(2, 33)


class _Table(NamedTuple):
    counts: Counts  # of each distinct row in ascending order, and then zeros
    off_lattice: Bool[Array, " samples"]  # whether some column has uneven values, one to each row


def _tabled(points: Float[Array, "n dim"], repeats: Counts) -> _Table:
    kept = jnp.any(repeats > 0, axis=0)
    columns = jnp.where(kept, points.T, jnp.inf)
    *keys, order = lax.sort((*columns, jnp.arange(kept.size)), num_keys=len(columns))
    keys = jnp.stack(keys)
    labels = jnp.cumsum(jnp.any(keys != shifted(keys, -1, -jnp.inf), axis=0)) - 1
    counts = jnp.zeros_like(repeats).at[:, labels].add(pick(repeats, order, 1))

    def is_uneven(column: Array, own: Array, rows: Scalar) -> Bool[Array, ""]:
        ranks = rank(column, own > 0, None, None)
        same = ranks.values == shifted(ranks.values, -1, -jnp.inf)
        table = ranks.merged(jnp.ones_like(column), same)
        size, before, after = table.size, gap(table.values, -1), gap(table.values, 1)
        even = jnp.sum(are_even(before, after, _EVEN))
        return (even < _ON_LATTICE * (size - 2)) & (2 * size > rows)

    each = jax.vmap(jax.vmap(is_uneven, (0, None, None)), (None, 0, 0))
    return _Table(counts, jnp.any(each(columns, repeats, jnp.sum(counts > 0, axis=1)), axis=1))


def _ordinary(counts: Counts) -> Counts:
    """Without the point masses of any sample."""
    values = jnp.sum(counts > 0, axis=1, keepdims=True)
    mean = jnp.sum(counts, axis=1, keepdims=True) / jnp.maximum(values, 1)
    # The first mean includes the point masses themselves, and the second hardly does.
    mean = jnp.sum(jnp.minimum(counts, mean), axis=1, keepdims=True) / jnp.maximum(values, 1)
    return counts * jnp.all(counts <= _SPIKE * (mean + 0.5), axis=0)


def _mean_over(values: Array, counts: Counts) -> Float[Array, " samples"]:
    return jnp.sum(values * counts, axis=1) / jnp.maximum(jnp.sum(counts, axis=1), 1e-9)


def copies_in(points: Float[Array, "n dim"], repeats: Float[Array, " n"]) -> Scalar:
    """The mean number of copies that a row has, itself included."""
    counts, off_lattice = _tabled(*lax.stop_gradient((points, repeats[None])))
    told = off_lattice[0] & (jnp.sum(counts > 0) >= _FEWEST_ALONE)
    counts = _ordinary(counts)
    return jnp.where(told, jnp.maximum(_mean_over(counts, counts)[0], 1), 1)


def _from_shares(counts: Float[Array, "2 n"]) -> Scalar:
    """By how much the samples' shares of neighbouring values differ more than chance has them.

    Heaps and uneven levels are in both, and a smooth difference is in both neighbours, so all those
    cancel. A few values that truly differ are clipped.
    """
    both, share = jnp.sum(counts, axis=0), jnp.sum(counts[1]) / jnp.sum(counts)
    used, following = both > 0, shifted(both, 1)
    shares = counts[1] / jnp.where(used, both, 1)
    weights = jnp.where(following > 0, both * following / (both + following + ~used), 0)
    squares = weights * (shifted(shares, 1) - shares) ** 2 / (share * (1 - share))
    # The variance of a sum is what matters, so full values have more say.
    says = jnp.sqrt(weights) / (jnp.sum(jnp.sqrt(weights)) + 1e-9)
    found = jnp.sum(says * squares)
    for _ in range(3):
        found = jnp.sum(says * jnp.minimum(squares, 8 * found)) / 0.99
    error = jnp.sqrt(3 * jnp.sum(says**2))
    told = (jnp.sum(following > 0) >= _FEWEST_SHARED) & (found > 1 + 1.5 * error)
    return jnp.where(told, found * (1 + error / 2), 1)


def _from_divisors(counts: Counts) -> Float[Array, " samples"]:
    """Levels show their copies in no other way. Equal counts, or none that is low, are a design."""
    times, values = _TIMES[:, None].astype(counts.dtype), jnp.sum(counts > 0, axis=1)
    least = jnp.min(jnp.where(counts > 0, counts, jnp.inf), axis=1)
    told = jnp.all(counts % times[..., None] == 0, axis=2) & (least <= 8 * times)
    told &= ((values - 1) * jnp.log(times) > np.log(_ODDS)) & (values >= _FEWEST_MULTIPLES)
    return jnp.max(jnp.where(told & (jnp.max(counts, axis=1) > 2 * least), times, 1), axis=0)


def copies_in_two(points: Float[Array, "n dim"], repeats: Float[Array, "2 n"]) -> Float[Array, "2"]:
    """For two samples, whose `repeats` are 0 at each other's rows.

    A row has as many ties by chance in its own sample as it would have in the other.
    """
    counts, off_lattice = _tabled(*lax.stop_gradient((points, repeats)))
    values, own = jnp.sum(counts > 0, axis=1), _ordinary(counts)
    chance = _mean_over(own, own[::-1])
    apart = _mean_over(own, own) - chance
    told = off_lattice & (values >= _FEWEST_OF_TWO) | (values >= _FEWEST_SHARED)
    # Where chance ties many rows, a true difference would pass for copies.
    told &= chance < jnp.minimum(2 * apart, _MOST_BY_CHANCE)
    told &= apart > 1 + 3 * jnp.sqrt(2 * chance / jnp.maximum(values, 1))
    shared = jnp.max(_mean_over(own[::-1] > 0, own)) > 0.5
    found = jnp.where(told, apart, jnp.where(shared & ~jnp.any(told), _from_shares(counts), 1))
    return jnp.maximum(found, _from_divisors(counts))
