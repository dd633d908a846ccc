"""Newton's method for the best field at t. Each iteration factors H once and solves once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax import Scalar, in_float32
from .._solvers import Field, forcing
from .problem import Problem

# At one t. Far more than the 10 to 30 that a cold start in a mostly empty box takes.
_MAX_ITERATIONS = 200
# A Newton decrement (twice the nats left to gain) below which a field is usable.
USABLE = 0.05
# A share of Newton's step below this changes no field in any precision.
_SHORTEST = 1e-18
# The decrement that will do at a t that is only passed on the way to another.
_IN_PASSING = 1.0


class Iterate(NamedTuple):
    field: Field
    decrement: Scalar  # before the step that led here
    turns: Int[Array, ""]  # of the iterations at this t, or 0 once they are done
    converged: Bool[Array, ""]

    @property
    def done(self) -> Bool[Array, ""]:
        return self.turns == 0


def first_iterate(field: Field) -> Iterate:
    return Iterate(field, jnp.zeros((), field.values.dtype), jnp.int32(0), jnp.array(True))


def stride(problem: Problem) -> Scalar:
    """The longest step in t: the wavelength being switched on changes by about half."""
    return 0.6 * problem.alpha + 0.8


def _safe_share(
    problem: Problem, hessian: Field, field: Field, step: Field, gain: Scalar
) -> Scalar:
    """Halve `step` until it lowers the action. `gain` is what its linear term promises."""

    def too_long(size: Scalar) -> Bool[Array, ""]:
        allowed = size * (gain - 0.1 * jnp.abs(gain)) + 1e-3
        return ~(problem.rise(hessian, field, step.scale(size)) <= allowed) & (size > _SHORTEST)

    def halve(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        return (size := state[0] / 2), too_long(size)

    size, _ = lax.while_loop(
        lambda state: state[1], halve, (jnp.full_like(gain, 2), jnp.array(True))
    )
    return jnp.where(size > _SHORTEST, size, 0)


def improve(
    problem: Problem,
    old: Iterate,
    hessian: Field,
    force: Field,
    step: Field,
    solved: Bool[Array, ""],
    tolerance: ArrayLike,
    most: int = _MAX_ITERATIONS,
) -> Iterate:
    """Take `step`, which is H⁻¹ force, or as much of it as is safe."""
    # The decrement at which a field is as good as its precision allows.
    least, per_count = (1e-7, 1e-12) if in_float32(problem.counts) else (1e-20, 1e-28)
    floor = least + per_count * jnp.sum(problem.counts)
    # Where H may be indefinite, only the force tells what a step promises.
    decrement = step.dot(hessian * step if problem.convex else force)
    # Rounding sets a limit to the progress, and so does a linear solve that was cut short.
    stalled = ~old.done & (decrement < 1e4 * floor) & (decrement > 0.8 * old.decrement)
    stalled |= ~solved & (decrement < USABLE / 10)
    done = (decrement < jnp.maximum(tolerance, floor)) | stalled
    share = _safe_share(problem, hessian, old.field, step, decrement)
    done |= ~jnp.isfinite(decrement) | (share == 0) | (old.turns >= most)
    usable = decrement < jnp.maximum(jnp.maximum(USABLE, tolerance), 1e3 * floor)
    field = old.field + step.scale(share)
    return Iterate(field, decrement, jnp.where(done, 0, old.turns + 1), usable)


def reach(
    problem: Problem,
    start: Scalar,
    field: Field,
    goal: Scalar,
    tolerance: ArrayLike,
    most: int = _MAX_ITERATIONS,
    near: Any = None,
) -> tuple[Field, Bool[Array, ""]]:
    """The best field at `goal`, in strides from a `field` near that at `start`, and its success.

    `near` is the factor of an H that is not far from any on the way.
    """
    solver, longest = problem.solver, stride(problem)

    def iterate(state: tuple[Scalar, Iterate, Array]) -> tuple[Scalar, Iterate, Array]:
        t, old, _ = state
        t = jnp.where(old.done, jnp.clip(goal, t - longest, t + longest), t)
        hessian = problem.hessian(t, old.field)
        force = problem.force(hessian, old.field)
        factor = solver.factor(hessian) if near is None else solver.refreshed(near, hessian)
        step, solved = solver.solve(factor, force, forcing(force.values))
        enough = jnp.where(t == goal, tolerance, _IN_PASSING)
        new = improve(problem, old, hessian, force, step, solved, enough, most)
        return t, new, new.done & ((t == goal) | ~new.converged)

    first = start, first_iterate(field), jnp.array(False)
    _, last, _ = lax.while_loop(lambda state: ~state[2], iterate, first)
    return last.field, last.converged


class Point(NamedTuple):
    """The best field at t."""

    t: Scalar
    field: Field
    evidence: Scalar
    converged: Bool[Array, ""]
    factor: Any


def walk(
    problem: Problem, start: Scalar, field: Field, ts: Float[Array, " n"], tolerance: float
) -> Point:
    """`reach` for each of `ts` in turn."""

    def visit(last: tuple[Scalar, Field], t: Array) -> tuple[tuple[Scalar, Field], Point]:
        field, converged = reach(problem, *last, t, tolerance)
        factor = problem.factor(t, field)
        evidence = problem.evidence(t, field, factor)
        return (t, field), Point(t, field, evidence, converged & jnp.isfinite(evidence), factor)

    return lax.scan(visit, (start, field), ts)[1]
