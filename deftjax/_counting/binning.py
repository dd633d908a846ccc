"""Drop weighted points into cells."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._tree import if_needed
from .grid import Axis
from .rounding import Lattice, capacity, spread

# Points are summed in blocks of at least this many, since a float32 count stops growing at 2²⁴
# and rounds badly long before.
_BLOCK = 2**13


class _Share(NamedTuple):
    """One of the (at most two) slots that each point falls in along an axis."""

    slot: Int[Array, " n"]
    weight: Float[Array, " n"]


def _split(position: Array, last: Array | int, periodic: bool) -> list[_Share]:
    """Share each point between the two nearest of the nodes 0 to `last`."""
    if not periodic:
        position = jnp.clip(position, 0, last)
    floor = jnp.floor(position)
    lower, fraction = floor.astype(jnp.int32), position - floor
    if periodic:
        return [
            _Share(lower % (last + 1), 1 - fraction),
            _Share((lower + 1) % (last + 1), fraction),
        ]
    return [_Share(lower, 1 - fraction), _Share(jnp.minimum(lower + 1, last), fraction)]


def _shares(axis: Axis, x: Float[Array, " n"], binning: str) -> list[_Share]:
    u = axis.to_cells(x)
    if binning == "linear":
        return _split(u - 0.5, axis.size - 1, axis.periodic)
    return [_Share(jnp.clip(u, 0, axis.size - 1).astype(jnp.int32), jnp.ones_like(u))]


def _lattice_shares(axis: Axis, lattice: Lattice, x: Float[Array, " n"]) -> list[_Share]:
    """As `_shares`, with the lattice's points as further slots after the cells."""
    position = lattice.position(x)
    covered = lattice.active & (axis.periodic | (position > -1) & (position < lattice.last + 1))
    return [
        _Share(
            jnp.where(covered, axis.size + point.slot, cell.slot),
            jnp.where(covered, point.weight, cell.weight),
        )
        for cell, point in zip(
            _shares(axis, x, "linear"), _split(position, lattice.last, axis.periodic)
        )
    ]


def _accumulate(
    shape: tuple[int, ...],
    locate: Callable[[int, Array], list[_Share]],
    points: Float[Array, "n dim"],
    mass: Float[Array, " n"],
) -> Float[Array, "*shape"]:
    cells = math.prod(shape)

    def count(points: Array, mass: Array) -> Array:
        counts = jnp.zeros(cells, mass.dtype)
        for corner in itertools.product(*(locate(a, points[:, a]) for a in range(len(shape)))):
            index = sum(s.slot * math.prod(shape[a + 1 :]) for a, s in enumerate(corner))
            weight = math.prod((s.weight for s in corner), start=mass)
            counts = counts.at[index].add(weight, wrap_negative_indices=False)
        return counts

    size, block = mass.size, max(_BLOCK, cells)
    if size <= block:
        return count(points, mass).reshape(shape)
    # The last block is filled with copies of a point, which weigh nothing.
    points = jnp.pad(points, ((0, -size % block), (0, 0)), mode="edge")
    blocks = points.reshape(-1, block, len(shape)), jnp.pad(mass, (0, -size % block))
    # Without the barrier, XLA would add each point straight to the total.
    counts, _ = lax.scan(
        lambda total, one: (total + lax.optimization_barrier(count(*one)), None),
        jnp.zeros(cells, mass.dtype),
        (blocks[0], blocks[1].reshape(-1, block)),
    )
    return counts.reshape(shape)


def tally(
    axes: tuple[Axis, ...],
    points: Float[Array, "n dim"],
    mass: Float[Array, " n"],
    lattices: list[Lattice],
) -> Float[Array, "*slots"]:
    """Counts in the cells and, after them along each axis, on the points of its lattice."""
    shape = tuple(axis.size + capacity(axis, len(axes)) for axis in axes)
    return _accumulate(shape, lambda a, x: _lattice_shares(axes[a], lattices[a], x), points, mass)


def settle(
    axes: tuple[Axis, ...], counts: Float[Array, "*slots"], lattices: list[Lattice]
) -> Float[Array, "*grid"]:
    """Move a tally's counts from the lattices into the cells."""
    for axis, lattice in zip(axes, lattices):
        cells, heaps = jnp.split(jnp.moveaxis(counts, 0, -1), [axis.size], axis=-1)
        counts = cells + spread(axis, lattice, heaps)
    return counts


def bin_points(
    axes: tuple[Axis, ...],
    points: Float[Array, "n dim"],
    mass: Float[Array, " n"],
    binning: str,
    lattices: list[Lattice] | None = None,
) -> Float[Array, "*grid"]:
    """The histogram of `points`, which must lie in the box."""

    def direct() -> Array:
        shape = tuple(axis.size for axis in axes)
        return _accumulate(shape, lambda a, x: _shares(axes[a], x, binning), points, mass)

    if lattices is None:
        return direct()
    rounded = jnp.any(jnp.stack([lattice.active for lattice in lattices]))
    return if_needed(
        rounded, lambda: settle(axes, tally(axes, points, mass, lattices), lattices), direct
    )
