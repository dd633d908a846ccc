"""One member's coefficients under a Gaussian prior: their mode, and Laplace's approximation there.

They are in units of the prior's root, so that H is the identity plus the data's part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, in_float32, product
from ..core._solvers import steady_cholesky
from ..core._theory import find_mode
from .modes import Basis, Square, Vector, log_room

Cells = Float[Array, " cells"]

# The step from a decrement below these is the last, in float32 and in float64.
_ROUGH, _FINE = 0.1, 1e-10
# A member that is unlike the others tries so many smoothnesses of its own.
_LEVELS = 6


class Member(NamedTuple):
    """ln Q is `centre + table @ z`, up to a constant, and z is standard normal beforehand."""

    counts: Cells
    centre: Cells
    table: Float[Array, "cells modes"]

    @property
    def num_samples(self) -> Scalar:
        return jnp.sum(self.counts)

    def log_mass(self, z: Vector) -> Cells:
        return jax.nn.log_softmax(self.centre + product(self.table, z))

    def slope(self, z: Vector) -> Vector:
        """Of the log posterior."""
        expected = self.num_samples * jnp.exp(self.log_mass(z))
        return product(self.counts - expected, self.table) - z

    def factor(self, z: Vector) -> Square:
        """Of H."""
        root = jnp.exp(self.log_mass(z) / 2)
        centred = root[:, None] * (self.table - product(root * root, self.table))
        return steady_cholesky(self.num_samples * product(centred.T, centred))

    def gain(self, z: Vector, log_mass: Cells, step: Vector, change: Cells) -> Scalar:
        """Of the log posterior, where `change` is `table @ step`. The form suits float32."""
        change -= jnp.sum(jnp.exp(log_mass) * change)
        rise = jax.nn.logsumexp(log_mass + change) - jax.nn.logsumexp(log_mass)
        return jnp.sum(self.counts * (change - rise)) - jnp.sum(step * (z + step / 2))

    def gains(self, z: Vector, step: Vector, shares: Float[Array, " k"]) -> Float[Array, " k"]:
        log_mass, change = self.log_mass(z), product(self.table, step)
        return jax.vmap(lambda s: self.gain(z, log_mass, s * step, s * change))(shares)


def posed(counts: Cells, basis: Basis, mean: Vector, root: Square) -> Member:
    table = basis.table
    return Member(counts, log_room(basis) + product(table, mean), product(table, root))


class Laplace(NamedTuple):
    z: Vector
    lower: Square  # the factor of H
    log_evidence: Scalar  # of the cells that the rows fell in
    converged: Bool[Array, ""]


def settle(member: Member, start: Vector, weight: Any = 1) -> Laplace:
    """A fit that has a small `weight` in the answer may be rough."""
    tolerance = jnp.asarray(_ROUGH if in_float32(start) else _FINE, start.dtype) / (weight + 1e-9)
    z, lower, decrement = find_mode(member, start, tolerance)
    height = jnp.sum(member.counts * member.log_mass(z)) - jnp.sum(z * z) / 2
    return Laplace(
        z, lower, height - jnp.sum(jnp.log(jnp.diagonal(lower))), decrement < tolerance + 1
    )


class Alone(NamedTuple):
    """A member's fit if it is unlike all others."""

    coefficients: Vector
    level: Scalar  # for `Basis.alone`
    log_evidence: Scalar


def fit_alone(counts: Cells, basis: Basis) -> Alone:
    """Averaged over the levels by their evidence."""
    (basis, charge), normal = basis.own(counts), jnp.asarray(basis.normal, counts.dtype)

    def rung(start: Vector, level: Scalar) -> tuple[Vector, Alone]:
        widths = basis.alone(level)
        found = settle(posed(counts, basis, normal, jnp.diag(widths)), start / widths)
        return widths * found.z, Alone(normal + widths * found.z, level, found.log_evidence)

    each = lax.scan(rung, 0 * normal, jnp.arange(_LEVELS, dtype=counts.dtype))[1]
    weights = jax.nn.softmax(each.log_evidence)
    evidence = jax.nn.logsumexp(each.log_evidence) - np.log(_LEVELS).item() - charge
    return Alone(product(weights, each.coefficients), jnp.sum(weights * each.level), evidence)
