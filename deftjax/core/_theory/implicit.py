"""Derivatives by the implicit function theorem.

The searches run on constants. The functions here return their results unchanged, and attach the
derivative that the defining equation implies. Each rule is written with the function it defines,
so it can be differentiated again, and no step of a search is ever stored. All share one `factor` of
H, which is a constant.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..._jax import Scalar, with_default_checks, zeros_from
from .._solvers import Field, Solver
from .problem import Problem


def solve(solver: Solver, factor: Any, hessian: Field, rhs: Field) -> Field:
    """H⁻¹ rhs, differentiable in both by d(H⁻¹b) = H⁻¹(db − dH H⁻¹b). NaN if it fails."""
    solver, factor = lax.stop_gradient((solver, factor))
    # One array, because JAX cannot transpose a solve whose right-hand side is partly constant.
    flat, unflatten = ravel_pytree(rhs)

    def apply(x: Array) -> Array:
        return ravel_pytree(hessian * unflatten(x))[0]

    @with_default_checks
    def inverse(_: Any, b: Array) -> Array:
        x, solved = solver.solve(factor, unflatten(b))
        return jnp.where(solved, ravel_pytree(x)[0], jnp.nan)

    return unflatten(lax.custom_linear_solve(apply, flat, inverse, symmetric=True))


@jax.custom_jvp
def perturbation(solver: Solver, factor: Any, hessian: Field, step: Field) -> Field:
    """`step`, which must be a draw with covariance H⁻¹, as a function of H."""
    return step


# d(H⁻¹) = −H⁻¹ dH H⁻¹, which the covariance follows if d step = −½ H⁻¹ dH step.
@perturbation.defjvp
@with_default_checks
def _perturbation_jvp(primals: Any, tangents: Any) -> tuple[Field, Field]:
    solver, factor, hessian, _ = primals
    step = perturbation(*primals)
    _, push = jax.jvp(lambda h: h * step, (hessian,), (tangents[2],))
    return step, solve(solver, factor, hessian, push).scale(-0.5)


def _dot(gradient: Any, tangent: Any, leading: int = 0) -> Array:
    """Over all leaves, and all but the `leading` axes of the gradient's."""
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
    products = (g * x for g, x in pairs if g.dtype != jax.float0)
    return jnp.asarray(sum(jnp.sum(x, tuple(range(leading, x.ndim))) for x in products))


def _plus(tangent: Array, more: Array) -> Array:
    return tangent if tangent.dtype == jax.float0 else tangent + more


# force(θ, φ) = 0 and ∂force/∂φ = −H, so dφ = H⁻¹ (∂force/∂θ) dθ.
def _response(problem: Problem, t: Scalar, field: Field, factor: Any, tangents: Any) -> Field:
    def force(problem: Problem, t: Scalar) -> tuple[Field, Field]:
        return problem.force(hessian := problem.hessian(t, field), field), hessian

    _, push, hessian = jax.jvp(force, (problem, t), tangents, has_aux=True)
    return solve(problem.solver, factor, hessian, push)


@jax.custom_jvp
def best_field(problem: Problem, t: Scalar, field: Field, factor: Any) -> Field:
    """`field`, which must solve the field equation, as a function of the problem and t."""
    return field


@best_field.defjvp
@with_default_checks
def _best_field_jvp(primals: Any, tangents: Any) -> tuple[Field, Field]:
    problem, t, _, factor = primals
    field = best_field(*primals)
    return field, _response(problem, t, field, factor, tangents[:2])


@jax.custom_jvp
def peak(
    problem: Problem, t: Scalar, field: Field, evidence: Scalar, free: Bool[Array, ""]
) -> tuple[Scalar, Field, Scalar]:
    """t, `field` and `evidence`, which must be at the peak of that, as functions of the problem.

    Unless it is `free`, t is held at an end of its range.
    """
    return t, field, evidence


# With δφ the field's response at fixed t, dφ = δφ + v dt. The slope s of the evidence stays zero,
# so (∂s/∂θ) dθ + (∂s/∂φ) δφ + (∂s/∂t + (∂s/∂φ) v) dt = 0. The evidence does not feel dt, nor does
# its action feel δφ. Its gradient in H is that of s in dH/dt, which therefore comes at no cost.
@peak.defjvp
@with_default_checks
def _peak_jvp(primals: Any, tangents: Any) -> Any:
    problem, *_, free = primals
    t, field, evidence = peak(*primals)

    def slope(problem: Problem, t: Scalar, field: Field, more: Field) -> tuple[Scalar, Any]:
        hessian, along = jax.linearize(problem.hessian, t, field)
        factor, drive = problem.solver.factor(hessian), problem.drive(t, field)
        velocity = solve(problem.solver, factor, hessian, drive)
        change = jax.tree.map(_plus, along(jnp.ones_like(t), velocity), more)
        return problem.slope(drive, field, change, factor), (velocity, factor)

    gradient = jax.grad(slope, (0, 1, 2, 3), has_aux=True, allow_int=True)
    gradients, (velocity, factor) = gradient(
        problem, t, field, zeros_from(problem.hessian, t, field)
    )
    by_problem, by_t, by_field, by_hessian = gradients
    moved = _response(problem, t, field, factor, (tangents[0], jnp.zeros_like(t)))
    curvature = jnp.where(free, by_t + by_field.dot(velocity), 1)
    dt = jnp.where(free, -(_dot(by_problem, tangents[0]) + by_field.dot(moved)) / curvature, 0)

    def linear(problem: Problem, other: Field) -> Scalar:
        return _dot(by_hessian, problem.hessian(t, other)) - problem.action(t, field)

    gain = jax.jvp(linear, (problem, field), (tangents[0], moved))[1]
    return (t, field, evidence), (dt, moved + velocity.scale(dt), gain)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(
    condition: Callable[[Any, Float[Array, " k"], Any], Float[Array, " k"]],
    inputs: Any,
    x: Float[Array, " k"],
    known: Any,
    free: Bool[Array, " k"],
) -> Float[Array, " k"]:
    """`x`, whose `free` entries must zero `condition`, as a function of `inputs`."""
    return x


# condition(θ, x) = 0, so dx = −(∂condition/∂x)⁻¹ (∂condition/∂θ) dθ. There are few conditions, so
# reverse mode gives both Jacobians at once. An entry held at an end of its range does not move.
@root.defjvp
@with_default_checks
def _root_jvp(condition: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, _, known, free = primals
    x = root(condition, *primals)
    by_inputs, by_x = jax.jacrev(condition, argnums=(0, 1))(inputs, x, known)
    push = jnp.where(free, _dot(by_inputs, tangents[0], 1), 0)
    by_x = jnp.where(free & free[:, None], by_x, jnp.eye(x.size, dtype=x.dtype))
    return x, -jnp.sum(jnp.linalg.inv(by_x) * push, axis=1)
