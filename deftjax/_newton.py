"""One move along the path: predict with the flow equation, correct with Newton's method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._problem import Problem, Scalar
from ._solvers import Field
from ._tree import in_float32, zeros_from

# Far more than the 10 to 30 that a cold start in a mostly empty box takes.
_MAX_ITERATIONS = 200
# A Newton decrement (twice the nats left to gain) below which a field is usable.
_USABLE = 0.05


class Point(NamedTuple):
    """The best field at t."""

    t: Scalar
    field: Field
    velocity: Field  # dφ/dt
    evidence: Scalar
    converged: Bool[Array, ""]


class _Iterate(NamedTuple):
    field: Field
    factor: Any
    decrement: Scalar
    done: Bool[Array, ""]
    count: Int[Array, ""]


def origin(problem: Problem, t: ArrayLike) -> Point:
    """Where the path begins. From a flat field, the first Newton step is the weak-field solution."""
    field = problem.solver.start(problem.counts)
    zero = jnp.zeros((), problem.counts.dtype)
    return Point(zero + t, field, field.scale(0), zero - jnp.inf, jnp.array(True))


def rounding_floor(problem: Problem) -> Scalar:
    """The decrement at which a field is as good as its precision allows."""
    least, per_count = (1e-7, 1e-12) if in_float32(problem.counts) else (1e-20, 1e-28)
    return least + per_count * jnp.sum(problem.counts)


def _descend(problem: Problem, hessian: Field, field: Field, step: Field, gain: Scalar) -> Field:
    """Halve `step` until it lowers the action. `gain` is what its linear term promises."""

    def too_long(size: Scalar) -> Bool[Array, ""]:
        return ~(problem.rise(hessian, field, step.scale(size)) <= 0.9 * size * gain + 1e-3)

    size = lax.while_loop(lambda s: too_long(s) & (s > 1e-18), lambda s: s / 2, jnp.ones_like(gain))
    return field + step.scale(size)


def correct(
    problem: Problem, t: Scalar, field: Field, tolerance: ArrayLike, accuracy: float
) -> tuple[Field, Any, Bool[Array, ""]]:
    """The best field at t, the last factor of H, and whether Newton's method converged."""
    solver = problem.solver
    floor = rounding_floor(problem)
    usable = jnp.maximum(jnp.maximum(_USABLE, tolerance), 1e3 * floor)

    def iterate(old: _Iterate) -> _Iterate:
        hessian = problem.hessian(t, old.field)
        factor = solver.factor(hessian)
        step, solved = solver.solve(factor, problem.force(hessian, old.field), accuracy)
        decrement = step.dot(hessian * step)
        stalled = (decrement < 1e4 * floor) & (decrement > 0.8 * old.decrement)
        done = (decrement < jnp.maximum(tolerance, floor)) | stalled | ~solved
        done |= ~jnp.isfinite(decrement) | (old.count >= _MAX_ITERATIONS)
        field = _descend(problem, hessian, old.field, step, decrement)
        return _Iterate(field, factor, jnp.where(solved, decrement, jnp.inf), done, old.count + 1)

    factor = zeros_from(solver.factor, problem.hessian(t, field))
    first = _Iterate(field, factor, jnp.full_like(t, jnp.inf), jnp.array(False), jnp.array(0))
    last = lax.while_loop(lambda it: ~it.done, iterate, first)
    return last.field, last.factor, last.decrement < usable


@functools.partial(jax.jit, static_argnames="accuracy")
def advance(
    problem: Problem, point: Point, t: Scalar, tolerance: Float[ArrayLike, ""], accuracy: float
) -> tuple[Point, Any]:
    """Move from `point` to the best field at t. Also returns the factor of H there."""
    hessian = problem.hessian(t, point.field)
    step = point.velocity.scale(t - point.t)
    gain = jnp.maximum(problem.force(hessian, point.field).dot(step), 0)
    predicted = _descend(problem, hessian, point.field, step, gain)
    field, factor, converged = correct(problem, t, predicted, tolerance, accuracy)

    # Solving for the change of velocity lets its error shrink as the points close in.
    residual = problem.drive(t, field) - problem.hessian(t, field) * point.velocity
    velocity = point.velocity + problem.solver.solve(factor, residual, accuracy)[0]
    evidence = problem.evidence(t, field, factor)
    return Point(t, field, velocity, evidence, converged & jnp.isfinite(evidence)), factor
