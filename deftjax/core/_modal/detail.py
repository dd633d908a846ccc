"""What the counts show beyond doubt, and the modes have missed: a narrow peak, a ridge or an edge.

At each of a few widths, from broad to half a cell, the counts around a cell are set against those
expected. Where they differ by far more than chance, their ratio corrects the density. So the
estimate resolves every cell once there are samples enough. Where they differ only a little, but all
over the grid, a share of the ratio is taken, as by James and Stein.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax import clip
from .._solvers import along_axes, bell

Values = Float[Array, "*grid"]

# The broadest width is the box over this.
_BROADEST = 24.0
# No correction is taken below the first squared deviation, and all of it from the second.
_CHANCE, _SURE = 8.0, 24.0
# In a plane there are long, narrow windows too, for what changes fast along one axis, such as time.
# Each is so many cells wide, and the box over the second number long.
_NARROW = (1.0, 4.0), (0.5, 4.0), (0.5, 16.0)
# No cell adds more than this squared deviation to the grid's, so that a lone peak moves no other.
_MOST = 20.0
# Added to both counts, so that an empty neighbourhood has a ratio.
_SPARE = 0.5


class Detail(NamedTuple):
    log_factor: Values
    leverage: Values  # how much one more count in a cell would add to it there
    noise: Float[Array, "widths *grid"]  # what chance in the counts around a cell is multiplied by


def _widths(shape: tuple[int, ...]) -> Float[np.ndarray, "widths dim"]:
    broadest = np.maximum(np.array(shape) / _BROADEST, 1)
    widths = np.geomspace(broadest, 0.5, 1 + math.ceil(np.log2(2 * np.max(broadest)) - 0.5))
    if len(shape) != 2:
        return widths
    narrow = (np.where(np.eye(2), wide, np.array(shape) / long) for wide, long in _NARROW)
    return np.vstack([*(np.maximum(x, 0.5) for x in narrow), widths])


def _bells(shape: tuple[int, ...], periodic: tuple[bool, ...], widths: Array) -> list[Array]:
    if len({*zip(shape, periodic)}) == 1:
        return list(jax.vmap(functools.partial(bell, shape[0], periodic[0]))(widths))
    return [bell(*each) for each in zip(shape, periodic, widths)]


def _shared_gain(seen: Values, fitted: Values, variance: Values, widths: Array) -> Array:
    """The share of the differences that is more than chance, less two standard errors."""
    found = jnp.sum(clip((seen - fitted) ** 2 / fitted, None, _MOST))
    chance, window = jnp.sum(variance / fitted), math.prod(widths * (2 * math.pi) ** 0.5)
    return clip(1 - (jnp.sqrt(chance) + jnp.sqrt(2 * window)) ** 2 / (found + 1e-9), 0)


def detail_of(counts: Values, expected: Values, periodic: tuple[bool, ...]) -> Detail:
    def correct(state: tuple[Values, Values], widths: Array) -> tuple[tuple, Values]:
        log_factor, leverage = state
        bells, means = _bells(counts.shape, periodic, widths), expected * jnp.exp(log_factor)
        around = jax.vmap(functools.partial(along_axes, bells))
        seen, fitted = around(jnp.stack([counts, means])) + _SPARE
        # The root of a count has a variance of a quarter, and each axis of the bell lessens that.
        doubt = (jnp.sqrt(seen) - jnp.sqrt(fitted)) ** 2 * (4 * 2 ** (counts.ndim / 2))
        pooled, room = around(jnp.stack([doubt, jnp.ones_like(doubt)]))
        sure = clip((pooled / room - _CHANCE) / (_SURE - _CHANCE), 0, 1)
        gain = sure * sure * (3 - 2 * sure)
        if counts.ndim == 2:
            variance = along_axes([x * x for x in bells], means)
            gain += (1 - gain) * _shared_gain(seen, fitted, variance, widths)
        state = log_factor + gain * jnp.log(seen / fitted), leverage + 2 * gain / seen
        return state, gain / seen

    zeros, widths = jnp.zeros_like(counts), _widths(counts.shape).astype(counts.dtype)
    state, noise = lax.scan(correct, (zeros, zeros), jnp.asarray(widths))
    return Detail(*state, noise)


def draw_detail(
    detail: Detail, expected: Values, periodic: tuple[bool, ...], key: PRNGKeyArray
) -> Values:
    """How far another sample of counts would move `log_factor`, to first order."""
    shape = expected.shape
    chance = jnp.sqrt(expected + 1e-12) * jax.random.normal(key, shape, expected.dtype)

    def finer(moved: Values, one: tuple[Array, Values]) -> tuple[Values, None]:
        left = along_axes(_bells(shape, periodic, one[0]), chance - expected * moved)
        return moved + one[1] * left, None

    each = jnp.asarray(_widths(shape), expected.dtype), detail.noise
    return lax.scan(finer, jnp.zeros_like(expected), each)[0]
