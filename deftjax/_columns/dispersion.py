"""How many rows make one independent sample, where rows are repeated.

Counts that vary more than Poisson's would be taken for structure. Dividing them by their
dispersion, the variance over the mean, leaves the evidence and the error bars what the data hold.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._jax import Scalar, highest, pick, zeros_unless
from .ranks import Ranks, shifted
from .ties import are_even, gap, is_regular, noise

# A dispersion below this changes nothing that matters, and is taken for 1.
_LEAST = 1.2
# Values that chance may tie as well must be so many.
_FEWEST_ON_LATTICE = 28
# So many runs of four blocks are compared.
_RUNS = 512
# However uneven their counts, distinct values are worth a sample each up to this many, and a
# third of one up to this many.
_TRUSTED, _PARTLY_TRUSTED = 50, 1200


def _from_values(table: Ranks, regular: Bool[Array, ""]) -> Scalar:
    """From second differences of the counts on their lattice, empty points included.

    Off a lattice every value stands alone, and this is Kish's Σc² / Σc.
    """
    counts, after = table.repeats, gap(table.values, 1)
    size = table.size
    even = are_even(after, shifted(after, 1, jnp.inf), 1.15)
    even &= shifted(even, 1) & regular
    adjacent = even | shifted(even, -1) | shifted(even, -2)
    adjacent |= after < jnp.maximum(1.55 * jnp.min(after), 0.6 * noise(table.values))
    following = shifted(counts, 1)
    bend = 2 * counts - following * adjacent - shifted(counts * adjacent, -1)
    # The ends may be hard edges, which say nothing about noise.
    inner = jnp.isfinite(after + shifted(after, -1, jnp.inf))
    inner &= (shifted(inner, 1) | ~adjacent) & (shifted(inner, -1) | ~shifted(adjacent, -1))
    # Nor does a change of step.
    change = adjacent & shifted(adjacent, -1) & ~are_even(after, shifted(after, -1))
    inner &= ~(change | shifted(change, 1) | shifted(change, -1))
    beside = jnp.where(jnp.isfinite(after) & ~adjacent, counts**2 + following**2, 0)
    rows = jnp.sum(jnp.where(inner, counts, 0)) + (counts[0] + pick(counts, size - 1)) / 6
    return jnp.sum(jnp.where(inner, bend**2, 0) + beside) / (6 * rows)


def _from_blocks(table: Ranks, regular: Bool[Array, ""]) -> tuple[Scalar, Scalar]:
    """From third differences of the log density over blocks of values, and its relative error.

    This is noisier, but is not misled by a fine pattern of rounding.
    """
    size, run = table.size, np.arange(_RUNS)
    unit = jnp.maximum(lax.div(size, 200), 1)
    length = jnp.minimum((2 + run % 4) * unit, jnp.maximum(lax.div(size, 12), 1))
    last = lax.div((size - 2 - 4 * length) * run, _RUNS - 1) + length * np.arange(5)[:, None]
    # Edges halfway between random values would be smoother than those values are.
    part = jnp.where(regular, 0.5, 0.01)
    edges = (1 - part) * table.values + part * shifted(table.values, 1)
    width, counts = jnp.diff(pick(jnp.stack([edges, jnp.cumsum(table.repeats)]), last, 1), axis=1)
    middles = (jnp.cumsum(width, axis=0) - width / 2) / jnp.sum(width, axis=0)
    weights = 1 / jnp.prod(middles[:, None] - middles + np.eye(4, dtype=width.dtype)[..., None], 1)
    squares = jnp.sum(weights * jnp.log(counts / width), 0) ** 2 / jnp.sum(weights**2 / counts, 0)
    # The median of χ² with one degree of freedom is 0.455.
    median = pick(squares, highest(jnp.where(squares >= 0, squares, jnp.inf), _RUNS // 2)[-1])
    return median / 0.455, 2.2 * jnp.sqrt(length[1] / size)


def at_most(table: Ranks) -> Scalar:
    """What the counts allow, with room to spare. Heaps and uneven levels can only raise it."""
    error = 2 * jnp.sqrt(jnp.sum(table.repeats**2)) / table.rows
    return _from_values(table, is_regular(table)) * (1.4 + 2 * error)


def of_ties(table: Ranks, values: Scalar, thinning: Scalar) -> Scalar:
    """The dispersion of a `table` that has one row in `thinning`, and had so many `values`."""
    rows, regular = table.rows, is_regular(table)
    tied = _from_values(table, regular)
    # On a lattice, ties also come by chance, so the dispersion must be significant.
    chance = (regular | (thinning > 1)) * 6 * jnp.sqrt(jnp.sum(table.repeats**2)) / rows
    told = tied > 1 + jnp.maximum((_LEAST - 1) / thinning, chance)
    # Few values have too few differences to tell structure from noise.
    told &= table.size >= jnp.where(regular, _FEWEST_ON_LATTICE, 4)
    blocks, error = zeros_unless(told, _from_blocks, table, regular)
    agreed = (tied <= jnp.where(regular, 3, 5) * blocks) & (~regular | (blocks > 1 + error))
    found = jnp.where(agreed, tied, jnp.where(blocks > 1 + 3 * error, blocks / (1 + error), 1))
    worth = jnp.maximum(jnp.minimum(values, _TRUSTED), jnp.minimum(values, _PARTLY_TRUSTED) / 3)
    return jnp.where(told, jnp.maximum(jnp.minimum(found, rows / worth), 1), 1)
