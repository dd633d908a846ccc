"""Choose t: find the highest peak that the flow passed, and refine it to zero slope."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax import Scalar, in_float32, in_turn_on_cpu, one_kernel_if_lean, pytree, select
from .._solvers import FINE, Banded, Field
from .flow import Track, integrate, laxity, stride
from .newton import Point, advance, outset
from .prior import T_START
from .problem import Problem

_MAX_REFINEMENTS = 40
# A peak located this well in t is found. The search settles for that when solves are cut short.
CLOSE = 0.05
# Length scales whose evidence is this many nats below the peak get no posterior draws.
_NEGLIGIBLE = 7.0


@pytree
class Solution:
    t: Scalar
    field: Field
    converged: Bool[Array, ""]
    span: Float[Array, "2"]  # the range of t that holds the posterior
    t_last: Scalar  # where the flow stopped


class _Search(NamedTuple):
    point: Point
    slope: Scalar
    curvature: Scalar
    reach: Scalar  # the longest step allowed; cut each time the peak is overshot
    step: Scalar
    steps: Int[Array, ""]


def _highest_vertex(track: Track) -> tuple[Scalar, Scalar]:
    """The place and curvature of the highest peak, by parabolas through the local maxima."""
    t, e = track.ts, track.evidence
    slopes = jnp.diff(e) / jnp.diff(t)
    curvature = 2 * jnp.diff(slopes) / (t[2:] - t[:-2])
    slope = slopes[:-1] + curvature * (t[1:-1] - t[:-2]) / 2
    shift = -slope / curvature
    peak = (slopes[:-1] > 0) & (slopes[1:] < 0)
    heights = jnp.where(peak, e[1:-1] + slope * shift / 2, -jnp.inf)
    i = jnp.argmax(heights)
    inside = heights[i] >= track.best.evidence
    return jnp.where(inside, t[i + 1] + shift[i], track.best.t), jnp.where(inside, curvature[i], 0)


def _refine(problem: Problem, point: Point, t: Scalar, curvature: Scalar) -> Point:
    """Secant steps on the slope of the evidence, kept uphill and within the range of t."""
    # The last step is taken on trust, so the error in t is far below these.
    tolerance = 5e-3 if in_float32(t) else 1e-8

    def improve(old: _Search) -> _Search:
        t = old.point.t + old.step
        size = jnp.clip(jnp.abs(old.step), tolerance, 1)
        point, _ = advance(problem, old.point, t, laxity(problem) * size**3 / 100, FINE)
        slope = problem.slope(t, point.field, point.velocity)
        curvature = jnp.where(old.steps == 0, old.curvature, (slope - old.slope) / old.step)
        # Still overshooting after a few steps means a corner, which bisection will find.
        shrink = jnp.where(old.steps < 4, 0.95, 0.5)
        reach = jnp.where(slope * old.slope < 0, shrink * jnp.abs(old.step), 1.3 * old.reach)
        reach = jnp.minimum(reach, stride(problem) / 2)
        step = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope) * reach)
        step = jnp.clip(jnp.clip(step, -reach, reach), T_START - t, problem.t_end - t)
        return _Search(point, slope, curvature, reach, step, old.steps + 1)

    def moving(s: _Search) -> Bool[Array, ""]:
        # The first curvature is a guess, so only a secant or an end of the range can finish.
        going = (jnp.abs(s.step) > tolerance) | ((s.steps == 1) & (jnp.abs(s.step) > tolerance / 5))
        going &= s.point.sharp | (jnp.abs(s.step) > CLOSE)
        return (s.steps == 0) | (going & s.point.converged & (s.steps < _MAX_REFINEMENTS))

    zero = jnp.zeros_like(t)
    first = _Search(point, zero, curvature, stride(problem) / 2, t - point.t, jnp.array(0))
    last = lax.while_loop(moving, improve, first)
    point, step = last.point, last.step
    # Where the evidence has a corner rather than a peak, the velocity is too large to trust.
    motion = point.velocity.scale(step)
    emptiness = jnp.maximum(-problem.likelihood.log_curvature(point.field.values), 0)
    safe = jnp.min(motion.values + emptiness / 2) > -0.05
    point = select(safe, point._replace(t=point.t + step, field=point.field + motion), point)
    return point._replace(converged=point.converged & (jnp.abs(step) <= CLOSE))


def _span(track: Track, peak: Point) -> Float[Array, "2"]:
    """Where the evidence becomes negligible on either side: exact if the peak is Gaussian."""
    depth = jnp.sqrt(jnp.maximum(peak.evidence - track.evidence, 0) / _NEGLIGIBLE)

    def edge(side: int) -> Scalar:
        distance = jnp.where(jnp.isfinite(track.ts), side * (track.ts - peak.t), -1)
        held = (distance > 0) & (depth < 1)
        inner = jnp.max(jnp.where(held, distance, 0))
        inner_depth = jnp.max(jnp.where(held & (distance == inner), depth, 0))
        i = jnp.argmin(jnp.where(distance > inner, distance, jnp.inf))
        beyond = (distance[i] - inner) * (1 - inner_depth) / (depth[i] - inner_depth)
        return peak.t + side * (inner + jnp.where(distance[i] > inner, beyond, 0))

    return jnp.stack([edge(-1), edge(1)])


def or_placeholder(problem: Problem, found: Solution) -> Solution:
    """Replace a failure by the start of the path, whose derivatives are at least finite."""
    start = outset(problem, T_START)
    failed = Solution(start.t, start.field, jnp.array(False), jnp.full(2, start.t), start.t)
    return select(found.converged, found, failed)


def search(problem: Problem) -> Solution:
    """The best field at the length scale of highest evidence. Not differentiable."""
    fusable = isinstance(problem.solver, Banded)
    return in_turn_on_cpu(partial(one_kernel_if_lean, _search) if fusable else _search, problem)


def _search(problem: Problem) -> Solution:
    track, complete = integrate(problem)
    peak = _refine(problem, track.best, *_highest_vertex(track))
    found = Solution(
        peak.t, peak.field, complete & peak.converged, _span(track, peak), track.last.t
    )
    return or_placeholder(problem, found)


def solve_at(problem: Problem, t: Scalar) -> Solution:
    """The best field at a given t, reached in strides. Not differentiable."""
    return in_turn_on_cpu(_solve_at, problem, t)


def _solve_at(problem: Problem, t: Scalar) -> Solution:
    longest = stride(problem)

    def move(point: Point) -> Point:
        next_t = jnp.minimum(point.t + longest, t)
        return advance(problem, point, next_t, jnp.where(next_t < t, 1e-2, 0), FINE)[0]

    start = outset(problem, jnp.minimum(T_START, t) - longest)
    point = lax.while_loop(lambda p: (p.t < t) & p.converged, move, start)
    found = Solution(t, point.field, point.converged & jnp.isfinite(t), jnp.stack([t, t]), t)
    return or_placeholder(problem, found)
