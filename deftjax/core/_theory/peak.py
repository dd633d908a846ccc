"""The best field at the peak of the evidence, or at a given t, with its derivatives."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax import SHORT, Scalar, in_float32, in_lanes_on_cpu, one_kernel, pytree, select
from .._solvers import Field
from . import implicit
from .control import Controller, ControllerState, Track
from .flow import T_STOP, Progress, Stepper, Velocity
from .newton import reach, stride
from .prior import BEYOND, T_START
from .problem import Problem

T = TypeVar("T")

# Length scales whose evidence is this many nats below the peak get no posterior draws.
_NEGLIGIBLE = 7.0


@pytree
class Optimum:
    t: Scalar
    field: Field
    converged: Bool[Array, ""]
    span: Float[Array, "2"]  # the range of t that holds the posterior
    t_last: Scalar  # where the flow stopped


def _span(track: Track, t: Scalar) -> Float[Array, "2"]:
    """Where the evidence becomes negligible on either side: exact if the peak is Gaussian."""
    depth = jnp.sqrt(jnp.maximum(track.top - track.evidence, 0) / _NEGLIGIBLE)
    sides = jnp.array([-1, 1], t.dtype)
    distance = jnp.where(jnp.isfinite(track.ts), sides[:, None] * (track.ts - t), -1)
    inner = jnp.max(jnp.where(depth < 1, distance, 0), 1, keepdims=True, initial=0)
    outer = jnp.min(jnp.where(distance > inner, distance, jnp.inf), 1, keepdims=True)
    ends = jnp.stack([inner, outer])
    near, far = jnp.max(jnp.where((distance == ends) & (ends > 0), depth, 0), 2)
    inner, outer = ends[..., 0]
    beyond = jnp.where(outer < jnp.inf, (outer - inner) * (1 - near) / (far - near), 0)
    return t + sides * (inner + beyond)


def or_placeholder(problem: Problem, found: Optimum) -> Optimum:
    """Replace a failure by the start of the path, whose derivatives are at least finite."""
    t, field = jnp.full_like(found.t, T_START), problem.solver.start(problem.counts)
    return select(found.converged, found, Optimum(t, field, found.converged, jnp.full(2, t), t))


def _search(coarse: bool, problem: Problem) -> tuple[tuple[Scalar, Field, Scalar], Array, Track]:
    """t, the field and the evidence at the peak, whether that was found, and the way there."""
    start = problem.solver.start(problem.counts)
    flow: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(Velocity(problem)),
        Stepper(),
        t0=T_START,
        t1=T_STOP,
        dt0=None,
        y0=start,
        args=problem,
        saveat=diffrax.SaveAt(
            t1=True, fn=lambda *_: None, solver_state=True, controller_state=True
        ),
        stepsize_controller=Controller(coarse),
        # Without an event diffrax works out its result at once, which fails inside a `shard_map`.
        event=diffrax.Event(lambda t, y, args, **_: t >= T_STOP),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    progress: Progress = flow.solver_state
    control: ControllerState = flow.controller_state
    field, secant = progress.seen.best, control.secant
    speed = progress.velocity
    # Where the evidence has a corner rather than a peak, the velocity is too large to trust.
    emptiness = jnp.maximum(-problem.likelihood.log_curvature(field.values), 0)
    step = jnp.where(jnp.min(secant.step * speed.values + emptiness / 2) > -0.05, secant.step, 0)
    # The slope falls to zero over that step.
    top = secant.t + step, field + speed.scale(step), progress.seen.last + secant.slope * step / 2
    placeholder: Any = T_START, start, 0
    return select(secant.found, top, placeholder), secant.found, control.track


# The same functions each time, so that JAX traces each once.
_SEARCHES = {coarse: functools.partial(_search, coarse) for coarse in (False, True)}


def _reach(problem: Problem, t: Scalar) -> Optimum:
    start = jnp.minimum(T_START, t) - stride(problem)
    field, converged = reach(problem, start, problem.solver.start(problem.counts), t, 0)
    return or_placeholder(problem, Optimum(t, field, converged, jnp.stack([t, t]), t))


def _run(search: Callable[..., T], problem: Problem, *args: Any) -> T:
    alone: Any = None
    if problem.solver.fusable:
        alone = one_kernel if problem.counts.size <= SHORT else operator.call
    return in_lanes_on_cpu(problem.solver.lanes, search, problem, *args, alone=alone)


def at_peak(problem: Problem, coarse: bool = False) -> tuple[Optimum, Scalar]:
    """The solution of highest evidence, and that evidence. Both move with the problem.

    A `coarse` one is for a pilot, and in float32 lies only near the peak.
    """
    top, converged, track = _run(_SEARCHES[coarse and in_float32(problem.counts)], problem)
    free = (top[0] > T_START + 1e-3) & (top[0] < problem.t_end - 1e-3)
    span, t_last = (jnp.where(converged, x, T_START) for x in (_span(track, top[0]), track.t))
    t, field, evidence = implicit.peak(problem, *top, free)
    return Optimum(t, field, converged, span, t_last), evidence


def at_time(problem: Problem, t: Scalar) -> tuple[Optimum, Scalar]:
    """The same at a given t, which may be infinite."""
    t = jnp.clip(t, T_START - BEYOND, problem.t_end + BEYOND)
    found = _run(_reach, problem, t)
    return follow(problem, found, t, lax.stop_gradient(problem).factor(found.t, found.field))


def follow(problem: Problem, found: Optimum, t: Scalar, factor: Any) -> tuple[Optimum, Scalar]:
    """The same from a solution that is already `found` at t, and the factor of H there."""
    field = implicit.best_field(problem, t, found.field, factor)
    evidence = problem.evidence(t, field, problem.attach(factor, t, field))
    return dataclasses.replace(found, t=t, field=field), evidence
