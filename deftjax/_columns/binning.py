"""Drop weighted points into cells."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import are_alike, if_needed, pick, select, stacked, zeros_unless
from ..core._binning import Share, accumulate, split
from .grid import Axis
from .heaps import Heaps, spread_heaps
from .rounding import Lattice, capacity, spread
from .ties import locate

# Positions along one axis, and after them their places in its cells, if a frame has moved those.
Places = Float[Array, "n *both"]


def cell_shares(axis: Axis, x: Places, binning: str) -> list[Share]:
    u = axis.to_cells(x) if x.ndim == 1 else x[:, 1]
    if binning == "linear":
        return split(u - 0.5, axis.size - 1, axis.periodic)
    return [Share(jnp.clip(u, 0, axis.size - 1).astype(jnp.int32), jnp.ones_like(u))]


class ValueSlots(NamedTuple):
    """Where the rounded samples of one axis are counted, on their way to the cells."""

    lattice: Lattice
    heaps: Heaps | None = None

    def unless(self, skipped: Array) -> "ValueSlots":
        heaps = self.heaps and self.heaps._replace(moved=self.heaps.moved * ~skipped)
        return ValueSlots(self.lattice._replace(active=self.lattice.active & ~skipped), heaps)


def any_taken(value_slots: list[ValueSlots]) -> Bool[Array, ""]:
    used = [
        d.lattice.active | (d.heaps is not None and jnp.any(d.heaps.moved > 0)) for d in value_slots
    ]
    return jnp.any(jnp.stack(used))


def tally_size(axis: Axis, slots: ValueSlots, dim: int) -> int:
    return axis.size + capacity(axis, dim) + (0 if slots.heaps is None else slots.heaps.values.size)


def slot_shares(axis: Axis, slots: ValueSlots, dim: int, places: Places) -> list[Share]:
    """As `cell_shares`, with the lattice's points and then the heaps as further slots."""
    (lattice, heaps), points = slots, capacity(axis, dim)
    x = places if places.ndim == 1 else places[:, 0]
    position = lattice.position(x)
    covered = lattice.active & (axis.periodic | (position > -1) & (position < lattice.last + 1))
    pairs = zip(cell_shares(axis, places, "linear"), split(position, lattice.last, axis.periodic))
    shares = [select(covered, p._replace(slot=axis.size + p.slot), cell) for cell, p in pairs]
    if heaps is None:
        return shares
    fixed = lax.stop_gradient(x)

    def find() -> tuple[Array, Array]:
        heap, there = locate(fixed, heaps.values, heaps.slack)
        return heap, jnp.where(there, pick(heaps.moved, heap), 0)

    heap, moved = zeros_unless(jnp.any(heaps.moved > 0), find)
    nearer = jnp.where(shares[0].weight > 0.5, shares[0].slot, shares[1].slot)
    heaped = [Share(nearer, jnp.maximum(1 - moved, 0)), Share(axis.size + points + heap, moved)]
    return select(moved > 0, heaped, shares)


def tally(
    axes: tuple[Axis, ...],
    points: Float[Array, "n dim *both"],
    mass: Float[Array, " n"],
    value_slots: list[ValueSlots],
) -> Float[Array, "*slots"]:
    """Counts in the cells and, after them along each axis, on its lattice and its heaps."""
    dim = len(axes)
    shape = tuple(tally_size(axis, slots, dim) for axis, slots in zip(axes, value_slots))
    return accumulate(
        shape, lambda a, x: slot_shares(axes[a], value_slots[a], dim, x), points, mass
    )


def spread_tally(
    axes: tuple[Axis, ...], counts: Float[Array, "*slots"], value_slots: list[ValueSlots]
) -> Float[Array, "*grid"]:
    """Move a tally's counts from the lattices and the heaps into the cells."""

    def along(axis: Axis, slots: ValueSlots, counts: Array) -> Array:
        ends, cuts = [axis.size, axis.size + capacity(axis, len(axes))], axis.cuts
        cells, rounded, heaped = jnp.split(jnp.moveaxis(counts, 0, -1), ends, axis=-1)
        cells, heaps = cells + spread(axis, cuts, slots.lattice, rounded), slots.heaps
        if heaps is None:
            return cells
        return if_needed(
            jnp.any(heaps.moved > 0),
            lambda: cells + spread_heaps(cuts, heaps, heaped),
            lambda: cells,
        )

    each = list(zip(axes, value_slots))
    if len(each) == 2 and are_alike(*each):
        # A loop halves the code. Its state keeps one shape, with zeros after the cells.
        size, spare = axes[0].size, len(counts) - axes[0].size

        def step(counts: Array, one: tuple[Axis, ValueSlots]) -> tuple[Array, None]:
            return jnp.pad(along(*one, counts), ((0, 0), (0, spare))), None

        return lax.scan(step, counts, stacked(each))[0][:size, :size]
    for axis, slots in each:
        counts = along(axis, slots, counts)
    return counts


def bin_points(
    axes: tuple[Axis, ...],
    points: Float[Array, "n dim *both"],
    mass: Float[Array, " n"],
    binning: str,
    value_slots: list[ValueSlots] | None = None,
) -> Float[Array, "*grid"]:
    """The histogram of `points`, which must lie in the box."""

    def direct() -> Array:
        shape = tuple(axis.size for axis in axes)
        return accumulate(shape, lambda a, x: cell_shares(axes[a], x, binning), points, mass)

    if value_slots is None or binning != "linear":
        return direct()
    needed, counted = any_taken(value_slots), partial(tally, axes, points, mass, value_slots)
    line, *others = axes
    if others:
        return if_needed(needed, lambda: spread_tally(axes, counted(), value_slots), direct)
    # The further slots cost a line next to nothing, and so its rows are binned in one place.
    counts = counted()
    return if_needed(
        needed, lambda: spread_tally(axes, counts, value_slots), lambda: counts[: line.size]
    )
