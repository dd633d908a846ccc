"""Data rounded more coarsely in places than their lattice, as to significant digits.

There, each heap of tied values is levelled out halfway to its neighbours.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._tree import Scalar, if_needed
from .grid import Axis
from .ranks import Ranks

Edges = Float[Array, " edges"]


def _spans(edges: Edges, axis: Axis, ranks: Ranks, step: Scalar) -> tuple[Edges, Edges]:
    """For each cell edge, the ends of the wide heap that covers it, in cells; else the edge."""
    x, size = ranks.values, ranks.values.size
    label = jnp.cumsum(jnp.diff(x, prepend=x[0]) > step / 4)
    label = jnp.where(jnp.isfinite(x), label, size)
    values = jnp.full(size, jnp.inf, x.dtype).at[label].min(x, mode="drop")
    heaps = jnp.zeros_like(x).at[label].add(ranks.repeats, mode="drop")

    nearest = jnp.searchsorted(values[:-1] / 2 + values[1:] / 2, axis.from_cells(edges))
    around = values[jnp.clip(nearest + jnp.arange(-2, 3)[:, None], 0, size - 1)]
    gaps = jnp.nan_to_num(jnp.diff(around, axis=0), posinf=0)
    # One wide gap is the space between two clusters. Two of the nearest four are a coarser step,
    # within reason: the gaps between stray codes such as 999 are none.
    lower, upper = ranks.quantiles([0.25, 0.75])
    local = jnp.minimum(jnp.sort(gaps, axis=0)[2], 2 * (upper - lower))
    below, above = (jnp.where(gap > 0, jnp.minimum(gap, local), local) / 2 for gap in gaps[1:3])
    start, end = (
        axis.to_cells(jnp.clip(around[2] + reach, axis.low, axis.high)) for reach in (-below, above)
    )
    # Gaps of two or three steps are more often left by chance on the lattice itself.
    covered = (heaps[nearest] >= 2) & (local > 3.5 * step) & (step > 0)
    covered &= (start < edges) & (edges < end)
    return jnp.where(covered, start, edges), jnp.where(covered, end, edges)


def level(
    counts: Float[Array, "*grid"], a: int, axis: Axis, ranks: Ranks, step: Scalar
) -> Float[Array, "*grid"]:
    """Level the wide heaps along axis `a`, by straightening the running count across each."""
    edges, fixed = (
        jnp.arange(axis.size + 1, dtype=counts.dtype),
        lax.stop_gradient((axis, ranks, step)),
    )
    start, end = if_needed(step > 0, lambda: _spans(edges, *fixed), lambda: (edges, edges))
    counts = jnp.moveaxis(counts, a, -1)
    before = jnp.cumsum(counts, axis=-1) - counts

    def running(u: Edges) -> Array:
        cell = jnp.clip(u, 0, axis.size - 1).astype(jnp.int32)
        return before[..., cell] + (u - cell) * counts[..., cell]

    covered = end > start
    share = (edges - start) / jnp.where(covered, end - start, 1)
    chord = running(start) + share * (running(end) - running(start))
    levelled = counts + jnp.diff(jnp.where(covered, chord - running(edges), 0))
    return jnp.moveaxis(jnp.where(levelled < 0, 0, levelled), -1, a)
