"""Linear binning, which is differentiable in the points and their masses."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax import clip, pick, rounded_once

# Points are summed in blocks of at least this many, since a float32 count stops growing at 2²⁴
# and rounds badly long before.
_BLOCK = 2**13


class Share(NamedTuple):
    """One of the (at most two) slots that each point falls in along an axis."""

    slot: Int[Array, " n"]
    weight: Float[Array, " n"]


def split(position: Array, last: Array | int, periodic: bool) -> list[Share]:
    """Share each point between the two nearest of the nodes 0 to `last`."""
    position = rounded_once(position if periodic else clip(position, 0, last))
    floor = jnp.floor(position)
    lower, fraction = floor.astype(jnp.int32), position - floor
    if periodic:
        return [
            Share(lower % (last + 1), 1 - fraction),
            Share((lower + 1) % (last + 1), fraction),
        ]
    return [Share(lower, 1 - fraction), Share(jnp.minimum(lower + 1, last), fraction)]


def _corners(shape: tuple[int, ...], shares: list[list[Share]]) -> Iterator[Share]:
    """The flat slots around each point."""
    for corner in itertools.product(*shares):
        index = corner[0].slot
        for length, share in zip(shape[1:], corner[1:]):
            index = index * length + share.slot
        yield Share(index, functools.reduce(jnp.multiply, (share.weight for share in corner)))


def interpolated(
    tables: Float[Array, "k *shape"], shares: list[list[Share]]
) -> Float[Array, "k n"]:
    """The transpose of counting."""
    slots, weights = map(jnp.stack, zip(*_corners(tables.shape[1:], shares)))
    return jnp.sum(pick(tables.reshape(len(tables), -1), slots, 1) * weights, axis=1)


def accumulate(
    shape: tuple[int, ...],
    locate: Callable[[int, Array], list[Share]],
    points: Float[Array, "n dim *parts"],
    mass: Float[Array, " n"],
) -> Float[Array, "*shape"]:
    """The mass in each slot. `locate` gives the shares of the points along one axis."""
    cells = math.prod(shape)
    block = max(_BLOCK, cells)
    blocks = -(-mass.size // block) or 1
    counts = jnp.zeros(blocks * cells, mass.dtype)
    for index, weight in _corners(shape, [locate(a, points[:, a]) for a in range(len(shape))]):
        if blocks > 1:
            start = lax.iota(index.dtype, mass.size) // block * cells
            index = start + jnp.clip(index, 0, cells - 1)
        counts = counts.at[index].add(weight * mass, mode="clip", wrap_negative_indices=False)
    return counts.reshape(shape) if blocks == 1 else jnp.sum(counts.reshape(blocks, *shape), 0)
