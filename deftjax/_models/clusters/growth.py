"""How many Gaussians: split one at a time, for as long as that pays for its parameters."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax import Scalar, count_below, if_needed, in_float32, select, take
from .em import Bells, Cloud, alone, converge, expect, log_terms, maximise, moments
from .gaussians import SLOTS

# The price of a Gaussian, as a share of what the Bayesian information criterion asks.
_PRICE = 0.55
# Each way of splitting is given so many steps to show its worth, on so many of the samples.
_TRIAL_STEPS, _TRIAL_ROWS = 5, 1024
# A split is not followed up if its trial gained less than this share of the price. The search
# ends after so many splits in a row that did not pay.
_PROMISING, _PATIENCE = 0.3, 2
# While searching, the steps end once they change the log likelihood by about this many nats.
_ROUGH, _ROUGH_STEPS, _FINE_STEPS = 0.3, 12, 2000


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


def _drawn(cloud: Cloud) -> Cloud:
    """Rows of equal mass that stand for these, if there are more of them than a trial takes."""
    if len(cloud.mass) <= _TRIAL_ROWS:
        return cloud
    running = jnp.cumsum(cloud.mass)
    each = jnp.full(_TRIAL_ROWS, running[-1] / _TRIAL_ROWS)
    rows = count_below(running, each * (jnp.arange(_TRIAL_ROWS, dtype=each.dtype) + 0.5))
    return cloud._replace(table=cloud.table[:, rows], mass=each)


def _best_split(cloud: Cloud, one: Bells, log_density: Array) -> tuple[Bells, Scalar]:
    """Two Gaussians for the samples of one, with weights that add up to 1, and their gain."""
    before = log_terms(cloud, one)[0][0]
    own = cloud._replace(mass=cloud.mass * jnp.exp(jnp.clip(before - log_density, -30, 0)))
    few, twins = _drawn(own), jax.tree.map(lambda x: jnp.concatenate([x, x]), one)
    white = log_terms(few, twins)[1]

    def attempt(cut: Array) -> tuple[Bells, Scalar]:
        def step(_: int, state: tuple) -> tuple:
            pair = state[0].moved(maximise(few, *state[:2]))
            return pair, *expect(few, pair)

        shares = jax.nn.sigmoid(jnp.array([[-8], [8]], cut.dtype) * cut)
        first = twins, moments(few, white, shares, few.mass), 0 * cut
        pair, _, after = lax.fori_loop(0, _TRIAL_STEPS, step, first)
        return pair, jnp.nan_to_num(jnp.sum(few.mass * after), nan=-jnp.inf)

    pairs, scores = jax.vmap(attempt)(_cuts(list(white[0])))
    pair = take(pairs, jnp.argmax(scores))
    gain = jnp.sum(own.mass * (jnp.logaddexp(*log_terms(own, pair)[0]) - before + one.log_weight))
    return pair, jnp.nan_to_num(gain, nan=-jnp.inf)


class _Growth(NamedTuple):
    gaussians: Bells
    used: Int[Array, ""]
    fresh: Int[Array, "2"]  # the slots that came from the last split
    splits: Bells  # for each slot, its best pair
    gains: Float[Array, " slots"]
    best: Bells
    best_count: Int[Array, ""]
    score: Scalar
    stage: Int[Array, ""]  # searching, polishing the best, or done


def grow(cloud: Cloud, wanted: Bool[Array, ""]) -> tuple[Bells, Scalar]:
    """The best mixture, and its log likelihood less its price. Not differentiable."""
    mass, size = cloud.mass, jnp.sum(cloud.mass)

    def price(count: Array) -> Scalar:
        free = count * parameters(cloud.dim)
        # With few samples to a parameter, Akaike's criterion asks more.
        return free * jnp.maximum(
            _PRICE * jnp.log(size) / 2, size / jnp.maximum(size - 2 * free, 1)
        )

    fine = 1e-7 if in_float32(size) else 1e-24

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

        def assess() -> tuple[Bells, Array]:
            fresh = take(gaussians, old.fresh[:, None])
            new = jax.vmap(_best_split, (None, 0, None))(cloud, fresh, log_density)
            return jax.tree.map(lambda every, two: every.at[old.fresh].set(two), found, new)

        found = old.splits, old.gains
        splits, gains = if_needed(going, assess, lambda: found)
        k = jnp.argmax(gains).astype(jnp.int32)
        slots, pair = jnp.stack([k, old.used]), take(splits, k)
        pair = pair._replace(log_weight=pair.log_weight + gaussians.log_weight[k])
        grown = jax.tree.map(lambda every, two: every.at[slots].set(two), gaussians, pair)
        going &= gains[k] > _PROMISING * (price(old.used + 1) - price(old.used))
        gaussians, count = select(going, (grown, old.used + 1), (best, best_count))
        return _Growth(
            gaussians, count, slots, splits, gains, best, best_count, score, old.stage + ~going
        )

    first, one = alone(SLOTS, cloud), jnp.int32(1)
    pairs = jax.tree.map(lambda x: jnp.stack([x, x], axis=1), first)
    lowest = jnp.full(SLOTS, -jnp.inf, size.dtype)
    stage = jnp.where(wanted, 0, 2).astype(jnp.int32)
    start = _Growth(
        first, one, jnp.zeros(2, jnp.int32), pairs, lowest, first, one, lowest[0], stage
    )
    last = lax.while_loop(lambda growth: growth.stage < 2, turn, start)
    return last.best, last.score
