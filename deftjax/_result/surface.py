"""What plots draw of a 2D or 3D estimate: its marginals, as finely as it knows them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._columns import aligned, along
from .._observed import pixels_of
from .._runtime import compiled
from .components import Framed
from .distribution import Distribution

_POINTS = 384


@compiled("pair", effort="low")
def surface(
    d: Distribution,
    pair: tuple[int, int],
    shares: Float[Array, " levels"],
    origin: Float[Array, "2"],
    widths: Float[Array, "2"],
) -> tuple[list[Array], Array, Array]:
    """For two axes in ascending order: a mesh, the log density, and the levels for `shares`.

    The density is per unit of the picture. Along an axis with a finite width, that unit spans
    hypot(x, width) of x.
    """

    def log_stretch(x: list[Array]) -> Array:
        spans = (jnp.hypot(x[a] + origin[a], widths[a]) + 1e-30 for a in range(2))
        first, second = (jnp.where(jnp.isinf(w), 0, jnp.log(s)) for w, s in zip(widths, spans))
        return first + second

    whole = d._replace(frame=d.frame or aligned(d.grid.axes)).blend
    part = whole if d.grid.ndim == 2 else whole.project(pair)
    field = part.parts[0].component
    assert isinstance(field, Framed)
    steps = jnp.linspace(0, 1, _POINTS, dtype=d.log_mass.dtype)
    u = [along(steps * axis.size, a, 2) for a, axis in enumerate(field.frame.outer)]
    x = jnp.broadcast_arrays(*field.chart.at_cells(u).x)
    return x, part.log_density(x) + log_stretch(x), part.levels(shares, log_stretch)


@compiled()
def support_pixels(d: Distribution) -> tuple[list[Array], Array]:
    """The edges of a 2D support's pixels along each axis, and which pixels are inside."""
    assert d.outline is not None
    inside = pixels_of(d.outline, d.grid.shape)
    steps = (jnp.linspace(0, a.size, n + 1) for a, n in zip(d.grid.axes, inside.shape))
    return [axis.from_cells(u) for axis, u in zip(d.grid.axes, steps)], inside
