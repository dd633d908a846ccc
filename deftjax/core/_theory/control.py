"""The search's choice of t: adaptive strides along the flow, then secant steps to the peak."""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax import Scalar, in_float32, select
from .flow import T_STOP, Outcome, Report
from .newton import stride
from .prior import T_START
from .problem import Problem

# A peak located this well in t is found. The search settles for that when solves are cut short.
_CLOSE = 0.05
# A coarse search ends with a step this short, which leaves a fraction of it.
_NEAR = 0.3
# Until here the weak-field solution holds, and the evidence has no room for a separate peak.
_T_FIRST = -2.0
# How far a step may move the field, as a root mean square under Q: the paper's geodesic distance.
_MOVEMENT = 0.25
# The points that are kept. The whole range is about 25 strides on the largest grid.
_SLOTS = 96
_MAX_PROBES = 40


class Track(NamedTuple):
    """Where the flow has settled. Slots past `points` hold inf in `ts` and −inf in `evidence`."""

    ts: Float[Array, " slots"]
    evidence: Float[Array, " slots"]
    points: Int[Array, ""]
    t: Scalar  # of the last point
    height: Scalar  # its evidence
    length: Scalar  # of the step that led to it
    slope: Scalar  # of the evidence over that step
    top: Scalar  # the highest evidence, with a parabola through each local maximum
    top_t: Scalar
    top_curvature: Scalar


class Secant(NamedTuple):
    t: Scalar  # of the last probe
    slope: Scalar
    reach: Scalar  # the longest step allowed; cut each time the peak is overshot
    step: Scalar  # the next
    probes: Int[Array, ""]
    found: Bool[Array, ""]


class ControllerState(NamedTuple):
    track: Track
    secant: Secant
    length: Scalar  # of the flow's next step


def _record(old: Track, t: Scalar, evidence: Scalar) -> Track:
    length = t - old.t
    slope = jnp.where(old.points > 0, (evidence - old.height) / length, 0)
    curvature = 2 * (slope - old.slope) / (length + old.length)
    at_last = old.slope + curvature * old.length / 2
    shift = -at_last / curvature
    vertex = old.height + at_last * shift / 2, old.t + shift, curvature
    top = select((old.slope > 0) & (slope < 0), vertex, (evidence, t, jnp.zeros_like(t)))
    top = select(top[0] > old.top, top, old[-3:])
    here = jnp.arange(_SLOTS) == old.points
    kept = jnp.where(here, t, old.ts), jnp.where(here, evidence, old.evidence)
    return Track(*kept, old.points + 1, t, evidence, length, slope, *top)


def _aim(
    problem: Problem, old: Secant, t: Scalar, report: Report, guess: Scalar, coarse: bool
) -> tuple[Secant, Bool[Array, ""]]:
    """A step on the slope of the evidence, uphill and within range, and whether it is the last."""
    slope, first, last = report.slope, old.probes == 0, jnp.abs(old.step)
    curvature = jnp.where(first, guess, (slope - old.slope) / old.step)
    # Still overshooting after a few steps means a corner, which bisection will find.
    shrink = jnp.where(old.probes < 4, 0.95, 0.5)
    reach = jnp.where(slope * old.slope < 0, shrink * last, 1.3 * old.reach)
    reach = jnp.minimum(reach, stride(problem) / 2)
    step = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope) * reach)
    step = jnp.clip(jnp.clip(step, -reach, reach), T_START - t, problem.t_end - t)
    # The last step is taken on trust. Its error goes as its product with the one before.
    size, (longest, product) = jnp.abs(step), (1e-2, 2e-3) if in_float32(t) else (1e-8, 2e-9)
    going = (size > longest) | (size * jnp.where(first, 2, last) > product)
    found = size <= (_NEAR if coarse else _CLOSE)
    going &= (~found | (report.sharp > 0) & (not coarse)) & (old.probes < _MAX_PROBES)
    return Secant(t, slope, reach, step, old.probes + 1, found), ~going


@functools.partial(jax.jit, static_argnames="coarse")
def _steer(
    problem: Problem, t0: Scalar, t: Scalar, report: Report, old: ControllerState, coarse: bool
) -> tuple[Scalar, Scalar, ControllerState]:
    """The next step's start and end."""
    settled, passed, probed, failed = (report.outcome == one for one in list(Outcome)[1:])
    # The first turn at a t moves the field by this much, which goes as the step's length.
    movement = jnp.sqrt(jnp.abs(report.decrement) / jnp.sum(problem.counts))
    longest = stride(problem)
    length = jnp.clip((t - t0) * _MOVEMENT / movement, longest / 2, longest)
    length = jnp.where(t > t0, length, old.length)
    track = select(report.evidence > -jnp.inf, _record(old.track, t, report.evidence), old.track)
    secant, arrived = _aim(problem, old.secant, t, report, track.top_curvature, coarse)
    secant = select(probed, secant, old.secant._replace(found=jnp.array(False)))

    onward = jnp.minimum(jnp.where(t == T_START, _T_FIRST, t + length), problem.t_end)
    after = jnp.where(passed, track.top_t, jnp.where(probed, t + secant.step, t))
    after = jnp.where(settled, onward, after)
    over = failed | probed & arrived | jnp.isnan(after)
    start, end = (jnp.where(over, T_STOP, x) for x in (t, after))
    return start, end, ControllerState(track, secant, length)


class Controller(diffrax.AbstractStepSizeController):
    """It keeps every step, since even one that falls short brings the field nearer."""

    coarse: bool = eqx.field(static=True)

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Scalar, t1: Any, y0: Any, dt0: Any, args: Problem, *_: Any
    ) -> tuple[Scalar, ControllerState]:
        zero, none, longest = jnp.zeros_like(t0), jnp.int32(0), stride(args)
        unused = jnp.full(_SLOTS, jnp.inf, t0.dtype)
        track = Track(unused, -unused, none, t0, zero, zero, zero, zero - jnp.inf, t0, zero)
        secant = Secant(t0, zero, longest / 2, zero, none, jnp.array(False))
        return t0, ControllerState(track, secant, longest)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        start, end, control = _steer(args, t0, t1, y_error, controller_state, self.coarse)
        return True, start, end, False, control, diffrax.RESULTS.successful
