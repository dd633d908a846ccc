"""How many rows make one sample where whole rows are repeated, from their counts alone.

Copies are fewer samples, not sharper features. They make the counts of every column vary more than
Poisson's, which `dispersion.py` measures. So do heaps and uneven levels, but a second sample has
those too.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, each_of, pick
from . import dispersion
from .ranks import rank, shifted
from .ties import is_regular

Points = Float[Array, "n dim"]
Counts = Float[Array, "samples n"]

# A row with so many times the mean number of copies is a point mass.
_SPIKE = 6.0
# Fewer distinct values are levels, unless a second sample has none of them.
_FEWEST = 13
# The samples' shares of a value are expected to be those of so many values on either side. In a
# plane they are fewer, since further ones lie in another column.
_NEIGHBOURS = 4, 2
# Levels were each listed k times if at least so many have counts that k divides, at these odds.
_FEWEST_MULTIPLES, _ODDS, _TIMES = 7, 1e4, np.arange(2, 33)


def _tabled(points: Points, repeats: Counts) -> Counts:
    """The counts of each distinct row in ascending order, and then zeros."""
    kept = jnp.any(repeats > 0, axis=0)
    columns = jnp.where(kept, points.T, jnp.inf)
    *keys, order = lax.sort((*columns, jnp.arange(kept.size)), num_keys=len(columns))
    keys = jnp.stack(keys)
    labels = jnp.cumsum(jnp.any(keys != shifted(keys, -1, -jnp.inf), axis=0)) - 1
    return (
        jnp.zeros_like(repeats)
        .at[:, labels]
        .add(pick(repeats, order, 1), wrap_negative_indices=False)
    )


@jax.jit
def _is_ordinary(counts: Float[Array, "*samples n"]) -> Bool[Array, "*samples n"]:
    """Whether each is no point mass."""
    values = jnp.maximum(jnp.sum(counts > 0, axis=-1, keepdims=True), 1)
    mean = jnp.sum(counts, axis=-1, keepdims=True) / values
    # The first mean includes the point masses themselves, and the second hardly does.
    mean = jnp.sum(jnp.minimum(counts, mean), axis=-1, keepdims=True) / values
    return counts <= _SPIKE * (mean + 0.5)


def _alone(
    points: Points, repeats: Float[Array, " n"], rows: Float[Array, " n"] | None, fewest: int
) -> tuple[Scalar, Scalar]:
    """The copies that one sample shows, and the most that it allows.

    `rows` are the counts of its distinct rows, which those of a lone column are anyway.
    """

    def of_column(x: Float[Array, " n"]) -> tuple[Scalar, Scalar]:
        ranks, none = rank(x, repeats > 0, repeats, repeats), np.zeros(x.shape, bool)
        table = ranks.merged(jnp.ones_like(x), ranks.values == shifted(ranks.values, -1, -jnp.inf))
        table = table.merged(_is_ordinary(table.repeats).astype(x.dtype), none)
        told = table.size >= fewest
        if rows is not None:
            # Uneven values that many different rows have are levels.
            told &= is_regular(table) | (2 * table.size > jnp.sum(rows > 0))
        found = dispersion.of_ties(table, table.size.astype(x.dtype), jnp.ones((), x.dtype))
        most = jnp.where(table.size > 3, dispersion.at_most(table), jnp.inf)
        return jnp.where(told, found, 1), most

    found, most = zip(*each_of(of_column, [(x,) for x in points.T]))
    # A coarse column may not show the copies, and one that does may be tied on its own.
    found = functools.reduce(jnp.maximum, found)
    if rows is not None:
        ordinary = rows * _is_ordinary(rows)
        found = jnp.fmin(found, jnp.sum(ordinary**2) / jnp.sum(ordinary))
    return jnp.fmax(found, 1), functools.reduce(jnp.minimum, most)


def copies_in(points: Points, repeats: Float[Array, " n"]) -> Scalar:
    """The mean number of copies that a row has, itself included."""
    points, repeats = lax.stop_gradient((points, repeats))
    rows = _tabled(points, repeats[None])[0] if points.shape[1] > 1 else None
    return _alone(points, repeats, rows, _FEWEST)[0]


def _shares_before(counts: Counts, neighbours: int) -> Counts:
    """Each sample's share of the last few values, or zeros where there are none."""
    near = sum(shifted(counts, -by) for by in range(1, neighbours + 1))
    return near / jnp.maximum(jnp.sum(near, axis=0), 1e-9)


