"""Rows beyond the bounds, kept as a level floor under the density.

Within half a cell of its bound, a row is mirrored there and fades out, so that nothing jumps as it
crosses. What fades is spread evenly over the box. The evidence is charged for the distance d, by a
tail that falls a little faster than 1/d and holds as much mass as the half cell.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._columns import Counted, Findings, Histogram, Layout, tail_cost
from .._intake import array_module, cast
from .._jax import is_traced
from .._runtime import compiled

_INWARD = np.array([1, -1])
# If fewer rows than this are inside, those outside make them up, at places that are spread evenly
# by the multiples of these roots.
_FEWEST, _STRIDES = 4.0, np.sqrt([2, 3, 5])


def folded(points: Any, factors: tuple, bounds: Any, layout: Layout) -> tuple[Any, tuple, Any]:
    """The rows, all inside the bounds, their factors, and what `with_kept` is to add, if any."""
    xp, (weights, repeats) = array_module(points, factors, bounds), factors
    mass = xp.all(xp.isfinite(points), axis=1).astype(points.dtype)
    for factor in (f for f in factors if f is not None):
        mass = mass * xp.where((factor > 0) & (factor < np.inf), factor, 0)
    used, shares = mass[:, None] > 0, mass / xp.where(xp.any(mass > 0), xp.sum(mass), 1)
    stated = xp.isfinite(bounds) & ~np.array(layout.periodic)[:, None]
    ends = xp.where(stated, bounds, 0)
    depth = _INWARD * (xp.where(used, points, 0)[..., None] - ends)
    beyond = used[..., None] & stated & (depth < 0)
    if not is_traced(beyond) and not beyond.any():
        return points, factors, None
    # With one end only, the box is about twice the rows' mean distance from it.
    length = 2 * xp.sum(shares[:, None, None] * xp.abs(depth), axis=0)
    length = xp.where(xp.all(stated, axis=1, keepdims=True), xp.diff(ends), length)
    half = xp.where(length > 0, length, 1) / (2 * np.array(layout.shape)[:, None])
    distance = xp.where(beyond, -depth, 0)
    charge = -xp.sum(shares[:, None, None] * tail_cost(xp.log1p(distance / half), xp))

    near = xp.prod(xp.maximum(1 - distance / half, 0), axis=(1, 2))
    lacking = xp.maximum(_FEWEST - xp.sum(near * used[:, 0]), 0) / xp.maximum(xp.sum(used), 1)
    left = xp.minimum(near + lacking, 1)
    even = (np.arange(1, len(points) + 1)[:, None] * _STRIDES[: len(layout.shape)] % 1)[..., None]
    inside = ends + _INWARD * xp.where(distance < half, distance, even * length)
    points = xp.where(xp.any(beyond, -1), xp.sum(xp.where(beyond, inside, 0), axis=-1), points)
    factors = weights, left if repeats is None else left * repeats
    return points, factors, xp.stack([1 / xp.maximum(xp.sum(shares * left), 1e-30), charge])


@compiled()
def _floored(histogram: Histogram, findings: Findings, added: Float[Array, "2"]) -> tuple:
    growth, charge = added
    atoms, size = findings.atoms, findings.size * growth
    if atoms is not None:
        # A discrete column has no density to lie under.
        shrunk = jnp.where(atoms.rest > 0, 1 / growth, 1)
        atoms = atoms._replace(masses=atoms.masses * shrunk, rest=1 + (atoms.rest - 1) * shrunk)
    floor = (size - findings.size) / histogram.counts.size
    framed = None if histogram.framed is None else histogram.framed + floor
    findings = findings._replace(size=size, atoms=atoms, charge=findings.charge + size * charge)
    return histogram._replace(counts=histogram.counts + floor, framed=framed), findings


def with_kept(counted: Counted, added: Any) -> Counted:
    """`added` holds all the mass over that which was counted, and the charge for each sample."""
    return *_floored(*counted[:2], cast(added)), *counted[2:]  # pyright: ignore
