"""How many Gaussians: split one at a time, for as long as that pays for its parameters."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax import Scalar, in_float32, select, take
from .em import Cloud, alone, converge, expected_log, maximise, moments, step
from .gaussians import SLOTS, Gaussians

# The price of a Gaussian, as a share of what the Bayesian information criterion asks.
_PRICE = 0.55
# Steps that each way of splitting is given to show its worth.
_TRIAL_STEPS = 8
# A split is not followed up if its trial gained less than this share of the price. The search
# ends after so many splits in a row that did not pay.
_PROMISING, _PATIENCE = 0.3, 2
# While searching, the steps end once they change the log likelihood by about this many nats.
_ROUGH, _ROUGH_STEPS, _FINE_STEPS = 0.01, 60, 2000


def parameters(dim: int) -> int:
    """Of one Gaussian, with its weight."""
    return (dim + 1) * (dim + 2) // 2


def _cuts(white: list[Array]) -> Float[Array, "ways n"]:
    """Ways to part a Gaussian's samples, by sign: by place, into core and halo, or into a cross."""
    cuts = [*white, sum(e * e for e in white) - len(white)]
    for first, second in itertools.combinations(white, 2):
        cuts += [first + second, first - second] if len(white) == 2 else []
        cuts += [first * second, (first * first - second * second) / 2]
    return jnp.stack(cuts)


def _best_split(cloud: Cloud, one: Gaussians, log_density: Array) -> tuple[Gaussians, Scalar]:
    """Two Gaussians for the samples of one, with weights that add up to 1, and their gain."""
    before = expected_log(cloud.rows, one)
    mass = cloud.rows.mass * jnp.exp(jnp.clip(before - log_density, -30, 0))
    own = cloud._replace(rows=cloud.rows._replace(mass=mass))

    def attempt(cut: Array) -> tuple[Gaussians, Scalar]:
        def half(side: Array) -> Gaussians:
            return maximise(own, one, moments(own.rows, one, mass * jax.nn.sigmoid(side * cut)))

        pair = jax.vmap(half)(jnp.array([-8, 8], cut.dtype))
        pair, after = lax.fori_loop(
            0, _TRIAL_STEPS, lambda _, state: step(own, state[0], 2), (pair, 0 * cut)
        )
        return pair, jnp.sum(mass * (after - before + one.log_weight))

    pairs, gains = lax.map(attempt, _cuts(one.whiten(list(cloud.rows.points))))
    gains = jnp.nan_to_num(gains, nan=-jnp.inf)
    return take((pairs, gains), jnp.argmax(gains))


class _Growth(NamedTuple):
    gaussians: Gaussians
    used: Int[Array, ""]
    fresh: Int[Array, "2"]  # the slots that came from the last split
    splits: Gaussians  # for each slot, its best pair
    gains: Float[Array, " slots"]
    best: Gaussians
    best_count: Int[Array, ""]
    score: Scalar
    stage: Int[Array, ""]  # searching, polishing the best, or done


def grow(
    cloud: Cloud, middle: Float[Array, " dim"], wanted: Bool[Array, ""]
) -> tuple[Gaussians, Scalar]:
    """The best mixture, and its log likelihood less its price. Not differentiable."""
    mass, size = cloud.rows.mass, jnp.sum(cloud.rows.mass)

    def price(count: Array) -> Scalar:
        free = count * parameters(len(middle))
        # With few samples to a parameter, Akaike's criterion asks more.
        return free * jnp.maximum(
            _PRICE * jnp.log(size) / 2, size / jnp.maximum(size - 2 * free, 1)
        )

    fine = 1e-9 if in_float32(size) else 1e-24

    def turn(old: _Growth) -> _Growth:
        searching = old.stage == 0
        limits: Any = select(searching, (_ROUGH / size, _ROUGH_STEPS), (fine, _FINE_STEPS))
        gaussians, log_density = converge(cloud, old.gaussians, old.used, *limits)
        score = jnp.sum(mass * log_density) - price(old.used)
        better = (score > old.score) | ~searching & jnp.isfinite(score)
        best, best_count, score = select(
            better, (gaussians, old.used, score), (old.best, old.best_count, old.score)
        )
        going = searching & (old.used < jnp.minimum(best_count + _PATIENCE, SLOTS))

        def assess(i: Array, found: tuple) -> tuple:
            k = old.fresh[i]
            new = _best_split(cloud, take(gaussians, k), log_density)
            return jax.tree.map(lambda every, one: every.at[k].set(one), found, new)

        fresh = going * jnp.minimum(old.used, 2)
        splits, gains = lax.fori_loop(0, fresh, assess, (old.splits, old.gains))
        k = jnp.argmax(gains).astype(jnp.int32)
        slots, pair = jnp.stack([k, old.used]), take(splits, k)
        pair = pair._replace(log_weight=pair.log_weight + gaussians.log_weight[k])
        grown = jax.tree.map(lambda every, two: every.at[slots].set(two), gaussians, pair)
        going &= gains[k] > _PROMISING * (price(old.used + 1) - price(old.used))
        gaussians, count = select(going, (grown, old.used + 1), (best, best_count))
        return _Growth(
            gaussians, count, slots, splits, gains, best, best_count, score, old.stage + ~going
        )

    first, one = alone(middle, cloud.root), jnp.int32(1)
    pairs = jax.tree.map(lambda x: jnp.stack([x, x], axis=1), first)
    lowest = jnp.full(SLOTS, -jnp.inf, size.dtype)
    stage = jnp.where(wanted, 0, 2).astype(jnp.int32)
    start = _Growth(
        first, one, jnp.zeros(2, jnp.int32), pairs, lowest, first, one, lowest[0], stage
    )
    last = lax.while_loop(lambda growth: growth.stage < 2, turn, start)
    return last.best, last.score
