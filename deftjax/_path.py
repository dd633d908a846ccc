"""The best field at chosen length scales, for looking along the flow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._fit_grid import evidence_offset, lengths_at, to_log_mass
from ._flow import T_START, stride
from ._grid import Grid
from ._models import Mixture
from ._models.local import occam
from ._models.plain import BEYOND
from ._newton import Point, advance, origin
from ._options import Model
from ._peak import solve_at
from ._prior import banded_problem, time_at
from ._problem import Problem
from ._solvers import FINE
from ._statistics import density_of
from ._tree import take


class Path(NamedTuple):
    """The estimate at each length scale, from long to short. NaN where a solve failed."""

    length_scales: Float[Array, "steps *dim"]
    log_evidence: Float[Array, " steps"]
    densities: Float[Array, "steps *grid"]


def walk(
    problem: Problem, start: Point, ts: Float[Array, " n"], tolerance: float
) -> tuple[Point, Any]:
    """The best field and the factor of H at each of `ts`, visited in turn."""

    def visit(point: Point, t: Array) -> tuple[Point, tuple[Point, Any]]:
        point, factor = advance(problem, point, t, tolerance, FINE)
        return point, (point, factor)

    return lax.scan(visit, start, ts)[1]


@functools.partial(jax.jit, static_argnames=("model", "steps"))
def trace_path(
    mixture: Mixture, grid: Grid, model: Model, steps: int, lengths: Float[Array, " n"] | None
) -> Path:
    """Along the prior of highest evidence. `lengths` are for the first axis."""
    best = mixture.best
    problem, solution = best.problem, best.solution
    if lengths is None:
        last = jnp.maximum(
            solution.t_last, jnp.minimum(solution.t + stride(problem), problem.t_end)
        )
        ts = jnp.linspace(jnp.minimum(T_START, solution.t), last, steps)
        ts = ts.at[jnp.argmin(jnp.abs(ts - solution.t))].set(solution.t)
    else:
        now = jnp.ravel(lengths_at(best, solution.t, grid))[0]
        ts = solution.t + time_at(problem, jnp.log(lengths / now)) - time_at(problem, 0 * now)
        ts = jnp.clip(ts, T_START - BEYOND, problem.t_end + BEYOND)
    order = jnp.argsort(ts)
    points = take(walk(problem, origin(problem, T_START), ts[order], 0.0)[0], jnp.argsort(order))
    # The curve is levelled to pass through the evidence of the whole mixture at ℓ*.
    footing = mixture.total_evidence - problem.evidence(solution.t, solution.field)

    def report(point: Point) -> Path:
        log_mass = to_log_mass(point.field.values, grid, model)
        evidence = point.evidence + footing + evidence_offset(best, grid)
        values = evidence, density_of(log_mass, grid)
        return Path(
            lengths_at(best, point.t, grid),
            *(jnp.where(point.converged, x, jnp.nan) for x in values),
        )

    return jax.vmap(report)(points)


@functools.partial(jax.jit, static_argnames="model")
def maxent_log_ratio(mixture: Mixture, model: Model) -> Float[Array, ""]:
    """The log evidence of the fit, less that of ℓ = ∞."""
    order, counts = model.alpha or 3, mixture.problem.counts[0]
    problem = banded_problem(counts, order, order, order)
    limit = solve_at(problem, jnp.asarray(T_START - BEYOND, counts.dtype))
    evidence = problem.evidence(limit.t, limit.field) + (0 if model.alpha else occam(counts, order))
    return jnp.where(limit.converged, mixture.total_evidence - evidence, jnp.nan)
