"""Move masses from the cells of a frame to those of the grid, one axis at a time."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._columns import Chart, along
from .cells import moved

Masses = Float[Array, "*finer"]
Shape = tuple[int, ...]

# By dimension, the parts that cells are cut into beside an axis that leans. They are even, since
# cells may be wanted in halves.
_FINER = {2: 6, 3: 2}
# In 2D that axis itself is cut into at least so many, though not for a draw.
_FEWEST = 48


def _in_order(
    chart: Chart, shape: Shape, offsets: int, finer: int, first: int, masses: Masses
) -> Array:
    """From the last axis back. Its masses lie along straight lines, on which the others are fixed.

    A thin cloud crosses a cell between two such lines, so each is taken at several `offsets`. If
    the first axis leans, the others have `finer` cells until it has been moved.
    """
    shear, axis_maps, dim, dtype = chart.shear, chart.outer, masses.ndim, masses.dtype
    assert shear is not None
    order, v = np.roll(range(dim), -first).tolist(), {}
    parts = [length // axis_map.size for length, axis_map in zip(masses.shape, axis_maps)]
    for i, b in enumerate(order[:-1]):
        within = (np.arange(offsets) + 0.5) / offsets if b == first else np.array([0.5])
        u = (along(np.arange(masses.shape[b]), b, dim) + along(within, 0, dim + 1)) / parts[b]
        plain = axis_maps[b].at_cells(jnp.asarray(u, dtype))
        v[b], _ = chart.leaned(b, plain, shear.line(b, v, order[:i]))

    centres = {}
    for i, b in list(enumerate(order))[::-1]:
        steps = max(shape[b] // axis_maps[b].size, finer if i else 1)
        cuts = jnp.asarray(np.arange(axis_maps[b].size * steps + 1) / steps, dtype)
        edges = axis_maps[b].at_cells(cuts).base - shear.middle[b]
        centres[b] = along(edges[1:] + edges[:-1], b, dim) / 2
        cuts, edges = (along(x, b, dim) for x in (cuts, edges))
        edges = edges if i or finer == 1 else edges + shear.lean(b, centres)
        place, log_scale = shear.line(b, v, order[:i])
        unit, _ = shear.to_unit(b, (edges - place) * jnp.exp(-log_scale), log_scale)
        cuts = jnp.where(shear.sheared[b], unit * axis_maps[b].size, cuts) * parts[b]
        masses = jnp.mean(moved(masses[None], b + 1, cuts[(None,) * (dim + 1 - cuts.ndim)]), axis=0)
    return coarsened(masses, shape)


def coarsened(masses: Masses, shape: Shape) -> Array:
    split = [n for size, own in zip(shape, masses.shape) for n in (size, own // size)]
    return jnp.sum(masses.reshape(split), tuple(range(1, 2 * len(shape), 2)))


def on_the_grid(chart: Chart, masses: Masses, shape: Shape, roughly: bool) -> Float[Array, "*grid"]:
    """`masses` has the same whole number of entries in each cell, along every axis.

    The `shape` is the grid's, or has its cells halved along some axes.
    """
    assert chart.shear is not None
    dim, bends = masses.ndim, chart.shear.bends
    upright = functools.partial(_in_order, chart, shape, 4 if dim == 2 and not roughly else 2, 1)
    if bends is None:
        return upright(0, masses)
    # Only the first open axis leans. Offsets would blur what the finer cells keep apart.
    first = [axis_map.axis.periodic for axis_map in chart.outer].index(False)
    lines = -(-_FEWEST // chart.outer[first].size) if dim == 2 and not roughly else 1

    def leaning(masses: Masses) -> Array:
        split = masses if lines == 1 else jnp.repeat(masses / lines, lines, axis=first)
        return _in_order(chart, shape, 1, _FINER[dim], first, split)

    ways = [*(functools.partial(upright, a) for a in range(dim)), leaning]
    return lax.switch(jnp.where(chart.shear.sheared[bends.first], dim, bends.first), ways, masses)
