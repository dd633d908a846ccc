"""Derivatives by the implicit function theorem.

The searches run on constants. The functions here return their results unchanged, and attach the
derivative that the defining equation implies. Each rule is written with the function it defines,
so it can be differentiated again, and no step of a search is ever stored.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..._jax import Scalar, in_float32, own_rules
from .._solvers import Field, Solver
from .problem import Problem


def solve_tolerance(like: Array) -> float:
    """For a solve whose error no later iteration corrects."""
    return 1e-4 if in_float32(like) else 1e-8


def solve(solver: Solver, hessian: Field, rhs: Field) -> Field:
    """H⁻¹ rhs, differentiable in both by d(H⁻¹b) = H⁻¹(db − dH H⁻¹b). NaN if it fails."""
    solver = lax.stop_gradient(solver)
    factor = solver.factor(lax.stop_gradient(hessian))

    # One array, because JAX cannot transpose a solve whose right-hand side is partly constant.
    flat, unflatten = ravel_pytree(rhs)

    def apply(x: Array) -> Array:
        return ravel_pytree(hessian * unflatten(x))[0]

    @own_rules
    def inverse(_: Any, b: Array) -> Array:
        x, solved = solver.solve(factor, unflatten(b), solve_tolerance(b))
        return jnp.where(solved, ravel_pytree(x)[0], jnp.nan)

    return unflatten(lax.custom_linear_solve(apply, flat, inverse, symmetric=True))


@jax.custom_jvp
def best_field(problem: Problem, t: Scalar, field: Field) -> Field:
    """`field`, which must solve the field equation, as a function of the problem and t."""
    return field


# force(θ, φ) = 0 and ∂force/∂φ = −H, so dφ = H⁻¹ (∂force/∂θ) dθ.
@best_field.defjvp
@own_rules
def _best_field_jvp(primals: Any, tangents: Any) -> tuple[Field, Field]:
    problem, t, _ = primals
    field = best_field(*primals)
    _, push = jax.jvp(lambda p, t: p.force(p.hessian(t, field), field), (problem, t), tangents[:2])
    return field, solve(problem.solver, problem.hessian(t, field), push)


def slope(problem: Problem, t: Scalar, field: Field) -> Scalar:
    """d evidence / dt, as a function of the problem and t."""
    field = best_field(problem, t, field)
    velocity = solve(problem.solver, problem.hessian(t, field), problem.drive(t, field))
    return problem.slope(t, field, velocity)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(
    condition: Callable[[Any, Float[Array, " k"], Field], Float[Array, " k"]],
    inputs: Any,
    x: Float[Array, " k"],
    field: Field,
    free: Bool[Array, " k"],
) -> Float[Array, " k"]:
    """`x`, whose `free` entries must zero `condition`, as a function of `inputs`."""
    return x


# condition(θ, x) = 0, so dx = −(∂condition/∂x)⁻¹ (∂condition/∂θ) dθ. There are few conditions, so
# reverse mode gives both Jacobians at once. An entry held at an end of its range does not move.
@root.defjvp
@own_rules
def _root_jvp(condition: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, _, field, free = primals
    x = root(condition, *primals)
    by_inputs, by_x = jax.jacrev(condition, argnums=(0, 1))(inputs, x, field)
    pushes = jax.tree.map(
        lambda rows, d: jnp.sum(rows * d, axis=tuple(range(1, rows.ndim))), by_inputs, tangents[0]
    )
    push = jnp.where(free, sum(jax.tree.leaves(pushes)), 0)
    by_x = jnp.where(free & free[:, None], by_x, jnp.eye(x.size, dtype=x.dtype))
    inverse = 1 / by_x if x.size == 1 else jnp.linalg.inv(by_x)
    return x, -jnp.sum(inverse * push, axis=1)
