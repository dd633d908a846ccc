"""The paper's measure of error."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._boundary import kernel, own_rules, to_host
from ._intake import array_module, as_floats, cast
from ._result import Estimate
from ._tree import is_traced


def _on_grid(density: Any, reference: Estimate) -> Any:
    if density is reference:
        return reference.density
    if not (isinstance(density, Estimate) or callable(density)):
        return cast(as_floats("density", density))
    if reference.batch_shape:
        raise ValueError("A batch compares with arrays on its grid only. Use `jax.vmap` for more.")
    centers = reference.grid.centers
    points = centers[0]
    if len(centers) > 1:
        points = (_mesh if isinstance(points, np.ndarray) else _mesh_on_device)(centers)
    if isinstance(density, Estimate):
        return density.pdf(points)
    return cast(as_floats("density", density(points)))


def _mesh(centers: Any) -> Any:
    module = array_module(centers)
    return module.stack(module.meshgrid(*centers, indexing="ij"), axis=-1)


_mesh_on_device = kernel()(_mesh)


def _unit_root(mass: Array, axes: tuple[int, ...] | None) -> Array:
    mass = mass / jnp.sum(mass, axes, keepdims=True)
    return _root(mass)


def _root(x: Array) -> Array:
    """With a zero derivative at 0, in place of an infinite one."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@own_rules
def geodesic_distance(first: Any, second: Any) -> Float[Array, "*batch"]:
    """D_geo = 2 arccos ∫ √(Q₁ Q₂): 0 for equal densities, and π for disjoint ones.

    Two arrays are densities on one even grid, and need no normalising. With an `Estimate`, the
    integral runs over its grid, and the other may be an estimate, an array on that grid, or a
    function of points. Arrays and functions are normalised over the box.
    """
    if isinstance(second, Estimate) and not isinstance(first, Estimate):
        first, second = second, first
    axes = None
    if isinstance(first, Estimate):
        volumes, axes = first.grid.volumes, tuple(range(-first.grid.ndim, 0))
        p, q = first.density, _on_grid(second, first)
    else:
        p, q = (cast(as_floats("density", x)) for x in (first, second))
        volumes = np.float32(1)
    if p.shape != q.shape and (axes is None or q.shape != p.shape[axes[0] :]):
        raise ValueError(f"The densities must be on one grid; got shapes {p.shape} and {q.shape}.")
    return _angle(
        p, q, volumes, _spills(second, first) if isinstance(second, Estimate) else None, axes
    )


@kernel("axes")
def _angle(p: Array, q: Array, volumes: Any, spills: Any, axes: tuple[int, ...] | None) -> Array:
    p, q = p * volumes, q * volumes
    outside = 0 if spills is None else jnp.maximum(1 - jnp.sum(q, axes), 0) * spills
    # The chord between the unit vectors keeps its precision where the arccos would lose it.
    chord = jnp.sum((_unit_root(p, axes) - _unit_root(q, axes)) ** 2, axes)
    chord = chord + (2 - chord) * (1 - _root(1 - jnp.asarray(outside)))
    return jnp.where(outside >= 1, jnp.pi, 4 * jnp.arcsin(_root(chord) / 2))


def _spills(inner: Estimate, outer: Estimate) -> Any:
    """Whether one estimate's box reaches beyond another's."""
    a, b = (x if is_traced(x) else to_host(x) for x in (inner.grid.bounds, outer.grid.bounds))
    return ((a[..., 0] < b[..., 0]) | (a[..., 1] > b[..., 1])).any(axis=-1)