def _between(counts: Float[Array, "2 n"], neighbours: int) -> Float[Array, "2"]:
    """By how much the samples' shares of each value vary more than chance has them; or inf.

    A value's surplus over the shares on its left is multiplied by that over the shares on its
    right. Heaps cancel in each, and a true difference, smooth or abrupt, cannot raise the product.
    """
    before, after = (_shares_before(x, neighbours)[::-1] for x in (counts, counts[:, ::-1]))
    others = before, after[:, ::-1]
    left, right = (other * counts for other in others)
    seen = (left * (right - right[::-1]) + right * (left - left[::-1])) / 2
    expected = left * others[1]
    whole, both = jnp.sum(seen, axis=0), jnp.sum(expected, axis=0)
    # A few values that truly differ are clipped.
    found, kept, total = jnp.inf, whole, jnp.sum(both) + 1e-9
    for _ in range(4):
        kept = jnp.fmin(whole, 9 * found * both)
        found = jnp.maximum(jnp.sum(kept) / total, 1)
    sizes = jnp.sum(counts, axis=0)
    by_chance = jnp.sum(both**2 * (1 - 1 / jnp.maximum(sizes, 1)))
    error = jnp.sqrt((2 + 2 / neighbours) * by_chance) / total
    # Copies roughen the sum of the samples as much, which heaps do far more.
    bends = 2 * sizes - shifted(sizes, -1) - shifted(sizes, 1)
    rough = jnp.sum(bends**2) / (6 * jnp.sum(sizes))
    agreed = (rough < 2.5 * found) & (found + rough > 2 + 2.4 * error)
    told = found > 1 + error * jnp.where(agreed, 0.75, 2)
    found += jnp.sqrt(jnp.sum((kept - found * both) ** 2)) / total / 2

    # Where chance ties few rows, each sample's own copies show.
    totals = jnp.sum(expected, axis=1, keepdims=True) + 1e-9
    each = jnp.sum(seen, axis=1, keepdims=True) / totals
    errors = (seen - each * expected) / totals
    unlike = (each[0] - each[1]) ** 2 > 9 * jnp.sum((errors[0] - errors[1]) ** 2)
    found = jnp.where(told, jnp.where(unlike, jnp.maximum(each[:, 0], 1), found), 1)
    shared = jnp.any(jnp.sum(counts * (counts[::-1] > 0), axis=1) > jnp.sum(counts, axis=1) / 2)
    enough = jnp.sum(both > 0) >= _FEWEST
    return jnp.where(enough, found, jnp.where(shared, 1, jnp.inf))


def _divisors(counts: Counts) -> Float[Array, "samples 1"]:
    """Levels show their copies in no other way. Equal counts, or none that is low, are a design."""
    times, values = _TIMES[:, None].astype(counts.dtype), jnp.sum(counts > 0, axis=1)
    least = jnp.min(jnp.where(counts > 0, counts, jnp.inf), axis=1)
    told = jnp.all(counts % times[..., None] == 0, axis=2) & (least <= 8 * times)
    told &= ((values - 1) * jnp.log(times) > np.log(_ODDS)) & (values >= _FEWEST_MULTIPLES)
    told &= jnp.max(counts, axis=1) > 2 * least
    return jnp.max(jnp.where(told, times, 1), axis=0)[:, None]


def copies_in_two(points: Points, repeats: Float[Array, "2 n"]) -> Float[Array, "2"]:
    """For two samples, whose `repeats` are 0 at each other's rows.

    A sample speaks for itself where it does not meet the other, or is rounded in another way.
    """
    points, repeats = lax.stop_gradient((points, repeats))
    counts = _tabled(points, repeats)
    times = _divisors(counts)
    counts, repeats = counts / times, repeats / times
    rows = counts if points.shape[1] > 1 else None
    ordinary = counts * jnp.all(_is_ordinary(counts), axis=0)
    between = _between(ordinary, _NEIGHBOURS[rows is not None])
    own, most = jax.vmap(lambda own, rows: _alone(points, own, rows, 0))(repeats, rows)
    return times[:, 0] * jnp.where(between < most, between, own)
