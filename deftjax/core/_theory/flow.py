"""Integrate the flow equation from the smoothest field to the roughest that could matter."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax import Scalar, select
from .._solvers import FINE, ROUGH, Field
from .newton import Point, advance, outset
from .prior import T_START
from .problem import Problem

# Until here the weak-field solution holds, and the evidence has no room for a separate peak.
_T_FIRST = -2.0
# The whole range is about 25 of the longest steps on the largest grid.
_MAX_STEPS = 96
# The correction of a step, as a root mean square under Q, that the controller aims to stay below.
_STEP_TOLERANCE = 0.25
# The evidence must fall at least this many nats below its best before the search ends.
_DROP = 12.0


class Track(NamedTuple):
    """What the flow has seen. Slots past `steps` hold inf in `ts` and −inf in `evidence`."""

    last: Point
    best: Point
    ts: Float[Array, " steps"]
    evidence: Float[Array, " steps"]
    steps: Int[Array, ""]


class _State(NamedTuple):
    field: Field
    headroom: Scalar  # how many nats a rougher field might still gain over the best


def stride(problem: Problem) -> Scalar:
    """The longest step in t: the wavelength being switched on changes by about half."""
    return 0.6 * problem.alpha + 0.8


def laxity(problem: Problem) -> Scalar:
    """Scales Newton's tolerance.

    At high α or with few samples, nearly empty cells weigh heavily in the evidence.
    """
    scarcity = jnp.minimum(jnp.sum(problem.counts) / 100, 1) ** 2
    return scarcity * 0.15 ** jnp.maximum(problem.alpha - 3, 0)


def _time(problem: Problem, s: Any) -> Scalar:
    """diffrax counts in strides, so its limits are constants. The first finds the start."""
    t = jnp.where(s > 1, _T_FIRST + (s - 2) * stride(problem), T_START)
    return jnp.clip(t, T_START, problem.t_end)


def _vector_field(s: Any, y: _State, problem: Problem) -> _State:
    t, solver = _time(problem, s), problem.solver
    factor = solver.factor(problem.hessian(t, y.field))
    velocity, _ = solver.solve(factor, problem.drive(t, y.field), FINE)
    return _State(velocity.scale(stride(problem)), jnp.zeros_like(t))


def _ceiling(problem: Problem, point: Point) -> Scalar:
    """The most evidence that a rougher field can have, however the curve dips on the way.

    The determinant only grows with t, so the evidence can rise by no more than the action that is
    left. Noise accounts for part of that, and fitting noise gains nothing.
    """
    ceiling = point.evidence + jnp.maximum(_DROP, problem.unexplained(point.t, point.field))
    return jnp.where(point.t < problem.t_end - 1e-3, ceiling, -1e30)


@jax.jit
def _step(problem: Problem, track: Track, s: Scalar) -> tuple[Track, _State, _State]:
    last, t = track.last, _time(problem, s)
    # Away from a peak, where the evidence is steep or low, a rough field will do.
    steepness = jnp.abs(last.evidence - track.evidence[track.steps - 2])
    steepness = jnp.minimum(steepness, problem.remaining(last.t, last.field) / 3)
    remoteness = jnp.where(track.steps > 1, steepness + track.best.evidence - last.evidence, 0)
    tolerance = problem.laxity * laxity(problem) * (1 + 0.4 * remoteness)
    point, _ = advance(problem, last, t, tolerance, ROUGH)
    correction = point.field - last.field - last.velocity.scale(t - last.t)
    selection = problem.likelihood.log_selection
    log_seen = -point.field.values if selection is None else selection - point.field.values
    error = jnp.sqrt(jnp.mean(jnp.exp(log_seen) * correction.values**2))
    # A corrected step is on the path however bad its prediction was, so half a stride always does.
    error = jnp.minimum(error, _STEP_TOLERANCE * (2 * (t - last.t) / stride(problem)) ** 2)
    # Nor can the step from the start be made much shorter.
    error = jnp.where(track.steps == 1, jnp.minimum(error, 0.9 * _STEP_TOLERANCE), error)
    error = jnp.where(point.converged, error, jnp.inf)
    best = select(point.evidence > track.best.evidence, point, track.best)
    here = jnp.arange(_MAX_STEPS) == track.steps
    ts, evidence = jnp.where(here, t, track.ts), jnp.where(here, point.evidence, track.evidence)
    y = _State(point.field, _ceiling(problem, point) - best.evidence)
    return Track(point, best, ts, evidence, track.steps + 1), y, _State(last.field.scale(0), error)


class _PredictorCorrector(diffrax.AbstractAdaptiveSolver):
    """Euler's step, corrected onto the path. The correction is its error estimate.

    The corrector's factor of H also yields the evidence and the next velocity, so the vector
    field is never evaluated afresh.
    """

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: _State, args: Problem) -> Track:
        point = outset(args, T_START)
        unused = jnp.full(_MAX_STEPS, jnp.inf, y0.headroom.dtype)
        return Track(point, point, unused, -unused, jnp.array(0, jnp.int32))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: _State, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        track, y1, error = _step(args, solver_state, t1)
        return y1, error, {"y0": y0, "y1": y1}, track, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: _State, args: Any) -> _State:
        return terms.vf(t0, y0, args)


def integrate(problem: Problem) -> tuple[Track, Bool[Array, ""]]:
    """Follow the path, and say whether the search got past every peak that could matter."""
    controller = diffrax.PIDController(
        rtol=0,
        atol=_STEP_TOLERANCE,
        # The step reports its error as one number, in the state's scalar slot.
        norm=lambda error: error.headroom,
        dtmax=1,
        dtmin=0.01,
        force_dtmin=False,
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),
        _PredictorCorrector(),
        t0=0.0,
        t1=float(_MAX_STEPS),
        dt0=1.0,
        y0=_State(problem.solver.start(problem.counts), jnp.ones_like(problem.t_end)),
        args=problem,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=controller,
        event=diffrax.Event(lambda t, y, args, **kwargs: y.headroom < 0),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    track: Track = solution.solver_state  # pyright: ignore[reportAssignmentType]
    far_past = track.last.evidence < track.best.evidence - _DROP
    return track, (solution.result == diffrax.RESULTS.event_occurred) | far_past
