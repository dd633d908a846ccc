"""How many rows make one independent sample, where rows are repeated.

Counts that vary more than Poisson's would be taken for structure. Dividing them by their
dispersion, the variance over the mean, leaves the evidence and the error bars what the data hold.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._jax import Scalar
from .heaps import Heaps
from .ranks import Ranks, shifted
from .ties import gap, is_regular

# A dispersion below this changes nothing that matters, and is taken for 1.
_LEAST = 1.2
_BLOCKS = 48
# However uneven their counts, distinct values are worth a sample each up to this many, and a
# third of one up to this many.
_TRUSTED, _PARTLY_TRUSTED = 50, 1200


def _from_ties(table: Ranks) -> Scalar:
    """From second differences of the counts on the finest lattice, empty points included.

    Off a lattice every value stands alone, and this is Kish's Σc² / Σc.
    """
    counts, after = table.repeats, gap(table, 1)
    size = jnp.sum(table.present)
    steps = after / jnp.sort(after)[size // 20]
    adjacent, bridged = jnp.abs(steps - 1) < 0.1, jnp.abs(steps - 2) < 0.1
    following = shifted(counts, 1)
    bend = 2 * counts - following * adjacent - shifted(counts * adjacent, -1)
    between = jnp.where(bridged, (counts + following) ** 2, counts**2 + following**2)
    # The ends may be hard edges, which say nothing about noise.
    inner = jnp.isfinite(after + gap(table, -1))
    squares = jnp.where(inner, bend**2, 0) + jnp.where(jnp.isfinite(after) & ~adjacent, between, 0)
    rows = jnp.sum(jnp.where(inner, counts, 0)) + (counts[0] + counts[size - 1]) / 6
    return jnp.sum(squares) / (6 * rows)


def _habit(table: Ranks, heaps: Heaps) -> tuple[Array, Scalar]:
    """Whether the preferred heaps are evenly spaced, and by how many distinct values."""
    layers = heaps.layers[:, 1:]
    width = heaps.left[jnp.arange(len(layers)), 1 + jnp.argmax(layers, axis=1)]
    weight = heaps.shares * jnp.sum(layers, axis=1)
    ends = jnp.searchsorted(table.values, heaps.values + jnp.outer(jnp.array([-1, 1]), width))
    total = jnp.sum(weight) + 1e-30
    spacing = jnp.exp(jnp.sum(weight * jnp.log(jnp.maximum(ends[1] - ends[0], 2) / 2)) / total)
    offset = (heaps.values - heaps.values[:, None]) / width[:, None]
    sides = [
        jnp.any((jnp.abs(offset - s) < 0.02) & (5 * weight > weight[:, None]), axis=1)
        for s in (-1, 1)
    ]
    even = sides[0] & sides[1] & (weight > 0)
    return (jnp.sum(weight * even) > 0.4 * total) & (jnp.sum(even) >= 2), spacing


def _from_blocks(table: Ranks, heaps: Heaps, regular: Array) -> tuple[Scalar, Scalar]:
    """From third differences of the log density over blocks of values, and its relative error.

    This is noisier, but is not misled by a pattern of rounding, or by a habit that is spread out.
    """
    size, rows = jnp.sum(table.present), jnp.sum(table.repeats)
    habit, spacing = _habit(table, heaps)
    length = jnp.maximum(habit * jnp.minimum(spacing, size / 24), jnp.maximum(size / _BLOCKS, 1))
    last = jnp.round(jnp.arange(_BLOCKS + 1) * length).astype(int)
    # Edges halfway between random values would be smoother than those values are.
    part = jnp.where(regular | habit, 0.5, 0.01)
    edges = (1 - part) * table.values[last] + part * table.values[last + 1]
    heaps = heaps._replace(layers=heaps.layers.at[:, 0].set(0) * habit)
    shift = heaps.below(edges) - heaps.moved[:, None] * (heaps.values[:, None] < edges)
    counts = rows * jnp.diff(table.cumulative[last] + jnp.sum(heaps.shares[:, None] * shift, 0))
    bend = jnp.diff(jnp.log(counts) - jnp.log(jnp.diff(edges)), 3)
    variance = sum(w / counts[i : _BLOCKS - 3 + i] for i, w in enumerate((1, 9, 9, 1)))
    squares = bend**2 / variance
    valid = jnp.isfinite(squares) & (last[4:] + 1 < size)
    weight = jnp.where(valid, jnp.sqrt(1 / variance), 0)
    # The weighted median, and that of χ² with one degree of freedom.
    below = jnp.sum(jnp.where(squares <= squares[:, None], weight, 0), axis=1)
    median = jnp.min(jnp.where(valid & (below >= jnp.sum(weight) / 2), squares, jnp.inf))
    return median / 0.455, 3 / jnp.sqrt(jnp.sum(valid) + 1e-3)


def of_ties(table: Ranks, heaps: Heaps) -> Scalar:
    """The dispersion that repeated rows give a column of distinct values."""
    size, rows, regular = jnp.sum(table.present), jnp.sum(table.repeats), is_regular(table)
    tied, (blocks, error) = _from_ties(table), _from_blocks(table, heaps, regular)
    # On a lattice, ties also come by chance, so the dispersion must be significant.
    chance = regular * 6 * jnp.sqrt(jnp.sum(table.repeats**2)) / rows
    tied = jnp.where(tied > jnp.maximum(_LEAST, 1 + chance), tied, 1)
    agreed = (tied <= jnp.where(regular, 3, 5) * blocks) & (~regular | (blocks > 1 + error))
    found = jnp.where(agreed, tied, jnp.where(blocks > 1 + 3 * error, blocks, 1))
    worth = jnp.maximum(jnp.minimum(size, _TRUSTED), jnp.minimum(size, _PARTLY_TRUSTED) / 3)
    found = jnp.minimum(found, rows / worth)
    # Few values have too few differences to tell structure from noise.
    return jnp.where(size >= jnp.where(regular, 20, 4), jnp.maximum(found, 1), 1)
