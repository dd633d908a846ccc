"""Where a distribution is highest."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import Axis
from .._jax import Scalar, product, triangular
from .components import Blend, Nodes
from .distribution import Distribution, discrete_parts

Point = Float[Array, " dim"]

_STEPS = 6
# The parts of Newton's step that are tried.
_LENGTHS = (1.0, 0.5, 0.1, 0.0)


def mode(d: Distribution) -> Float[Array, "*dim"]:
    """From the best node of the quadrature, by Newton's method in cells."""
    axes, dim = d.grid.axes, d.grid.ndim
    whole, sizes = d._replace(atoms=None).blend, jnp.array(d.grid.shape, d.log_mass.dtype)

    def held(u: Point) -> Point:
        return jnp.where(jnp.stack([axis.wraps for axis in axes]), u % sizes, jnp.clip(u, 0, sizes))

    def height(u: Point) -> Scalar:
        return whole.log_density([axis.from_cells(one) for axis, one in zip(axes, u)])

    def score(u: Point) -> Scalar:
        allowed = d.allows([axis.from_cells(one) for axis, one in zip(axes, u)], edges=False)
        return jnp.where(allowed, jnp.nan_to_num(height(u), nan=-jnp.inf), -jnp.inf)

    def newton(u: Point) -> tuple[Point, Point]:
        """Its step along the axes that no end holds, and half a cell uphill."""
        slope, along = jax.linearize(jax.grad(height), u)
        bend = lax.stop_gradient(-jax.vmap(along)(jnp.eye(dim, dtype=u.dtype)))
        free = (u > 0) & (u < sizes) & (jnp.diagonal(bend) > 1e-8)
        lower = triangular.cholesky(jnp.where(free & free[:, None], bend, jnp.eye(dim)))
        inverse = triangular.inverse(lower)
        step = jnp.sum(product(inverse.T, inverse) * (slope * free), axis=1)
        return step, jnp.sign(slope) / 2

    def climb(_: int, u: Point) -> Point:
        step, uphill = newton(u)
        steps = jnp.concatenate([jnp.array(_LENGTHS)[:, None] * step, jnp.diag(uphill)])
        tried = jax.vmap(held)(u + jnp.clip(jnp.nan_to_num(steps), -1, 1))
        return lax.stop_gradient(tried[jnp.argmax(jax.vmap(score)(tried))])

    u = jnp.stack([*map(Axis.to_cells, axes, _best_node(d, whole.nodes(heights=True)))])
    u = lax.fori_loop(0, _STEPS, climb, lax.stop_gradient(u))
    # A step of no length carries the derivative of the peak.
    step, _ = newton(u)
    u += step - lax.stop_gradient(step)
    x = jnp.stack([axis.from_cells(one) for axis, one in zip(axes, u)])
    if d.atoms is not None and dim > 1:
        nodes = Blend(*discrete_parts(d.atoms, axes)).nodes(heights=True)
        x = jnp.where(d.atoms.rest < 1, _best_node(d, nodes), x)
    elif d.atoms is not None:
        heaviest = jnp.argmax(d.atoms.masses)
        x = jnp.where(d.atoms.masses[heaviest] > 0, d.atoms.locations[heaviest], x)
    return x[0] if dim == 1 else x


def _best_node(d: Distribution, nodes: list[Nodes]) -> Point:
    def best(x: list[Array], mass: Array, log_density: Any) -> Array:
        *x, log_density = jnp.broadcast_arrays(*x, jnp.where(mass > 0, log_density, -jnp.inf))
        log_density = jnp.where(d.allows(x, edges=False), log_density, -jnp.inf)
        return jnp.stack([one.ravel()[jnp.argmax(log_density)] for one in (*x, log_density)])

    found = jnp.stack([best(*part[:3]) for part in nodes])
    return found[jnp.argmax(found[:, -1]), :-1]
