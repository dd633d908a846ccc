"""The paper's measure of error."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._columns import from_origin
from .._intake import array_module, as_floats, cast, fetched
from .._jax import with_default_checks
from .._result import Estimate, distribution_of, exp, matching_axes, quadrature
from .._runtime import compiled, keeps_precision


def _in_box(estimate: Estimate, points: Any) -> Array:
    return exp(estimate.logpdf(points, tails=False))


def _values(density: Any, points: Any, reference: Estimate) -> Any:
    """At points whose coordinates are in the order of the reference's axes."""
    if isinstance(density, Estimate):
        order = matching_axes(reference, density)
        if order == sorted(order):
            return _in_box(density, points)
        return _in_box(density, fetched(points)[..., order])
    return cast(as_floats("density", density(points)))


def _side_by_side(reference: Estimate, other: Any) -> tuple[Any, Any, Any, int]:
    """Both densities at the same points, the points' volumes, and how many axes they lie along."""
    grid, whole = reference.grid, distribution_of(reference)
    if other is reference:
        values = reference.density
    elif not (isinstance(other, Estimate) or callable(other)):
        values = cast(as_floats("density", other))
    elif reference.batch_shape:
        raise ValueError("A batch compares with arrays on its grid only. Use `jax.vmap` for more.")
    elif not whole.on_cells:
        points, volumes = quadrature(whole)
        points = from_origin(grid, points)
        return _in_box(reference, points), _values(other, points, reference), volumes, 1
    else:
        centers = grid.centers
        mesh = _mesh if isinstance(centers[0], np.ndarray) else _mesh_on_device
        points = centers[0] if grid.ndim == 1 else mesh(centers)
        values = _values(other, points, reference)
        if isinstance(other, Estimate):
            # In a steep cell, a curve's value at the centre is not the cell's `density`.
            return _in_box(reference, points), values, grid.volumes, grid.ndim
    return reference.density, values, grid.volumes, grid.ndim


def _mesh(centers: Any) -> Any:
    module = array_module(centers)
    return module.stack(module.meshgrid(*centers, indexing="ij"), axis=-1)


_mesh_on_device = compiled()(_mesh)


def _unit_root(mass: Array, axes: tuple[int, ...] | None) -> Array:
    mass = mass / jnp.sum(mass, axes, keepdims=True)
    return _root(mass)


def _root(x: Array) -> Array:
    """With a zero derivative at 0, in place of an infinite one."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@with_default_checks
@keeps_precision
def geodesic_distance(first: Any, second: Any) -> Float[Array, "*batch"]:
    """D_geo = 2 arccos ∫ √(Q₁ Q₂): 0 for equal densities, and π for disjoint ones.

    Two arrays are densities on one even grid, and need no normalising. With an `Estimate`, the
    integral runs over its box, and the other may be an estimate, an array on that grid, or a
    function of points. Arrays and functions are normalised over the box, and the axes of
    estimates are matched by name.
    """
    if isinstance(second, Estimate) and not isinstance(first, Estimate):
        first, second = second, first
    axes = None
    if isinstance(first, Estimate):
        p, q, volumes, rank = _side_by_side(first, second)
        axes = tuple(range(-rank, 0))
    else:
        p, q = (cast(as_floats("density", x)) for x in (first, second))
        volumes = np.float32(1)
    if p.shape != q.shape and (axes is None or q.shape != p.shape[axes[0] :]):
        raise ValueError(f"The densities must be on one grid; got shapes {p.shape} and {q.shape}.")
    return _angle(
        p, q, volumes, _spills(second, first) if isinstance(second, Estimate) else None, axes
    )


@compiled("axes")
def _angle(p: Array, q: Array, volumes: Any, spills: Any, axes: tuple[int, ...] | None) -> Array:
    p, q = p * volumes, q * volumes
    outside = 0 if spills is None else jnp.maximum(1 - jnp.sum(q, axes), 0) * spills
    # The chord between the unit vectors keeps its precision where the arccos would lose it.
    chord = jnp.sum((_unit_root(p, axes) - _unit_root(q, axes)) ** 2, axes)
    chord = chord + (2 - chord) * (1 - _root(1 - jnp.asarray(outside)))
    return jnp.where(outside >= 1, jnp.pi, 4 * jnp.arcsin(_root(chord) / 2))


def _spills(inner: Estimate, outer: Estimate) -> Any:
    """Whether one estimate's box reaches beyond another's."""
    a, b = fetched((inner.grid.bounds, outer.grid.bounds))
    b = b[..., matching_axes(outer, inner), :]
    return ((a[..., 0] < b[..., 0]) | (a[..., 1] > b[..., 1])).any(axis=-1)
