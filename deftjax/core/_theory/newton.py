"""One move along the path: predict with the flow equation, correct with Newton's method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax import Scalar, in_float32, select, zeros_from
from .._solvers import FINE, Field
from .problem import Problem

# Far more than the 10 to 30 that a cold start in a mostly empty box takes.
_MAX_ITERATIONS = 200
# A Newton decrement (twice the nats left to gain) below which a field is usable.
_USABLE = 0.05
# A tolerance above this marks a steep stretch of the path, far from any peak.
_LOOSE = 10.0


class Point(NamedTuple):
    """The best field at t."""

    t: Scalar
    field: Field
    velocity: Field  # dφ/dt
    evidence: Scalar
    converged: Bool[Array, ""]
    sharp: Bool[Array, ""]  # whether the velocity met its tolerance


class _Iterate(NamedTuple):
    field: Field
    factor: Any
    decrement: Scalar
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def outset(problem: Problem, t: ArrayLike) -> Point:
    """Where the path begins. From here, the first Newton step is the weak-field solution."""
    field = problem.solver.start(problem.counts)
    zero = jnp.zeros((), problem.counts.dtype)
    return Point(zero + t, field, field.scale(0), zero - jnp.inf, jnp.array(True), jnp.array(True))


def rounding_floor(problem: Problem) -> Scalar:
    """The decrement at which a field is as good as its precision allows."""
    least, per_count = (1e-7, 1e-12) if in_float32(problem.counts) else (1e-20, 1e-28)
    return least + per_count * jnp.sum(problem.counts)


def _descend(problem: Problem, hessian: Field, field: Field, step: Field, gain: Scalar) -> Field:
    """Halve `step` until it lowers the action. `gain` is what its linear term promises."""

    def too_long(size: Scalar) -> Bool[Array, ""]:
        allowed = size * (gain - 0.1 * jnp.abs(gain)) + 1e-3
        return ~(problem.rise(hessian, field, step.scale(size)) <= allowed)

    size = lax.while_loop(lambda s: too_long(s) & (s > 1e-18), lambda s: s / 2, jnp.ones_like(gain))
    return select(size > 1e-18, field + step.scale(size), field)


def correct(
    problem: Problem,
    t: Scalar,
    field: Field,
    tolerance: Scalar | float,
    accuracy: float,
    most: int = _MAX_ITERATIONS,
) -> tuple[Field, Any, Bool[Array, ""]]:
    """The best field at t, the last factor of H, and whether Newton's method converged."""
    solver = problem.solver
    floor = rounding_floor(problem)
    usable = jnp.maximum(jnp.maximum(_USABLE, tolerance), 1e3 * floor)

    def iterate(old: _Iterate) -> _Iterate:
        hessian = problem.hessian(t, old.field)
        factor = solver.factor(hessian)
        force = problem.force(hessian, old.field)
        # Steps through huge values leave a field's two forms out of step. Solving for the whole
        # field rather than its change mends that, at a cost in rounding that a loose solve bears.
        whole = old.field.scale(solver.exact_root & (old.steps == 0) & (tolerance > _LOOSE))
        target, solved = solver.solve(factor, force + hessian * whole, accuracy)
        step = target - whole
        # Where H may be indefinite, only the force tells what a step promises.
        decrement = step.dot(hessian * step if problem.convex else force)
        # Rounding sets a limit to the progress, and so does a linear solve that was cut short.
        stalled = (decrement < 1e4 * floor) & (decrement > 0.8 * old.decrement)
        stalled |= ~solved & (decrement < _USABLE / 10)
        done = (decrement < jnp.maximum(tolerance, floor)) | stalled
        done |= ~jnp.isfinite(decrement) | (old.steps >= most)
        field = _descend(problem, hessian, old.field, step, decrement)
        return _Iterate(field, factor, decrement, done, old.steps + 1)

    factor = zeros_from(solver.factor, problem.hessian(t, field))
    first = _Iterate(field, factor, jnp.full_like(t, jnp.inf), jnp.array(False), jnp.array(0))
    last = lax.while_loop(lambda it: ~it.done, iterate, first)
    return last.field, last.factor, last.decrement < usable


def predict(problem: Problem, point: Point, t: Scalar) -> Field:
    """Euler's step to t, shortened if it would make the field worse there."""
    hessian, step = problem.hessian(t, point.field), point.velocity.scale(t - point.t)
    return _descend(
        problem, hessian, point.field, step, problem.force(hessian, point.field).dot(step)
    )


@functools.partial(jax.jit, static_argnames="accuracy")
def advance(
    problem: Problem, point: Point, t: Scalar, tolerance: Scalar | float, accuracy: float
) -> tuple[Point, Any]:
    """Move from `point` to the best field at t. Also returns the factor of H there."""
    field, factor, converged = correct(problem, t, predict(problem, point, t), tolerance, accuracy)

    # Solving for the change of velocity lets its error shrink as the points close in.
    residual = problem.drive(t, field) - factor.hessian * point.velocity
    change, sharp = problem.solver.solve(factor, residual, accuracy)
    evidence = problem.evidence(t, field, factor)
    converged &= jnp.isfinite(evidence)
    return Point(t, field, point.velocity + change, evidence, converged, sharp), factor


def walk(
    problem: Problem, start: Point, ts: Float[Array, " n"], tolerance: float
) -> tuple[Point, Any]:
    """The best field and the factor of H at each of `ts`, visited in turn."""

    def visit(point: Point, t: Array) -> tuple[Point, tuple[Point, Any]]:
        point, factor = advance(problem, point, t, tolerance, FINE)
        return point, (point, factor)

    return lax.scan(visit, start, ts)[1]
