"""The default for one open axis: three priors, averaged by their evidence.

1. α = 2 with even smoothness. It is also the pilot for the others.
2. α = 2 about a free Gaussian, stiff wherever the pilot is straight.
3. α = 3, stiff wherever the pilot is low.

The set and its constants were chosen on the tuning densities of `bench/`, where a fourth prior
gained under 1%. All three run through one compiled search.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, take
from ..core._theory import Likelihood, Optimum, at_peak, banded_problem
from .masses import blur
from .mixture import Mixture, alone

_ALPHAS = (2.0, 2.0, 3.0)
_FREE = (2.0, 3.0, 3.0)
# Their odds beforehand, with mean 1. Favouring the smoothest helps on near-Gaussian densities.
_ODDS = (0.6, 0.6, 1.8)
# β ∝ (feature / its maximum + floor)^−power, for the pilot's curvature and for its density.
_FLOOR, _CURVATURE_POWER, _DENSITY_POWER = 0.02, 2, 4
# The pilot's squared curvature is blurred over this many boxes at t = 0: about 1.5 times the
# distance that it smooths over at its mode.
_BLUR = 0.32


def _log_profiles(pilot: Optimum) -> Float[Array, "3 cells"]:
    density = jnp.exp(jnp.min(pilot.field.values) - pilot.field.values)
    width = _BLUR * jnp.exp((jnp.log(jnp.mean(density)) - pilot.t) / 4)
    curvature = pilot.field.amplitudes
    curvature = curvature / lax.stop_gradient(jnp.max(jnp.abs(curvature)) + 1e-15)
    curvature = jnp.maximum(blur(curvature**2, 0, width), 0) + 1e-10
    by_curvature = -_CURVATURE_POWER * jnp.log(curvature / jnp.max(curvature) + _FLOOR)
    # A difference is centred ahead of the cell that it starts in.
    ahead = jnp.append(density[1:], density[-1])
    by_density = -_DENSITY_POWER * jnp.log(ahead + _FLOOR)
    return jnp.where(pilot.converged, jnp.stack([0 * density, by_curvature, by_density]), 0)


def occam(counts: Float[Array, " cells"], free: Scalar | float) -> Scalar:
    """Restate the flat prior on free polynomials in units of the data's spread, not the box's.

    Without it, the width of the box would decide between priors that free different numbers.
    """
    x, mass = (jnp.arange(counts.size) + 0.5) / counts.size, counts / jnp.sum(counts)
    variance = jnp.sum(mass * (x - jnp.sum(mass * x)) ** 2) + counts.size**-2 / 12
    return free * (free - 1) / 4 * jnp.log(variance)


def fit_local(likelihood: Likelihood, solver: str) -> Mixture:
    counts = likelihood.counts

    def fit_one(profiles: Array, prior: tuple[Array, Scalar, Scalar]) -> tuple[Array, Mixture]:
        index, alpha, free = prior
        problem = banded_problem(likelihood, solver, 3, alpha, free, profiles[index])
        solution, evidence = at_peak(problem)
        one = take(alone(problem, solution, evidence), 0)
        handicap = occam(counts, free) + jnp.log(jnp.array(_ODDS))[index]
        # A prior that fails, which takes a very sharp peak in float32, leaves it to the others.
        evidence = jnp.where(solution.converged, one.evidence + handicap, -1e30)
        profiles = lax.cond(index == 0, _log_profiles, lambda _: profiles, solution)
        return profiles, one._replace(evidence=evidence)

    priors = jnp.arange(3), jnp.array(_ALPHAS, counts.dtype), jnp.array(_FREE, counts.dtype)
    return lax.scan(fit_one, jnp.zeros((3, counts.size), counts.dtype), priors)[1]
