"""Entropy, information and divergences, as means over the rows of their own log densities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax import Scalar, take
from .._status import Status, first_of
from .density import Density, Fit, fit_density
from .rows import Code, Column, Rows, verdict

# A row's own log density is at most this far below the other's in Hellinger's terms.
_MOST_LOG_RATIO = 60.0
# A divergence keeps this share of what chance adds. With none, training would stop at that level.
_LEAK = 0.02


def _convergence(fit: Fit) -> Code:
    return first_of((~jnp.all(fit.converged), Status.NOT_CONVERGED))


def _entropy(rows: Rows, fit: Fit) -> Scalar:
    return fit.optimism - rows.mean(fit.log_density)


def entropy(rows: Rows) -> tuple[Scalar, Code]:
    fit = fit_density(rows.columns, rows.kept)
    return verdict(_entropy(rows, fit), rows.code, _convergence(fit))


def information(rows: Rows, split: int) -> tuple[Scalar, Code]:
    """Between the columns before `split` and the others."""
    sides = np.split(np.arange(len(rows.columns)), [split])
    joint = fit_density(rows.columns, rows.kept, [side[0] for side in sides if len(side) == 1])
    pairs = [fit_density(rows.columns[side], rows.kept) for side in sides if len(side) > 1]
    value = joint.apart + sum(_entropy(rows, fit) for fit in pairs) - _entropy(rows, joint)
    return verdict(value, rows.code, *map(_convergence, (joint, *pairs)))


def _above_noise(raw: Scalar, noise: Scalar, kind: str) -> Scalar:
    """`raw` less what chance adds, and smoothly down to almost zero as it comes near that.

    `noise` is the optimism of the fits. For near densities the other kinds are a quarter of KL.
    """
    noise = noise if kind == "kl" else noise / 4
    excess = jnp.maximum(raw - noise, 0)
    shrunk = excess * (1 - 1 / (1 + (jnp.minimum(excess, 1e4 * noise) / noise) ** 2))
    return shrunk + _LEAK * (jnp.maximum(raw, 0) - shrunk)


def from_function(rows: Rows, log_target: Column, kind: str) -> tuple[Scalar, Code]:
    """Only the rows' own density is sampled, so each kind is written as a mean under it."""
    fit = fit_density(rows.columns, rows.kept)
    lead = fit.log_density - log_target
    if kind == "kl":
        raw = rows.mean(lead)
    else:
        lead = jnp.clip(lead, -_MOST_LOG_RATIO, _MOST_LOG_RATIO)
        if kind == "js":
            shared = jax.nn.softplus(-lead) + jnp.exp(-lead) * jax.nn.softplus(lead)
            raw = math.log(2) - rows.mean(shared) / 2
        else:
            raw = 1 - rows.mean(jnp.exp(-lead / 2))
    return verdict(_above_noise(raw, fit.optimism, kind), rows.code, _convergence(fit))


def from_samples(both: Rows, kind: str) -> tuple[Scalar, Code]:
    """`both` has a leading axis. JS and Hellinger are bounds that are tight at the true ratio."""
    fits = lax.map(lambda rows: fit_density(rows.columns, rows.kept), both)
    swapped = take(fits.density, slice(None, None, -1))
    lead = fits.log_density - jax.vmap(Density.log_density)(swapped, both.columns, both.kept)
    if kind == "kl":
        raw = take(both, 0).mean(lead[0])
    elif kind == "js":
        raw = math.log(2) - jnp.mean(jax.vmap(Rows.mean)(both, jax.nn.softplus(-lead)))
    else:
        roots = jnp.exp(jnp.minimum(-lead, _MOST_LOG_RATIO) / 2)
        raw = 1 - jnp.mean(jax.vmap(Rows.mean)(both, roots))
    value = _above_noise(raw, jnp.sum(fits.optimism), kind)
    return verdict(value, *both.code, _convergence(fits))
