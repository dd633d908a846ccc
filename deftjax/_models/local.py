"""The default for one open axis: three priors, averaged by their evidence.

1. α = 2 with even smoothness. It is also the pilot for the others.
2. α = 2 about a free Gaussian, stiff wherever the pilot is straight.
3. α = 3, stiff wherever the pilot is low.

The set and its constants were chosen on the tuning densities of `bench/`, where a fourth prior
gained under 1%. All three run through one compiled search.

With a base they run twice, without it and about it. A seventh is nearly the base alone: α = 1,
which frees no polynomial, held to long ℓ.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import clip, pick, ratio
from ..core._theory import Likelihood, Optimum, at_peak, banded_problem
from .masses import blur, variance_along
from .mixture import DOUBT, Mixture, weighed

_ALPHAS = (2.0, 2.0, 3.0)
_FREE = (2.0, 3.0, 3.0)
# Their odds beforehand, with mean 1. Favouring the smoothest helps on near-Gaussian densities.
_ODDS = (0.6, 0.6, 1.8)
# β ∝ (feature / its maximum + floor)^−power, for the pilot's curvature and for its density.
_FLOOR, _CURVATURE_POWER, _DENSITY_POWER = 0.02, 2, 4
# The pilot's squared curvature is blurred over this many boxes at t = 0: about 1.5 times the
# distance that it smooths over at its mode.
_BLUR = 0.32
# The chance beforehand that a base is right, and the last t of the prior that stands for that.
_TRUST, _TRUSTING_END = 0.5, 1.0


def _log_profiles(pilot: Optimum, likelihood: Likelihood) -> Float[Array, "3 cells"]:
    field = likelihood.with_base(pilot.field.values)
    density = jnp.exp(jnp.min(field) - field)
    width = _BLUR * jnp.exp((jnp.log(jnp.mean(density)) - pilot.t) / 4)
    curvature = pilot.field.amplitudes
    curvature = curvature / lax.stop_gradient(jnp.max(jnp.abs(curvature)) + 1e-15)
    curvature = clip(blur(curvature * curvature, 0, width), 0) + 1e-10
    by_curvature = -_CURVATURE_POWER * jnp.log(ratio(curvature, jnp.max(curvature)) + _FLOOR)
    # A difference is centred ahead of the cell that it starts in.
    ahead = pick(density, np.arange(1, field.size + 1))
    by_density = -_DENSITY_POWER * jnp.log(ahead + _FLOOR)
    each = jnp.stack([jnp.zeros_like(field), by_curvature, by_density])
    return jnp.where(pilot.converged, each, 0)


def occam(counts: Float[Array, " cells"], free: Any) -> Array:
    """Restate the flat prior on free polynomials in units of the data's spread, not the box's.

    Without it, the width of the box would decide between priors that free different numbers.
    """
    return free * (free - 1) / 4 * jnp.log(variance_along(counts, 0) + counts.size**-2 / 12)


class _Priors(NamedTuple):
    profile: Any  # its place among the `_log_profiles`. A prior with the first is a pilot.
    alpha: Any
    free: Any
    odds: Any  # with mean 1
    centred: Any


def _priors(based: bool) -> _Priors:
    usual = np.array([range(3), _ALPHAS, _FREE, _ODDS, (0,) * 3])
    if not based:
        return _Priors(*usual)
    table = np.column_stack([usual, usual, (0, 1, 1, 3, 1)])
    table[3] *= 7 / 3 * np.repeat([DOUBT, 1 - DOUBT - _TRUST, _TRUST], [3, 3, 1])
    table[4, 3:] = 1
    return _Priors(*table)


def fit_local(likelihood: Likelihood, solver: str) -> Mixture:
    counts, base = likelihood.counts, likelihood.log_base

    def fit_one(profiles: Array, prior: _Priors) -> tuple[Array, Mixture]:
        own = likelihood.centred(None if base is None else prior.centred * base)
        profile = pick(profiles, prior.profile.astype(jnp.int32))
        problem = banded_problem(own, solver, 3, prior.alpha, prior.free, profile)
        if base is not None:
            t_end = jnp.where(prior.alpha == 1, _TRUSTING_END, problem.t_end)
            problem = dataclasses.replace(problem, t_end=t_end)
        solution, evidence = at_peak(problem)
        one = Mixture(problem, solution, evidence, jnp.ones((1, 1), counts.dtype))
        return jnp.where(prior.profile == 0, _log_profiles(solution, own), profiles), one

    priors = _Priors._make(x.astype(counts.dtype) for x in _priors(base is not None))
    each = lax.scan(fit_one, jnp.zeros((3, counts.size), counts.dtype), priors)[1]
    return weighed(each, occam(counts, priors.free) + np.log(priors.odds))
