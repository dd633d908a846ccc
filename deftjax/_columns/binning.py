"""Drop weighted points into cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import if_needed, select
from ..core._binning import Share, accumulate, split
from .atoms import matches
from .grid import Axis
from .heaps import Heaps, spread_heaps
from .rounding import Lattice, capacity, spread
from .ties import noise


def _shares(axis: Axis, x: Float[Array, " n"], binning: str) -> list[Share]:
    u = axis.to_cells(x)
    if binning == "linear":
        return split(u - 0.5, axis.size - 1, axis.periodic)
    return [Share(jnp.clip(u, 0, axis.size - 1).astype(jnp.int32), jnp.ones_like(u))]


class Detour(NamedTuple):
    """Where the rounded samples of one axis are counted, on their way to the cells."""

    lattice: Lattice
    heaps: Heaps | None = None

    def unless(self, skipped: Array) -> "Detour":
        heaps = self.heaps and self.heaps._replace(layers=self.heaps.layers * ~skipped)
        return Detour(self.lattice._replace(active=self.lattice.active & ~skipped), heaps)


def any_taken(detours: list[Detour]) -> Bool[Array, ""]:
    used = [
        d.lattice.active | (d.heaps is not None and jnp.any(d.heaps.moved > 0)) for d in detours
    ]
    return jnp.any(jnp.stack(used))


def _detour_shares(axis: Axis, detour: Detour, points: int, x: Float[Array, " n"]) -> list[Share]:
    """As `_shares`, with the lattice's `points` and then the heaps as further slots."""
    lattice, heaps = detour
    position = lattice.position(x)
    covered = lattice.active & (axis.periodic | (position > -1) & (position < lattice.last + 1))
    pairs = zip(_shares(axis, x, "linear"), split(position, lattice.last, axis.periodic))
    shares = [select(covered, p._replace(slot=axis.size + p.slot), cell) for cell, p in pairs]
    if heaps is None:
        return shares
    fixed = lax.stop_gradient(x)
    heap = jnp.searchsorted(heaps.values, fixed - 2 * noise(fixed)).astype(jnp.int32)
    heap = jnp.minimum(heap, heaps.values.size - 1)
    moved = jnp.where(matches(fixed, heaps.values[heap]), heaps.moved[heap], 0)
    nearer = jnp.where(shares[0].weight > 0.5, shares[0].slot, shares[1].slot)
    heaped = [Share(nearer, jnp.maximum(1 - moved, 0)), Share(axis.size + points + heap, moved)]
    return select(moved > 0, heaped, shares)


def tally(
    axes: tuple[Axis, ...],
    points: Float[Array, "n dim"],
    mass: Float[Array, " n"],
    detours: list[Detour],
) -> Float[Array, "*slots"]:
    """Counts in the cells and, after them along each axis, on its lattice and its heaps."""
    lattice = [capacity(axis, len(axes)) for axis in axes]
    heaps = [0 if d.heaps is None else d.heaps.values.size for d in detours]
    shape = tuple(axis.size + lattice[a] + heaps[a] for a, axis in enumerate(axes))
    return accumulate(
        shape, lambda a, x: _detour_shares(axes[a], detours[a], lattice[a], x), points, mass
    )


def settle(
    axes: tuple[Axis, ...], counts: Float[Array, "*slots"], detours: list[Detour]
) -> Float[Array, "*grid"]:
    """Move a tally's counts from the lattices and the heaps into the cells."""

    def along(axis: Axis, detour: Detour, counts: Array) -> Array:
        cuts = [axis.size, axis.size + capacity(axis, len(axes))]
        cells, rounded, heaped = jnp.split(jnp.moveaxis(counts, 0, -1), cuts, axis=-1)
        cells, heaps = cells + spread(axis, detour.lattice, rounded), detour.heaps
        if heaps is None:
            return cells
        return if_needed(
            jnp.any(heaps.moved > 0),
            lambda: cells + spread_heaps(axis, heaps, heaped),
            lambda: cells,
        )

    for axis, detour in zip(axes, detours):
        counts = along(axis, detour, counts)
    return counts


def bin_points(
    axes: tuple[Axis, ...],
    points: Float[Array, "n dim"],
    mass: Float[Array, " n"],
    binning: str,
    detours: list[Detour] | None = None,
) -> Float[Array, "*grid"]:
    """The histogram of `points`, which must lie in the box."""

    def direct() -> Array:
        shape = tuple(axis.size for axis in axes)
        return accumulate(shape, lambda a, x: _shares(axes[a], x, binning), points, mass)

    if detours is None or binning != "linear":
        return direct()
    return if_needed(
        any_taken(detours),
        lambda: settle(axes, tally(axes, points, mass, detours), detours),
        direct,
    )
