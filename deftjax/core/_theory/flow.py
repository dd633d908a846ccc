"""The search for the peak of the evidence, as one diffrax integration of the flow equation.

The flow is H dφ/dt = βΔφ. Newton's step for the field equation at t₁, taken from the best field at
t₀, is H⁻¹ (e^(t₁−t₀) − 1) βΔφ: a linearly implicit step of that flow, which is exact where the
action is quadratic. A step of no length is then Newton's correction. So every turn of the loop does
the same, and H is factored in one place.

`Stepper` moves the field, and `Controller` chooses each t. The search has two stages. It *flows*
from the smoothest field to the roughest that could matter. Then it goes back to the highest peak,
and *probes* the slope of the evidence until that is zero.
"""

import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax import Scalar, if_needed, select
from .._solvers import FINE, ROUGH, Field
from .newton import USABLE, Iterate, first_iterate, improve
from .prior import T_START
from .problem import Problem

# The evidence must fall at least this many nats below its best before the flow ends.
_DROP = 12.0
# A tolerance above this marks a steep stretch of the path, far from any peak.
_LOOSE = 10.0


class Outcome(enum.IntEnum):
    """Of one turn."""

    UNSETTLED = 0  # it needs another at this t
    SETTLED = 1  # the flow has its best field at this t
    PASSED = 2  # so it has, and no rougher field could matter
    PROBED = 3
    FAILED = 4


class Report(NamedTuple):
    """What the controller learns of a turn. diffrax passes it on as the error estimate."""

    outcome: Float[Array, ""]
    decrement: Scalar
    evidence: Scalar  # where the flow has settled
    slope: Scalar  # where it was probed
    sharp: Float[Array, ""]  # whether the solve met its tolerance


class Progress(NamedTuple):
    t: Scalar
    newton: Iterate  # its field is held by diffrax
    tolerance: Scalar  # of Newton's decrement at this t
    flowing: Bool[Array, ""]
    ready: Bool[Array, ""]  # to probe
    last: Scalar  # the evidence where the flow last settled
    may_end: Bool[Array, ""]  # whether the flow is far enough past the peak to do without a field
    highest: Scalar  # the best evidence
    best: Field  # and the field there
    velocity: Field  # dφ/dt at the last probe


def velocity(t: Any, field: Field, problem: Problem) -> Field:
    """The flow's vector field."""
    return problem.solver.solve(problem.factor(t, field), problem.drive(t, field), FINE)[0]


def _laxity(problem: Problem) -> Scalar:
    """Scales Newton's tolerance.

    At high α or with few samples, nearly empty cells weigh heavily in the evidence.
    """
    scarcity = jnp.minimum(jnp.sum(problem.counts) / 100, 1) ** 2
    return problem.laxity * scarcity * 0.15 ** jnp.maximum(problem.alpha - 3, 0)


def _near_peak(problem: Problem, step: ArrayLike) -> Scalar:
    """Newton's tolerance before a probe. The slope's error goes as it, and must be below `step`."""
    return _laxity(problem) ** 2 * jnp.minimum(3 * step * step, USABLE)


def _survey(problem: Problem, t: Scalar, field: Field, factor: Any) -> Float[Array, "3"]:
    """The evidence, the action that is left, and the most evidence that a rougher field can have.

    The determinant only grows with t, so the evidence can rise by no more than the action that is
    left, however the curve dips on the way. Noise accounts for part of that, and fitting noise
    gains nothing.
    """
    evidence = problem.evidence(t, field, factor)
    ceiling = evidence + jnp.maximum(_DROP, problem.unexplained(t, field))
    return jnp.stack([evidence, problem.remaining(t, field), ceiling])


@jax.jit
def _turn(
    problem: Problem, t0: Scalar, t1: Scalar, field: Field, old: Progress
) -> tuple[Field, Progress, Report]:
    solver, moved, zero = problem.solver, t0 != t1, jnp.zeros_like(old.t)
    t, ready = jnp.where(moved, t1, old.t), old.ready & ~moved
    # A probe costs a batch as much for one member as for all, so they wait for each other.
    probing = ready & ~eqxi.unvmap_any(~ready)
    near = _near_peak(problem, t1 - t0)
    tolerance = jnp.where(moved & ~old.flowing, near, old.tolerance)

    hessian = problem.hessian(t, field)
    factor, force = solver.factor(hessian), problem.force(hessian, field)
    # Solving for the change of velocity lets its error shrink as the probes close in.
    residual = (problem.drive(t, field) - hessian * old.velocity).scale(probing)
    accuracy = jnp.where(old.flowing, ROUGH, FINE)
    # Steps through huge values leave a field's two forms out of step. Solving for the whole field
    # rather than its change mends that, at a cost in rounding that a loose solve bears.
    whole = field.scale(solver.exact_root & moved & (tolerance > _LOOSE))
    step, solved = solver.solve(factor, select(ready, residual, force + hessian * whole), accuracy)
    step -= whole
    speed = old.velocity + step.scale(probing)
    slope = if_needed(probing, lambda: problem.slope(t, field, speed, factor), lambda: zero)

    before = old.newton._replace(field=field)
    newton = improve(problem, before, hessian, force, step.scale(~ready), solved, tolerance)
    newton = select(ready, before, newton)
    settled = old.flowing & newton.done & newton.converged
    evidence, remaining, ceiling = if_needed(
        settled, lambda: _survey(problem, t, newton.field, factor), lambda: jnp.zeros(3, t.dtype)
    )
    lost = newton.done & ~newton.converged | settled & ~jnp.isfinite(evidence)
    settled &= ~lost
    higher = settled & (evidence > old.highest)
    highest, best = jnp.where(higher, evidence, old.highest), select(higher, newton.field, old.best)
    passed = settled & ((ceiling < highest) | (t > problem.t_end - 1e-3))
    passed |= old.flowing & lost & old.may_end
    # Away from a peak, where the evidence is steep or low, a rough field will do.
    steepness = jnp.where(old.last > -jnp.inf, jnp.abs(evidence - old.last), 0)
    remoteness = jnp.minimum(steepness, remaining / 3) + highest - evidence
    loose = _laxity(problem) * (1 + 0.4 * remoteness)

    outcome = jnp.where(settled, Outcome.SETTLED, jnp.where(probing, Outcome.PROBED, 0))
    outcome = jnp.where(passed, Outcome.PASSED, jnp.where(lost, Outcome.FAILED, outcome))
    new = Progress(
        t,
        newton._replace(field=None),
        jnp.where(passed, _near_peak(problem, 1.0), jnp.where(settled, loose, tolerance)),
        old.flowing & ~passed & ~lost,
        newton.done & (~old.flowing | lost & ~passed),
        jnp.where(settled, evidence, old.last),
        jnp.where(settled, evidence + jnp.minimum(remaining, _DROP) < highest, old.may_end),
        highest,
        best,
        speed,
    )
    report = Report(outcome + zero, newton.decrement, evidence, slope, solved + zero)
    return select(passed, best, newton.field), new, report


class Stepper(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Field, args: Problem) -> Progress:
        start, lowest = (jnp.asarray(x, y0.values.dtype) for x in (T_START, -jnp.inf))
        newton, tolerance = first_iterate(y0)._replace(field=None), _laxity(args)
        yes, no = jnp.array(True), jnp.array(False)
        return Progress(start, newton, tolerance, yes, no, lowest, no, lowest, y0, y0.scale(0))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Field, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, progress, report = _turn(args, t0, t1, y0, solver_state)
        return y1, report, {"y0": y0, "y1": y1}, progress, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Field, args: Any) -> Field:
        return terms.vf(t0, y0, args)
