"""What plots draw of a 2D or 3D estimate: its marginals, as finely as it knows them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._boundary import always, kernel
from .._counting import along
from .._indirect import pixels_of
from .blend import Blend
from .distribution import Distribution

_POINTS = 384


def _mesh(part: Blend) -> tuple[list[Array], Array]:
    """Points that follow the frame, and the log density at them."""
    frame, dim = part.field.frame, part.field.dim
    steps = jnp.linspace(0, 1, _POINTS, dtype=frame.middle.dtype)
    u = [along(steps * axis.size, a, dim) for a, axis in enumerate(frame.outer)]
    x = jnp.broadcast_arrays(*part.field.chart.at_cells(u).x)
    return x, part.log_density(x)


@kernel("pair", host=always)
def surface(
    d: Distribution, pair: tuple[int, int], shares: Float[Array, " levels"]
) -> tuple[list[Array], Array, Array]:
    """For two axes in ascending order: a mesh, the log density, and the levels for `shares`."""
    part = d.blend.project(pair)
    return *_mesh(part), part.levels(shares)


@kernel(host=always)
def outlines(d: Distribution) -> list[tuple[Array, Array]]:
    """For each axis, points and the marginal density at them."""
    whole = d.blend
    meshes = (_mesh(whole.project([a])) for a in range(d.grid.ndim))
    return [(x, jnp.exp(log_density)) for (x,), log_density in meshes]


@kernel(host=always)
def support_pixels(d: Distribution) -> tuple[list[Array], Array]:
    """The edges of a 2D support's pixels along each axis, and which pixels are inside."""
    assert d.outline is not None
    inside = pixels_of(d.outline, d.grid.shape)
    steps = (jnp.linspace(0, a.size, n + 1) for a, n in zip(d.grid.axes, inside.shape))
    return [axis.from_cells(u) for axis, u in zip(d.grid.axes, steps)], inside
