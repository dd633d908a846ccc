"""How many clusters there are: start with many, merge them one by one, and then try halos."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._columns import best, true_first
from ..._jax import Scalar, pick, product, select, triangular, zeros_from, zeros_unless
from ..._runtime import compiled
from .em import Cloud, Each, Parts, cloud_of, distances, iterate
from .gaussians import SLOTS

# The clusters at the start, the halos that are tried, and the steps at each stage.
_MOST, _HALOS, _STEPS = 24, 4, 6
# The share of the Bayesian information criterion's price that a cluster pays.
_PRICE = 0.55

Alive = Bool[Array, " slots"]


def parameters(dim: int) -> float:
    """Of one Gaussian, with its weight."""
    return (dim + 1) * (dim + 2) / 2


def _seeded(white: Float[Array, "dim n"], mass: Float[Array, " n"]) -> Int[Array, " n"]:
    """The nearest of some seeds, as for k-means++, with evenly spread numbers for random ones."""

    def seed(nearest: Array, level: Scalar) -> tuple[Array, Array]:
        # A power below 1 keeps outliers from taking every seed.
        running = jnp.cumsum(mass * jnp.minimum(nearest, 1e4) ** 0.6)
        squares = jnp.sum(
            (white - pick(white, jnp.sum(running < level * running[-1])[None], 1)) ** 2, 0
        )
        return jnp.minimum(nearest, squares), squares

    levels = jnp.asarray((0.5 + 0.618034 * np.arange(_MOST)) % 1, white.dtype)
    return jnp.argmin(lax.scan(seed, jnp.full_like(white[0], 1e4), levels)[1], axis=0)


def _merged(parts: Parts, alive: Alive) -> tuple[Float[Array, "slots slots"], Alive]:
    """The matrix that hands one cluster's rows to the partner that loses least by it."""
    size, slots = parts.size + 1e-3, np.arange(_MOST, dtype=np.int32)
    total = size[:, None] + size
    share, gap = (size[:, None] / total)[..., None, None], parts.mean[:, None] - parts.mean
    joint = parts.covariance + share * gap[..., None] * gap[..., None, :]
    joint = share * parts.covariance[:, None] + (1 - share) * joint
    log_width = triangular.log_det(jax.vmap(jax.vmap(triangular.cholesky))(joint))
    # Small clusters go first.
    alone = size[:, None] * (jnp.diagonal(log_width)[:, None] + 0.3 * jnp.log(share[..., 0, 0]))
    possible = alive[:, None] & alive & (slots[:, None] < slots)
    pair = jnp.argmin(jnp.where(possible, total * log_width - alone - alone.T, jnp.inf))
    kept, dropped = (split(pair.astype(np.int32), np.int32(_MOST)) for split in (lax.div, lax.rem))
    owners = jnp.where(slots == dropped, kept, slots)
    return (slots[:, None] == owners).astype(size.dtype), alive & (slots != dropped)


class _State(NamedTuple):
    members: Each
    parts: Parts
    alive: Alive
    score: Scalar  # the log likelihood, less the clusters' price


@functools.partial(jax.jit, static_argnums=3)
def _settled(cloud: Cloud, members: Each, alive: Alive, steps: int) -> _State:
    members, parts, likelihood = iterate(cloud, members, alive, steps)
    each = parameters(cloud.dim)
    akaike = 1 + (each + 1) / jnp.maximum(parts.size - each - 1, 1)
    price = jnp.maximum(_PRICE * jnp.log(jnp.sum(cloud.mass)) / 2, akaike)
    return _State(members, parts, alive, likelihood - each * jnp.sum(alive * price))


def _with_halo(cloud: Cloud, state: _State, tried: Alive) -> tuple[Each, Alive, Alive]:
    """Give a spare slot the outer rows of the cluster whose tails are least a Gaussian's."""
    members, parts, alive, _ = state
    squares = jnp.minimum(distances(cloud, parts)[0] / cloud.dim, 30)
    excess = jnp.sum(members * ((squares - 1) ** 2 - 2 / cloud.dim), axis=1)
    slots = np.arange(_MOST)
    which = best(jnp.where(alive & ~tried, excess / jnp.sqrt(parts.size + 10), -jnp.inf))
    outer = jnp.sum(pick(members * jax.nn.sigmoid(3 * squares - 4), which[None]), axis=0)
    chosen, spare = slots == which, (slots == jnp.argmin(alive)) & ~alive
    moved = jnp.any(spare) * (spare.astype(outer.dtype) - chosen)
    return members + moved[:, None] * outer, alive | spare, tried | chosen


def _search(
    white: Float[Array, "dim n"], hidden: Array, mass: Array
) -> tuple[Parts, Alive, Scalar]:
    cloud = cloud_of(white, hidden, mass)

    def stage(carry: tuple[_State, Each, Alive, Alive], halo: Array) -> tuple[tuple, None]:
        leader, members, alive, tried = carry
        state = _settled(cloud, members, alive, _STEPS)
        better = (state.score > leader.score) & (jnp.sum(alive) <= SLOTS)
        leader, (handed, left) = select(better, state, leader), _merged(state.parts, alive)
        merged = product(handed, state.members), left, tried
        # A halo takes two stages to settle.
        onward = lax.switch(
            halo,
            [
                lambda: merged,
                lambda: _with_halo(cloud, leader, tried & ~better),
                lambda: (state.members, alive, tried),
            ],
        )
        return (leader, *onward), None

    members, alive = (
        (np.arange(_MOST)[:, None] == _seeded(white, mass)) * cloud.mass,
        jnp.ones(_MOST, bool),
    )
    none = zeros_from(lambda: _settled(cloud, members, alive, _STEPS))
    start = none._replace(score=none.score - jnp.inf), members, alive, ~alive
    plan = jnp.array([0] * (_MOST - 1) + [1, 2] * _HALOS + [2], np.int32)
    _, parts, alive, score = lax.scan(stage, start, plan)[0][0]
    return *pick((parts, alive), true_first(alive)[:SLOTS]), score / jnp.sum(mass)


@compiled(effort="full")
def search(wanted: Bool[Array, " ways"], *each: Array) -> tuple[Parts, Alive, Array]:
    """The best clusters, and their log likelihood for each sample, less their price.

    That is for each way to whiten the rows that is `wanted`, from the arguments of `cloud_of`.
    """
    return lax.map(lambda one: zeros_unless(one[0], _search, *one[1:]), (wanted, *each))
