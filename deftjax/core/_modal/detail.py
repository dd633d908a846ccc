"""What the counts show beyond doubt, and the modes have missed: a narrow peak, a ridge or an edge.

At each of a few widths, from broad to half a cell, the counts around a cell are set against those
expected. Where they differ by far more than chance, their ratio corrects the density. So the
estimate resolves every cell once there are samples enough.
"""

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
# Added to both counts, so that an empty neighbourhood has a ratio.
_SPARE = 0.5


class Detail(NamedTuple):
    log_factor: Values
    leverage: Values  # how much one more count in a cell would add to it there
    noise: Float[Array, "widths *grid"]  # what chance in the counts around a cell is multiplied by


def _widths(shape: tuple[int, ...]) -> Float[np.ndarray, "widths dim"]:
    broadest = np.maximum(np.array(shape) / _BROADEST, 1)
    return np.geomspace(broadest, 0.5, 1 + math.ceil(np.log2(2 * np.max(broadest)) - 0.5))


def _bells(shape: tuple[int, ...], periodic: tuple[bool, ...], widths: Array) -> list[Array]:
    if len({*zip(shape, periodic)}) == 1:
        return [bell(shape[0], periodic[0], widths[0])] * len(shape)
    return [bell(*each) for each in zip(shape, periodic, widths)]


def detail_of(counts: Values, expected: Values, periodic: tuple[bool, ...]) -> Detail:
    def correct(state: tuple[Values, Values], widths: Array) -> tuple[tuple, Values]:
        log_factor, leverage = state
        around = jax.vmap(lambda x: along_axes(_bells(counts.shape, periodic, widths), x))
        seen, fitted = around(jnp.stack([counts, expected * jnp.exp(log_factor)])) + _SPARE
        # The root of a count has a variance of a quarter, and each axis of the bell lessens that.
        doubt = (jnp.sqrt(seen) - jnp.sqrt(fitted)) ** 2 * (4 * 2 ** (counts.ndim / 2))
        pooled, room = around(jnp.stack([doubt, jnp.ones_like(doubt)]))
        sure = clip((pooled / room - _CHANCE) / (_SURE - _CHANCE), 0, 1)
        gain = sure * sure * (3 - 2 * sure)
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
