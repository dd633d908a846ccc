"""The best field at chosen length scales, for looking along the flow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._columns import Histogram
from .._intake import Model
from .._jax import take
from .._models import Mixture, Modal, lengths_at, occam, to_log_mass
from .._observed import past_censoring_of, respread
from .._runtime import compiled
from ..core._modal import refit
from ..core._theory import (
    BEYOND,
    T_START,
    Point,
    at_time,
    banded_problem,
    stride,
    time_at,
    walk,
)
from .distribution import Distribution

# The default's path in 2D and 3D runs between these multiples of ℓ*, with so many turns at each.
_LONGEST, _SHORTEST, _TURNS = 16.0, 0.25, 10


class Path(NamedTuple):
    """The estimate at each length scale, from long to short. NaN where a solve failed."""

    length_scales: Float[Array, "steps *dim"]
    """The smoothness ℓ at each step."""
    log_evidence: Float[Array, " steps"]
    """The log evidence there."""
    densities: Float[Array, "steps *grid"]
    """The most probable density there, on the estimate's grid."""


@compiled("model", "steps")
def trace_path(
    mixture: Mixture,
    histogram: Histogram,
    whole: Distribution,
    offset: Float[Array, ""],
    lengths: Float[Array, " n"] | None,
    model: Model,
    steps: int,
) -> Path:
    """Along the prior of highest evidence. `offset` is the fit's log evidence at ℓ*.

    `lengths` are for the first axis. What lies beside the field in `whole` stays as it is.
    """
    best = mixture.best
    problem, solution = best.problem, best.solution
    if lengths is None:
        last = jnp.maximum(
            solution.t_last, jnp.minimum(solution.t + stride(problem), problem.t_end)
        )
        ts = jnp.linspace(jnp.minimum(T_START, solution.t), last, steps)
        ts = ts.at[jnp.argmin(jnp.abs(ts - solution.t))].set(solution.t)
    else:
        now = jnp.ravel(lengths_at(best, solution.t, histogram))[0]
        ts = solution.t + time_at(problem, jnp.log(lengths / now)) - time_at(problem, 0 * now)
        ts = jnp.clip(ts, T_START - BEYOND, problem.t_end + BEYOND)
    order = jnp.argsort(ts)
    start = jnp.minimum(T_START, ts[order[0]]), problem.solver.start(problem.counts)
    points = take(walk(problem, *start, ts[order], 0.0)._replace(factor=None), jnp.argsort(order))
    # The curve is levelled to pass through the evidence of the whole fit at ℓ*.
    place = solution.t, solution.field
    footing = offset - problem.evidence(*place, problem.factor(*place))

    def report(point: Point) -> Path:
        field = problem.likelihood.with_base(point.field.values)
        log_mass = to_log_mass(field, histogram.grid, model, mixture.log_exposure)
        if (past_censoring := past_censoring_of(histogram, model)) is not None:
            log_mass = respread(log_mass, past_censoring)
        values = point.evidence + footing, whole._replace(log_mass=log_mass).density()
        return Path(
            lengths_at(best, point.t, histogram),
            *(jnp.where(point.converged, x, jnp.nan) for x in values),
        )

    return jax.vmap(report)(points)


@compiled("model", "steps")
def modal_path(
    fit: Modal,
    histogram: Histogram,
    whole: Distribution,
    offset: Float[Array, ""],
    lengths: Float[Array, " n"] | None,
    model: Model,
    steps: int,
) -> Path:
    """The same for a field in modes. All its length scales change by one factor."""
    data, prior = fit.likelihood, fit.field.prior
    if lengths is None:
        logs = np.linspace(np.log(_LONGEST), np.log(_SHORTEST), steps, dtype=offset.dtype)
        logs[np.argmin(np.abs(logs))] = 0
    else:
        logs = jnp.clip(jnp.log(lengths / fit.scale(prior, histogram)[0][0]), -8, 8)

    def at(log_factor: Float[Array, ""]) -> tuple[Array, Array, Array]:
        field = refit(data, fit.field, prior.stretched(log_factor), _TURNS)
        log_mass = fit.masses(field, histogram.grid, model)
        return fit.scale(field.prior, histogram)[0], field.evidence(data), log_mass

    scales, evidence, log_masses = lax.map(at, jnp.append(logs, 0))
    log_masses = jnp.where(
        jnp.expand_dims(logs == 0, range(1, log_masses.ndim)), fit.log_mass, log_masses[:-1]
    )
    densities = lax.map(lambda one: whole._replace(log_mass=one).density(), log_masses)
    return Path(scales[:-1], evidence[:-1] - evidence[-1] + offset, densities)


@compiled("model")
def maxent_log_ratio(mixture: Mixture, _: Histogram, model: Model) -> Float[Array, ""]:
    """The log evidence of the fit, less that of ℓ = ∞."""
    order, likelihood = model.alpha or 3, take(mixture.problem.likelihood, 0).centred(None)
    counts = likelihood.counts
    problem = banded_problem(likelihood, model.solver, order, order, order)
    limit, evidence = at_time(problem, jnp.asarray(-jnp.inf, counts.dtype))
    evidence += 0 if model.alpha else occam(counts, order)
    return jnp.where(limit.converged, mixture.total_evidence - evidence, jnp.nan)
