"""Positions in the cells of an axis, and masses moved from one set of cells to another."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._columns import Axis, along
from ..._jax import clip, pick, rounded_once
from .protocol import NOWHERE


def is_in(axis: Axis, x: Array) -> Bool[Array, "*shape"]:
    inside = (x >= axis.low) & (x <= axis.high)
    return inside | axis.wraps if axis.periodic else inside


def held(axis: Axis, x: Array) -> tuple[Array, Bool[Array, "*shape"]]:
    """x, wrapped, and whether it is in the box. Outside, the lower bound."""
    finite = jnp.isfinite(x)
    x = axis.wrap(jnp.where(finite, x, axis.low))
    inside = finite & is_in(axis, x)
    return jnp.where(inside, x, axis.low), inside


@jax.jit
def within(axis: Axis, x: Array) -> Array:
    """The position of a finite x in cells. Outside the box, that of the nearer end."""
    return clip(axis.to_cells(clip(x, axis.low, axis.high)), 0, axis.size)


def same_cells(first: Axis, second: Axis) -> Bool[Array, ""]:
    return (first.low == second.low) & (first.high == second.high)


def cell_of(axis: Axis, x: Array) -> tuple[Int[Array, "*shape"], Float[Array, "*shape"]]:
    """Also ln of its width."""
    cell = jnp.minimum(within(axis, x), axis.size - 1).astype(jnp.int32)
    return cell, jnp.log(pick(jnp.diff(axis.cuts), cell))


def log_of(mass: Array) -> Array:
    return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), NOWHERE)


def edges_of(axis: Axis, other: Axis) -> Float[Array, " edges"]:
    """In the cells of the `other`."""
    return within(other, axis.cuts)


def moved(masses: Array, axis: int, edges: Array) -> Array:
    """The mass between `edges`, which are counted in entries along an axis."""
    size = masses.shape[axis]
    edges = rounded_once(clip(edges, 0, size))
    entry = jnp.minimum(edges.astype(jnp.int32), size - 1)
    below, own, above = (
        jnp.take_along_axis(x, entry, axis, mode="clip")
        for x in (jnp.cumsum(masses, axis), masses, jax.lax.cumsum(masses, axis, reverse=True))
    )
    below, above = below - (entry + 1 - edges) * own, above - (edges - entry) * own
    # Each tail is summed from its own end, or rounding would drown it.
    nearer = jax.lax.slice_in_dim(below < above, 1, None, axis=axis)
    return jnp.maximum(
        jnp.where(nearer, jnp.diff(below, axis=axis), -jnp.diff(above, axis=axis)), 0
    )


def onto(masses: Array, a: int, own: Axis, other: Axis) -> Array:
    """From their `own` cells along axis `a` to the `other`'s, as if each were level."""
    between = moved(masses, a, along(edges_of(other, own), a, masses.ndim)[(None,) * a])
    return jnp.where(same_cells(own, other), masses, between) if own.size == other.size else between
