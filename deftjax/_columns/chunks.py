"""Counts that add up over chunks of data, in a box that is given.

Rounded samples stay on their lattice until the end, as spreading them is not linear.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import zeros_unless
from .._runtime import compiled
from .binning import ValueSlots, bin_points, spread_tally, tally
from .grid import Axis
from .histogram import even_grid
from .layout import Layout
from .outside import outside_of
from .rounding import capacity, place
from .screening import Samples, screen


def _lattices(
    axes: tuple[Axis, ...], steps: Float[Array, " dim"], anchor: Float[Array, " dim"]
) -> list[ValueSlots]:
    return [
        ValueSlots(place(axis, steps[a], anchor[a], capacity(axis, len(axes))))
        for a, axis in enumerate(axes)
    ]


@compiled("layout", "rounded")
def count_chunk(
    samples: Samples, anchor: Float[Array, " dim"], layout: Layout, rounded: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """Counts, the lattice's anchor (NaN until a sample is kept), dropped rows, and bad repeats.

    Last, the `lost` and the `log_density` of the rows that are `Outside`.
    """
    data = screen(samples, layout)
    axes = even_grid(samples.bounds, samples.origin, layout).axes
    points = jnp.where(data.kept[:, None], data.points, samples.bounds[:, 0])
    anchor = jnp.where(
        jnp.isnan(anchor) & jnp.any(data.kept), points[jnp.argmax(data.kept)], anchor
    )
    if rounded:
        lattices = _lattices(axes, samples.rounding, jnp.nan_to_num(anchor))
        counts = tally(axes, points, data.mass, lattices)
    else:
        counts = bin_points(axes, points, data.mass, layout.binning)
    outside = zeros_unless(data.num_dropped > 0, partial(outside_of, layout=layout), samples, axes)
    return counts, anchor, data.num_dropped, data.bad_weights, jnp.stack(outside[1:3])


@compiled("layout")
def spread_chunks(
    total: Float[Array, "*slots"],
    box: Float[Array, "dim 2"],
    steps: Float[Array, " dim"],
    anchor: Float[Array, " dim"],
    layout: Layout,
) -> Float[Array, "*grid"]:
    """The histogram, from a sum of rounded chunks."""
    axes = even_grid(box, jnp.zeros_like(box.T), layout).axes
    return spread_tally(axes, total, _lattices(axes, steps, jnp.nan_to_num(anchor)))
