"""The paper's model: one α and one length scale, chosen by the evidence or given."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._intake import Model
from ..core._theory import (
    Likelihood,
    Problem,
    at_peak,
    at_time,
    banded_problem,
    spectral_problem,
    spectral_solver,
    time_at,
)
from .mixture import Mixture, alone


def _problem(
    likelihood: Likelihood, periodic: tuple[bool, ...], model: Model, metric: Array | None
) -> Problem:
    assert model.alpha is not None
    if model.solver != "spectral":
        return banded_problem(likelihood, model.solver, model.alpha, model.alpha, model.alpha)
    solver = spectral_solver(likelihood.counts.shape, periodic, trend=False)
    return spectral_problem(likelihood, solver, model.alpha, metric)


def fit_plain(likelihood: Likelihood, periodic: tuple[bool, ...], model: Model) -> Mixture:
    problem = _problem(likelihood, periodic, model, None)
    return alone(problem, *at_peak(problem))


def fit_fixed(
    likelihood: Likelihood,
    periodic: tuple[bool, ...],
    model: Model,
    log_lengths: Float[Array, " dim"],
    correlation: Float[Array, "dim dim"],
) -> Mixture:
    log_ell = jnp.mean(log_lengths) + jnp.log(jnp.linalg.det(correlation)) / (2 * len(periodic))
    stretch = jnp.exp(log_lengths - log_ell)
    metric = correlation * stretch * stretch[:, None]
    problem = _problem(likelihood, periodic, model, metric)
    return alone(problem, *at_time(problem, time_at(problem, log_ell)), metric)
