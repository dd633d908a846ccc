"""The paper's model: one α and one length scale, chosen by the evidence or given."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._flow import T_START
from .._options import Model
from .._peak import solve_at
from .._prior import banded_problem, spectral_problem, spectral_solver, time_at
from .._problem import Problem
from .mixture import Mixture, alone, at_peak, follow

# This far beyond either end of the path, the field has stopped changing in any precision.
BEYOND = 25.0


def _problem(
    counts: Float[Array, "*grid"], periodic: tuple[bool, ...], model: Model, metric: Array | None
) -> Problem:
    assert model.alpha is not None
    if model.solver == "banded":
        return banded_problem(counts, model.alpha, model.alpha, model.alpha)
    solver = spectral_solver(counts.shape, periodic, trend=False)
    return spectral_problem(counts, solver, model.alpha, metric)


def fit_plain(counts: Float[Array, "*grid"], periodic: tuple[bool, ...], model: Model) -> Mixture:
    problem = _problem(counts, periodic, model, None)
    return alone(problem, at_peak(problem))


def fit_fixed(
    counts: Float[Array, "*grid"],
    periodic: tuple[bool, ...],
    model: Model,
    log_lengths: Float[Array, " dim"],
    correlation: Float[Array, "dim dim"],
) -> Mixture:
    log_ell = jnp.mean(log_lengths) + jnp.log(jnp.linalg.det(correlation)) / (2 * counts.ndim)
    stretch = jnp.exp(log_lengths - log_ell)
    metric = correlation * stretch * stretch[:, None]
    problem = _problem(counts, periodic, model, metric)
    t = jnp.clip(time_at(problem, log_ell), T_START - BEYOND, problem.t_end + BEYOND)
    return alone(problem, follow(problem, solve_at(problem, t), t), metric)
