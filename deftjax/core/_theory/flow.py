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
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax import Scalar, if_needed, select
from .._solvers import ROUGH, Field, forcing
from . import implicit
from .newton import USABLE, Iterate, first_iterate, improve
from .prior import T_START
from .problem import Problem

# Beyond any t. The controller goes here to end the integration.
T_STOP = 1e4
# The evidence must fall at least this many nats below its best before the flow ends.
_DROP = 12.0
# A tolerance above this marks a steep stretch of the path, far from any peak.
_LOOSE = 10.0

_Levels = tuple[Scalar, Scalar, Scalar]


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
    evidence: Scalar  # −inf unless the flow has settled
    slope: Scalar  # where it was probed
    sharp: Float[Array, ""]  # whether the solve met its tolerance


class _Seen(NamedTuple):
    """What the flow has seen of the evidence."""

    last: Scalar  # where it last settled, or was last probed
    highest: Scalar
    best: Field  # the field there, or at that probe
    may_end: Bool[Array, ""]  # whether it is far enough past that to do without a further field


class Progress(NamedTuple):
    t: Scalar
    newton: Iterate  # without its field, which diffrax holds
    tolerance: Scalar  # of Newton's decrement at this t
    tolerance_scale: Scalar  # which scales that
    flowing: Bool[Array, ""]
    ready: Bool[Array, ""]  # to probe, or to stop
    seen: _Seen
    velocity: Field  # dφ/dt at the last probe


class Equation(NamedTuple):
    """H dφ/dt = drive + force, at one t and field."""

    hessian: Field
    factor: Any
    drive: Field  # βΔφ, which moves the field along the path of best fields
    force: Field  # which draws it to that path, and is zero there


class Velocity(eqx.Module):
    """The flow's vector field, H⁻¹(m − n). `core.flow` is this on cell values."""

    problem: Problem

    def equation(self, t: Scalar, field: Field) -> Equation:
        problem, hessian = self.problem, self.problem.hessian(t, field)
        pushes = problem.drive(t, field), problem.force(hessian, field)
        return Equation(hessian, problem.solver.factor(hessian), *pushes)

    def __call__(self, t: Any, field: Field, args: Any = None) -> Field:
        hessian, factor, drive, force = self.equation(t, field)
        return implicit.solve(self.problem.solver, factor, hessian, drive + force)


def _tolerance_scale(problem: Problem) -> Scalar:
    """At high α or with few samples, nearly empty cells weigh heavily in the evidence."""
    scarcity = jnp.minimum(jnp.sum(problem.counts) / 100, 1) ** 2
    return problem.tolerance_scale * scarcity * 0.15 ** jnp.maximum(problem.alpha - 3, 0)


def _near_peak(tolerance_scale: Scalar, step: ArrayLike) -> Scalar:
    """Newton's tolerance before a probe. The slope's error goes as it, and must be below `step`."""
    return tolerance_scale**2 * jnp.minimum(3 * step * step, USABLE)


def _levels(problem: Problem, t: Scalar, field: Field, factor: Any) -> _Levels:
    """The evidence, the action that is left, and the most evidence that a rougher field can have.

    The determinant only grows with t, so the evidence can rise by no more than the action that is
    left, however the curve dips on the way. Noise accounts for part of that, and fitting noise
    gains nothing.
    """
    action = problem.action(t, field)
    evidence = -action - problem.solver.log_det(factor) / 2
    remaining = problem.remaining(t, field, action)
    return evidence, remaining, evidence + jnp.maximum(_DROP, remaining - problem.noise(field))


def _move(
    problem: Problem, old: Progress, field: Field, equation: Equation, moved: Array, probing: Array
) -> tuple[Iterate, Field, Bool[Array, ""]]:
    """The one solve: for the velocity's part towards the path, or else for that along it.

    Returns the iterate, the velocity, and whether the solve met its tolerance.
    """
    solver, (hessian, factor, drive, force) = problem.solver, equation
    # Solving for the change of velocity lets its error shrink as the probes close in.
    residual = drive - hessian * old.velocity
    # Steps through huge values leave a field's two forms out of step. Solving for the whole field
    # rather than its change mends that, at a cost in rounding that a loose solve bears.
    whole = field.scale(solver.exact_root & moved & (old.tolerance > _LOOSE))
    rhs = select(old.ready, residual.scale(probing), force + hessian * whole)
    step, solved = solver.solve(
        factor, rhs, jnp.where(old.flowing, ROUGH, forcing(field.values) / (1 + 2 * probing))
    )
    before, correction = old.newton._replace(field=field), (step - whole).scale(~old.ready)
    newton = improve(problem, before, hessian, force, correction, solved, old.tolerance)
    return select(old.ready, before, newton), old.velocity + step.scale(probing), solved


