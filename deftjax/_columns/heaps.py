"""Heaps: rows whose cell in a layer is wider than the lattice's, and their way to the grid.

Within its cell, a heap is spread along a parabola that keeps its mass and meets its neighbours'.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, clip, highest, pick, zeros_unless
from .layers import Layers
from .ranks import best, shifted, true_first

# Gaps in a lattice are a coarser step if their empty points would have held this many rows.
_MISSED = 6


class Heaps(NamedTuple):
    """Values in ascending order, and each layer's cells too. Unused slots have no share."""

    values: Float[Array, " heaps"]
    moved: Float[Array, " heaps"]  # the share of each one's rows that is spread
    blur: Float[Array, " heaps"]  # the widest cell, by the root of its share
    owner: Int[Array, "layers heaps"]
    share: Float[Array, "layers heaps"]  # of the owner's moved rows
    start: Float[Array, "layers heaps"]
    end: Float[Array, "layers heaps"]
    slack: Scalar  # of `distinct`


def find_heaps(
    layers: Layers, step: Scalar, regular: Bool[Array, ""], edges: bool, size: int, slack: Scalar
) -> Heaps:
    """The `size` largest. The first layer has none unless the values are `regular`."""
    parts, rows, width = layers.parts, layers.levels[-1], jnp.sum(layers.reach, axis=1)
    upper = np.arange(len(parts))[:, None] > 0
    wide = (width > 1.5 * step) & (upper | ((width - step) * rows >= _MISSED * step))
    outer = best(jnp.where(rows > 0, layers.values * np.array([[-1], [1]], rows.dtype), -jnp.inf))
    if edges:
        # A lattice's own curve would move much of a full first or last point to the next.
        wide |= (
            (jnp.max(pick(rows, outer)) > 0.1 * jnp.sum(rows)) & (width > 0) & jnp.isfinite(step)
        )
    wide &= upper | regular & (jnp.minimum(rows, layers.smooth) >= 2)
    parts = jnp.where(wide, parts, 0)
    # A habit moves no row beyond the others.
    beyond = jnp.where(upper, step / 2, jnp.inf)
    low, high = pick(layers.values, outer)
    limits = low - beyond, high + beyond
    found = zeros_unless(jnp.any(parts > 0), partial(_largest, size), layers, parts, *limits)
    return Heaps._make((*found, slack))


def _largest(size: int, layers: Layers, parts: Array, low: Array, high: Array) -> tuple[Array, ...]:
    values, rows, (left, right) = layers.values, layers.levels[-1], layers.reach.swapaxes(0, 1)
    start, end = jnp.maximum(values - left, low), jnp.minimum(values + right, high)
    moved, blur = jnp.sum(parts, axis=0), jnp.max(jnp.sqrt(parts / rows) * (left + right), axis=0)

    chosen = highest(moved, min(size, moved.size))
    values = jnp.where(moved > 0, values, jnp.inf)
    chosen = pick(chosen, highest(-pick(values, chosen), chosen.size))
    shares = jnp.where(moved > 0, moved / rows, 0), jnp.where(moved > 0, blur, 0)
    # In each layer, the cells come first and the unused slots after them.
    order = true_first(pick(parts, chosen, 1) > 0)
    places = pick(chosen, order) + moved.size * np.arange(len(parts), dtype=np.int32)[:, None]
    cells = (parts / moved, 0), (start, jnp.inf), (end, jnp.inf)
    cells = (pick(jnp.where(parts > 0, x, unused).ravel(), places) for x, unused in cells)
    return *(pick(x, chosen) for x in (values, *shares)), order, *cells


def _ends(mass: Array, start: Array, end: Array) -> Float[Array, "2 layers heaps"]:
    """The density at either end of each cell over its mean, by Colella and Woodward's rule."""
    width = (end - start) / jnp.min(jnp.where(mass > 0, end - start, jnp.inf))
    density = jnp.where(mass > 0, mass / width, 0)
    following = shifted(density, 1)
    after = (jnp.abs(shifted(start, 1) - end) < 0.02 * (end - start)) & (density * following > 0)
    before = shifted(after, -1)
    # The change over half a cell, by the neighbour on each side or else by the other.
    change = jnp.where(after, (following - density) / (width + shifted(width, 1)), 0)
    right = jnp.where(after, change, shifted(change, -1)) * width
    left = jnp.where(before, shifted(change, -1), change) * width
    steepest = jnp.where(left * right > 0, 4 * jnp.minimum(abs(left), abs(right)), 0)
    slope = jnp.clip(left + right, -steepest, steepest)
    joint = density + right + after * (slope - shifted(slope, 1)) / 6
    joint = jnp.minimum(joint, 3 * jnp.where(after, jnp.minimum(density, following), density))
    ends = jnp.stack([jnp.where(before, shifted(joint, -1), density - left), joint])
    rise = jnp.clip(ends / (density + 1e-37), 0, 3) - 1
    # Neither end may be twice as far from the mean as the other, or the parabola would turn.
    return 1 + jnp.where(rise * rise[::-1] < -2 * rise[::-1] ** 2, -2 * rise[::-1], rise)


def spread_heaps(cuts: Array, heaps: Heaps, counts: Float[Array, "*other heaps"]) -> Array:
    """Move counts from the heaps to the cells between the `cuts`."""
    cuts = lax.stop_gradient(cuts)
    start, end = (jnp.clip(x, cuts[0], cuts[-1]) for x in (heaps.start, heaps.end))
    masses = pick(counts, heaps.owner, -1) * heaps.share
    whole = lax.stop_gradient(jnp.sum(masses, tuple(range(counts.ndim - 1))))
    first, last = _ends(whole * (end > start), start, end)

    edges = cuts[1:-1]
    cell = jnp.minimum(jnp.sum(end[:, None] <= edges[:, None], axis=2), end.shape[1] - 1)
    flat = cell + end.shape[1] * np.arange(len(end))[:, None]

    def at_edges(x: Float[Array, "*other layers heaps"]) -> Array:
        return pick(x.reshape(*x.shape[:-2], -1), flat, -1)

    start, end, first, last = map(at_edges, (start, end, first, last))
    f = jnp.clip((edges - start) / jnp.maximum(end - start, 1e-37), 0, 1)
    part = f * (f * (3 - 2 * f) + (1 - f) * (first * (1 - f) - last * f))
    # Differencing the whole heaps apart keeps empty stretches exactly empty.
    running = jnp.cumsum(masses, axis=-1)
    below = at_edges(shifted(running, -1))
    spread = jnp.diff(below, prepend=0, append=running[..., -1:])
    spread += jnp.diff(part * at_edges(masses), prepend=0, append=0)
    return clip(jnp.sum(spread, axis=-2), 0)
