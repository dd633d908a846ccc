"""Members of a pool that its cells cannot serve. Each gets its own survey, and is fitted alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._columns import Findings, Histogram
from .._intake import Model
from .._pooling import Answer, MemberRunner, Modes, Population, welcome
from .._runtime import compiled
from .mixing import mix
from .pooled import Members, Pooled, result_of

# A member is narrow if its rows spread over less than this share of what all rows do. A pool that
# follows a covariate learns where each member lies, and so can serve narrower ones.
_NARROW = {False: 1 / 3, True: 1 / 8}
# Chance must make so few rows that narrow less often than this.
_CHANCE = 1e-3


def _variances(counts: Float[Array, "*grid"]) -> Float[Array, " dim"]:
    def along(a: int, size: int) -> Array:
        masses = jnp.sum(counts, tuple(b for b in range(counts.ndim) if b != a)) + 1e-30
        masses, u = masses / jnp.sum(masses), jnp.arange(size, dtype=counts.dtype)
        return jnp.sum(masses * (u - jnp.sum(masses * u)) ** 2)

    return jnp.stack([along(*pair) for pair in enumerate(counts.shape)])


@compiled("follows")
def are_narrow(
    counts: Float[Array, "members *grid"], whole: Float[Array, "*grid"], follows: bool
) -> Bool[Array, " members"]:
    """The shared modes would give such a member mass wherever the others lie."""
    counts, whole = jax.lax.stop_gradient((counts, whole))
    ratios = jnp.min(jax.vmap(_variances)(counts) / _variances(whole), axis=1)
    sizes = jnp.sum(counts.reshape(len(counts), -1), axis=1)
    # Chernoff's bound for a variance.
    log_chances = (sizes - 1) / 2 * (jnp.log(ratios) + 1 - ratios)
    return (ratios < _NARROW[follows] ** 2) & (log_chances < np.log(_CHANCE)) & (sizes > 2.5)


@compiled()
def _unlike(population: Population) -> Population:
    return population._replace(log_odds=jnp.full_like(population.log_odds, -1e30))


@compiled("model")
def _members(
    own: tuple[Histogram, Findings], modes: Modes, answers: Answer, model: Model
) -> Members:
    def one(histogram: Histogram, findings: Findings, answer: Answer) -> Members:
        result = result_of(histogram, findings.charge, answer, model)
        if findings.atoms is not None:
            result = mix(histogram, findings, result)
        return histogram, findings, result, Pooled(modes, answer.prior, findings.size)

    return jax.vmap(one)(*own, answers)


def fitted_alone(
    runner: MemberRunner, own: Any, modes: Modes, population: Population, designs: Any, model: Model
) -> Members:
    """`own` holds the histograms and the findings of their own surveys."""
    counts = own[0].counts.reshape(len(designs), -1)
    return _members(own, modes, welcome(runner, modes, _unlike(population), counts, designs), model)