def _take_stock(
    tolerance_scale: Scalar, old: _Seen, field: Field, levels: _Levels
) -> tuple[_Seen, Scalar, Bool[Array, ""]]:
    """Where the flow has settled. Also the next tolerance, and whether every peak is behind."""
    evidence, remaining, ceiling = levels
    highest, best = select(evidence > old.highest, (evidence, field), (old.highest, old.best))
    seen = _Seen(evidence, highest, best, evidence + jnp.minimum(remaining, _DROP) < highest)
    # Away from a peak, where the evidence is steep or low, a rough field will do.
    steepness = jnp.where(old.last > -jnp.inf, jnp.abs(evidence - old.last), 0)
    remoteness = jnp.minimum(steepness, 0.3 * remaining) + 0.4 * (highest - evidence)
    return seen, tolerance_scale * (1 + remoteness), ceiling < highest


@jax.jit
def _turn(
    velocity: Velocity, t0: Scalar, t1: Scalar, field: Field, old: Progress
) -> tuple[Field, Progress, Report]:
    problem, moved, zero = velocity.problem, t0 != t1, jnp.zeros_like(old.t)
    t, ready = jnp.where(moved, t1, old.t), old.ready & ~moved | (t0 == T_STOP)
    tolerance = jnp.where(
        moved & ~old.flowing, _near_peak(old.tolerance_scale, t1 - t0), old.tolerance
    )
    # A probe costs a batch as much for one member as for all, so they wait for each other.
    probing = ready & ~eqxi.unvmap_any(~ready)
    here = old._replace(t=t, ready=ready, tolerance=tolerance)
    _, factor, drive, _ = equation = velocity.equation(t, field)
    newton, speed, solved = _move(problem, here, field, equation, moved, probing)

    def probe() -> Scalar:
        change = jax.jvp(problem.hessian, (t, field), (jnp.ones_like(t), speed))[1]
        return problem.slope(drive, field, change, factor)

    slope = if_needed(probing, probe, lambda: zero)

    settled = old.flowing & newton.done & newton.converged
    levels = if_needed(
        settled | probing,
        lambda: _levels(problem, t, newton.field, factor),
        lambda: (zero, zero, zero),
    )
    lost = newton.done & ~newton.converged | settled & ~jnp.isfinite(levels[0])
    settled &= ~lost
    seen, loose, beyond = _take_stock(old.tolerance_scale, old.seen, newton.field, levels)
    seen, tolerance = select(settled, (seen, loose), (old.seen, tolerance))
    last, best = select(probing, (levels[0], field), (seen.last, seen.best))
    seen = seen._replace(last=last, best=best)
    passed = settled & (beyond | (t > problem.t_end - 1e-3)) | old.flowing & lost & seen.may_end

    outcome = jnp.where(settled, Outcome.SETTLED, jnp.where(probing, Outcome.PROBED, 0))
    outcome = jnp.where(passed, Outcome.PASSED, jnp.where(lost, Outcome.FAILED, outcome))
    evidence = jnp.where(settled, levels[0], -jnp.inf)
    report = Report(outcome + zero, newton.decrement, evidence, slope, solved + zero)
    flowing, ready = old.flowing & ~passed & ~lost, newton.done & (~old.flowing | lost & ~passed)
    tolerance = jnp.where(passed, _near_peak(old.tolerance_scale, 1.0), tolerance)
    new = Progress(
        t, newton._replace(field=None), tolerance, old.tolerance_scale, flowing, ready, seen, speed
    )
    return select(passed, seen.best, newton.field), new, report


class Stepper(diffrax.AbstractAdaptiveSolver):
    """For the term of a `Velocity`. Like any linearly implicit method, it needs the matrix too."""

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Field, args: Problem) -> Progress:
        start, lowest = (jnp.asarray(x, y0.values.dtype) for x in (T_START, -jnp.inf))
        newton, yes, no = first_iterate(y0)._replace(field=None), jnp.array(True), jnp.array(False)
        seen, tolerance_scale = _Seen(lowest, lowest, y0, no), _tolerance_scale(args)
        return Progress(start, newton, tolerance_scale, tolerance_scale, yes, no, seen, y0.scale(0))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Field, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, progress, report = _turn(terms.term.vector_field, t0, t1, y0, solver_state)
        # Nothing is interpolated, and the loop would copy both fields on every turn.
        return y1, report, {"y0": None, "y1": None}, progress, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Field, args: Any) -> Field:
        return terms.vf(t0, y0, args)
