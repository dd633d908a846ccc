"""Entropy, information and divergences, as means over the rows of their own log densities."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax import Scalar, count_below, count_up_to, pick, select, take
from .._status import Status, first_of
from .density import Density, Fit, fit_density
from .rows import Code, Column, Rows, screen, surveyed, surveyed_together, verdict

# A row's own log density is at most this far below the other's in Hellinger's terms.
_MOST_LOG_RATIO = 60.0
# A divergence keeps this share of what chance adds. With none, training would stop at that level.
_LEAK = 0.02


class Target(NamedTuple):
    """What a density says of some rows."""

    log_density: Column
    ruled_out: Any = False  # where it is zero, though the `log_density` goes on to pull rows back
    levels: tuple[Column, Column] | None = None  # the place and the width of each one's, or zeros


def _convergence(fit: Fit) -> Code:
    return first_of((~jnp.all(jnp.isfinite(fit.optimism)), Status.NOT_CONVERGED))


def _entropy(rows: Rows, fit: Fit) -> Scalar:
    return fit.optimism - rows.mean(fit.log_density)


def entropy(rows: Rows) -> tuple[Scalar, Code]:
    fit = fit_density(rows := surveyed(rows))
    return verdict(_entropy(rows, fit), rows.code, _convergence(fit))


def information(rows: Rows, split: int) -> tuple[Scalar, Code]:
    """Between the columns before `split` and the others."""
    sides = np.split(np.arange(len(rows.columns)), [split])
    rows = surveyed(rows, opens=True)
    joint = fit_density(rows, [side[0] for side in sides if len(side) == 1], labels=True)
    pairs = [fit_density(rows.only(side), labels=True) for side in sides if len(side) > 1]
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


def _beside_point_masses(rows: Rows, levels: Column, widths: Column) -> Fit:
    """A row at one of the target's `levels` has the share of all such, over that level's width."""
    pointed = rows.kept & (widths > 0)
    others = screen(jnp.where(rows.kept & ~pointed, rows.columns, jnp.nan).T, rows.weights)
    others = select(others.code == Status.OK, others, rows)
    fit = fit_density(surveyed(others))
    ordered, own = lax.sort((jnp.where(pointed, levels, jnp.inf), rows.own), is_stable=False)
    below = jnp.cumsum(jnp.pad(own, (1, 0)))
    ties = pick(below, count_up_to(ordered, levels)) - pick(below, count_below(ordered, levels))
    ties = jnp.where(pointed, jnp.maximum(ties, rows.own), 1)
    own = jnp.log(ties / below[-1]) - jnp.log(jnp.where(pointed, widths, 1))
    own = jnp.where(pointed, own, fit.log_density + jnp.log(rows.mean(others.kept * 1.0)))
    optimism = fit.optimism * rows.mean(~pointed * 1.0) + rows.mean(pointed * rows.own / ties) / 2
    return fit._replace(log_density=own, optimism=optimism)


def from_function(rows: Rows, target: Target, kind: str) -> tuple[Scalar, Code]:
    """Only the rows' own density is sampled, so each kind is written as a mean under it."""
    log_target, ruled_out, pointed = target
    fit = _beside_point_masses(rows, *pointed) if pointed else fit_density(surveyed(rows))
    possible = log_target > -jnp.inf
    lead = fit.log_density - jnp.where(possible, log_target, 0)
    if kind == "kl":
        # The other rows keep their gradient.
        raw = rows.mean(jnp.where(possible, lead, 0))
        endless = jnp.where(jnp.any(rows.kept & (ruled_out | ~possible)), jnp.inf, 0)
    else:
        endless, lead = 0, jnp.where(possible, lead, _MOST_LOG_RATIO)
        lead = jnp.clip(lead, -_MOST_LOG_RATIO, _MOST_LOG_RATIO)
        if kind == "js":
            shared = jax.nn.softplus(-lead) + jnp.exp(-lead) * jax.nn.softplus(lead)
            raw = math.log(2) - rows.mean(shared) / 2
        else:
            raw = 1 - rows.mean(jnp.exp(-lead / 2))
    return verdict(endless + _above_noise(raw, fit.optimism, kind), rows.code, _convergence(fit))


def from_samples(both: Rows, kind: str) -> tuple[Scalar, Code]:
    """`both` has a leading axis. JS and Hellinger are bounds that are tight at the true ratio."""
    fits = lax.map(fit_density, both := surveyed_together(both))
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
