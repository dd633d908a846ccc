"""One member's coefficients under a Gaussian prior: their mode, and Laplace's approximation there.

They are in units of the prior's root, so that H is the identity plus the data's part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, in_float32, product, with_default_checks
from ..core._solvers import solve_factored, steady_cholesky
from .modes import Basis, Square, Vector, log_room

Cells = Float[Array, " cells"]

_MAX_STEPS = 40
# The step from a decrement below these is the last, in float32 and in float64.
_ROUGH, _FINE = 0.1, 1e-10
# The shares of Newton's step that are tried.
_SHARES = np.array([1, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-4])
# A member that is unlike the others tries so many smoothnesses of its own.
_LEVELS = 6


class Member(NamedTuple):
    """ln Q is `centre + table @ z`, up to a constant, and z is standard normal beforehand."""

    counts: Cells
    centre: Cells
    table: Float[Array, "cells modes"]

    def log_mass(self, z: Vector) -> Cells:
        return jax.nn.log_softmax(self.centre + product(self.table, z))

    def slope(self, z: Vector) -> Vector:
        """Of the log posterior."""
        expected = jnp.sum(self.counts) * jnp.exp(self.log_mass(z))
        return product(self.counts - expected, self.table) - z

    def factor(self, z: Vector) -> Square:
        """Of H."""
        root = jnp.exp(self.log_mass(z) / 2)
        centred = root[:, None] * (self.table - product(root * root, self.table))
        return steady_cholesky(jnp.sum(self.counts) * product(centred.T, centred))

    def gain(self, z: Vector, log_mass: Cells, step: Vector, change: Cells) -> Scalar:
        """Of the log posterior, where `change` is `table @ step`. The form suits float32."""
        change -= jnp.sum(jnp.exp(log_mass) * change)
        rise = jax.nn.logsumexp(log_mass + change) - jax.nn.logsumexp(log_mass)
        return jnp.sum(self.counts * (change - rise)) - jnp.sum(step * (z + step / 2))


def posed(counts: Cells, basis: Basis, mean: Vector, root: Square) -> Member:
    table = basis.table
    return Member(counts, log_room(basis) + product(table, mean), product(table, root))


@jax.custom_jvp
def _climb(member: Member, start: Vector, tolerance: Scalar) -> tuple[Vector, Square, Scalar]:
    """The mode; and the factor of H and Newton's decrement, before the last step."""
    noise = 10 * jnp.finfo(start.dtype).eps * (1 + jnp.sum(member.counts))

    def step(state: tuple) -> tuple[Vector, Square, Scalar, Array]:
        z, slope, lower = state[0], member.slope(state[0]), member.factor(state[0])
        move, log_mass = solve_factored(lower, slope), member.log_mass(z)
        change, shares = product(member.table, move), jnp.asarray(_SHARES, z.dtype)
        gains = jax.vmap(lambda s: member.gain(z, log_mass, s * move, s * change))(shares)
        share = shares[jnp.argmax(gains + noise * (shares == 1))]
        return z + share * move, lower, jnp.sum(slope * move), state[3] + 1

    state = start, jnp.diag(start), jnp.asarray(jnp.inf, start.dtype), jnp.int32(0)
    return lax.while_loop(lambda s: (s[2] > tolerance) & (s[3] < _MAX_STEPS), step, state)[:3]


@_climb.defjvp
@with_default_checks
def _climb_jvp(primals: Any, tangents: Any) -> Any:
    member, (z, lower, decrement) = primals[0], _climb(*primals)
    push = jax.jvp(lambda moved: moved.slope(z), (member,), tangents[:1])[1]
    move = solve_factored(lower, push)
    turn = jax.jvp(Member.factor, (member, z), (tangents[0], move))[1]
    return (z, lower, decrement), (move, turn, 0 * decrement)


class Laplace(NamedTuple):
    z: Vector
    lower: Square  # the factor of H
    log_evidence: Scalar  # of the cells that the rows fell in
    converged: Bool[Array, ""]


def settle(member: Member, start: Vector, weight: Any = 1) -> Laplace:
    """A fit that has a small `weight` in the answer may be rough."""
    tolerance = jnp.asarray(_ROUGH if in_float32(start) else _FINE, start.dtype) / (weight + 1e-9)
    z, lower, decrement = _climb(member, start, tolerance)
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
