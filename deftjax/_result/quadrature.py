"""Points and volumes that integrate over the box, as finely as a frame and its clusters need."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._columns import Chart, aligned, along
from .._runtime import compiled
from .distribution import Distribution

# Points along each axis for the box beyond the frame. Unequal, so that no diagonal runs along them.
_BEYOND = {2: (127, 138), 3: (37, 40, 43)}


def _flat(x: list[Array], volumes: Array) -> Float[Array, "n dim+1"]:
    return jnp.stack(jnp.broadcast_arrays(*x, volumes), axis=-1).reshape(-1, len(x) + 1)


@compiled()
def quadrature(d: Distribution) -> tuple[Float[Array, "n dim"], Float[Array, " n"]]:
    """The frame's nodes, the clusters' where they are dense, and even points beyond."""
    field, clusters = d.framed, d.clusters and d.clusters.within(d.grid.axes)
    chart, x = field.chart, field.points.x
    counts = _BEYOND[field.dim]
    steps = [(jnp.arange(n, dtype=d.log_mass.dtype) + 0.5) / n for n in counts]
    even = Chart(aligned(d.shown.axes))
    points = even.at_cells([along(u * d.grid.shape[a], a, field.dim) for a, u in enumerate(steps)])
    beyond = sum((u < 0) | (u > n) for u, n in zip(chart.at_x(points.x).cells, d.grid.shape))
    sizes = jnp.exp(points.log_volume) * (d.log_mass.size / math.prod(counts))
    parts = [_flat(points.x, jnp.where(beyond, sizes, 0))]
    volumes = jnp.exp(field.points.log_volume) * field.coverage / field.parts**field.dim
    if clusters is not None:

        def log_even(x: list[Array]) -> Array:
            """The density that has the same mass in every cell of the frame."""
            return -chart.at_x(x).log_volume - jnp.log(1.0 * d.log_mass.size)

        volumes *= jax.nn.sigmoid(log_even(x) - clusters.log_density(x))
        own, mass = clusters.nodes()
        parts.append(
            _flat(own, mass / jnp.exp(jnp.logaddexp(log_even(own), clusters.log_density(own))))
        )
    table = jnp.concatenate([*parts, _flat(x, volumes)])
    return table[:, :-1], table[:, -1]
