"""Posterior draws of a fit: which sampler serves, and its fields as the masses of cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._boundary import kernel
from .._counting import Grid
from .._models import Mixture, Model, lengths_at, to_log_mass
from .._theory import CHAINS, draw_laplace, hamiltonian, resample, rungs_of
from .._tree import Scalar, if_needed, select

# Rungs per prior. They span ±3.7 standard deviations of t, so this is 0.6 of one apart.
_RUNGS = 12


class Draws(NamedTuple):
    log_mass: Float[Array, "n *grid"]
    length_scales: Float[Array, "n *dim"]
    effective_size: Scalar


def _ladder(mixture: Mixture, grid: Grid, count: int) -> Any:
    """The rungs of every prior, along one leading axis."""

    def of_prior(inputs: tuple[Mixture, Scalar]) -> Any:
        one, log_weight = inputs
        return rungs_of(
            one.problem, one.solution, log_weight, count, lambda t: lengths_at(one, t, grid)
        )

    ladder = lax.map(of_prior, (mixture, jax.nn.log_softmax(mixture.evidence)))
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * count, *x.shape[2:]), ladder)


def _effective_share(log_mass: Float[Array, "rounds chains *grid"]) -> Scalar:
    """From how much more the chains' means of √Q differ than independent draws' would."""
    root = jnp.exp(log_mass / 2)
    overall = jnp.sum(jnp.var(root, axis=(0, 1), ddof=1))
    between = jnp.sum(jnp.var(jnp.mean(root, axis=0), axis=0, ddof=1))
    return jnp.minimum(overall / (len(root) * between), 1)


@kernel("model", "n", "method")
def draw_fields(
    mixture: Mixture, grid: Grid, key: PRNGKeyArray, model: Model, n: int, method: str
) -> Draws:
    ladder = _ladder(mixture, grid, 1 if model.scale == "fixed" else _RUNGS)
    normalise = jax.vmap(lambda values: to_log_mass(values, grid, model))
    if method == "laplace":
        keys = jax.random.split(key, n)
        values, lengths = lax.map(lambda k: draw_laplace(ladder, k), keys, batch_size=CHAINS)
        return Draws(normalise(values), lengths, jnp.asarray(n, values.dtype))

    def markov() -> Draws:
        values, lengths = hamiltonian(ladder, key, -(-n // CHAINS))
        log_mass = jax.vmap(normalise)(values)
        log_masses, lengths = (x.reshape(-1, *x.shape[2:])[:n] for x in (log_mass, lengths))
        return Draws(log_masses, lengths, n * _effective_share(log_mass))

    if grid.ndim > 1:
        return markov()
    values, lengths, effective_size, collapsed = resample(ladder, key, n)
    resampled = Draws(normalise(values), lengths, effective_size)
    return if_needed(collapsed, lambda: select(collapsed, markov(), resampled), lambda: resampled)
