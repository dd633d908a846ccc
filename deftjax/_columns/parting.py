"""Part the rows among the point masses and the field.

The shares form a table, with one more place along each axis than it has slots. That last place is
for the rows that are at no point mass of the axis, so the table's last entry is the field's. In 2D
the rest of its last row and column are lines, and the entries before those are their crossings.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, if_needed, pick, select, zeros_from
from ..core._binning import Share, accumulate
from .atoms import Removals
from .ranks import true_first
from .screening import Extent, Screened
from .ties import locate

# For each axis.
RemovalsByAxis = Sequence[Removals]


class Discrete(NamedTuple):
    """The point masses in ascending order, then unused slots with mass 0."""

    locations: Float[Array, "*dim slots"]
    masses: Float[Array, " entries"]  # all of the table but its last entry
    rest: Scalar  # that entry, the field's share: exactly 0 if it has no rows


class Taken(NamedTuple):
    """Sums over some rows."""

    held: Float[Array, "*table"]
    motion: Float[Array, "dim slots"]  # of the samples of each point mass, times their mass
    span: Float[Array, "dim 2"]  # of the values that are no point mass; infinite if none is


def table_of(discrete: Any) -> Float[Array, "*table"]:
    """Of a `Discrete`, or of `PointMasses`."""
    *dim, slots = discrete.locations.shape
    return jnp.append(discrete.masses, discrete.rest).reshape((slots + 1,) * (1 + len(dim)))


def by_axis(table: Float[Array, "*table"]) -> Float[Array, "dim slots+1"]:
    """The table of each axis alone."""
    return table[None] if table.ndim == 1 else jnp.stack([jnp.sum(table, 1), jnp.sum(table, 0)])


def no_atoms(slots: int, dim: int, dtype: Any) -> Discrete:
    locations = jnp.zeros((dim,) * (dim > 1) + (slots,), dtype)
    return Discrete(locations, jnp.zeros((slots + 1) ** dim - 1, dtype), jnp.ones((), dtype))


def any_marked(marks: RemovalsByAxis) -> Array:
    return jnp.any(jnp.stack([marked.taken for marked in marks]) > 0)


def places_of(marked: Removals, x: Float[Array, " n"]) -> list[Share]:
    """The share of each row at its point mass, and that in the table's last place."""
    slot, there = locate(lax.stop_gradient(x), marked.values, marked.slack)
    share = jnp.where(there, pick(marked.taken, slot), 0)
    return [Share(slot, share), Share(jnp.full_like(slot, marked.taken.size), 1 - share)]


def without(marks: RemovalsByAxis, data: Screened) -> tuple[Screened, Taken]:
    """The field's share of the rows, and what was taken."""
    slots, mass = marks[0].taken.size, data.mass

    def part() -> tuple[Array, Array, Array]:
        places = [places_of(marked, x) for marked, x in zip(marks, data.points.T)]
        slot, share = (jnp.stack(x, axis=1) for x in zip(*(own for own, _ in places)))

        def shares(_: int, code: Array) -> list[Share]:
            own, weight = code[:, 0].astype(jnp.int32), code[:, 1]
            return [Share(own, weight), Share(jnp.full_like(own, slots), 1 - weight)]

        held = accumulate((slots + 1,) * len(marks), shares, jnp.stack([slot, share], -1), mass)
        moved = share * mass[:, None] * (data.points - lax.stop_gradient(data.points))
        motion = jnp.zeros(len(marks) * slots, mass.dtype)
        own = slot + slots * np.arange(len(marks), dtype=np.int32)
        return (
            1 - share,
            held,
            motion.at[own].add(moved, wrap_negative_indices=False).reshape(-1, slots),
        )

    def keep() -> tuple[Array, Array, Array]:
        return jnp.ones_like(data.points), *zeros_from(part)[1:]

    left, held, motion = if_needed(any_marked(marks), part, keep)
    span = data.span_of(data.kept[:, None] & (left > 0))
    left = jnp.prod(left, axis=1)
    rest = data._replace(kept=data.kept & (left > 0), repeats=data.repeats * left)
    return rest, Taken(held, motion, span)


def discrete_of(marks: RemovalsByAxis, taken: Taken, rest: Scalar, whole: Scalar) -> Discrete:
    """From the sums of `without`, and the masses of the field and of the whole."""
    held, masses = by_axis(taken.held)[:, :-1], taken.held.ravel()[:-1] / whole
    values = jnp.where(held > 0, jnp.stack([marked.values for marked in marks]), 0)
    locations = values + taken.motion / jnp.where(held > 0, held, 1)
    share = jnp.where(jnp.any(held > 0), rest / whole, 1)
    if len(marks) > 1:
        return Discrete(locations, masses, share)
    # A value that was stated may have no rows.
    locations, masses = pick((locations[0], masses), true_first(masses > 0))
    return Discrete(locations, masses, share)


def spanning(field: Extent, taken: Taken, whole: Extent) -> Extent:
    """Lines share the field's box. An axis that has only point masses spans those."""
    return field._replace(span=jnp.where(jnp.isfinite(taken.span), taken.span, whole.span))


def take_out(marks: RemovalsByAxis, data: Screened) -> tuple[Screened, Extent, Discrete]:
    """The field's rows, or all if it has none, their extent, and what was taken."""
    rest, taken = without(marks, data)
    discrete = discrete_of(marks, taken, jnp.sum(rest.mass), jnp.sum(data.mass))
    kept, repeats = select(discrete.rest > 0, rest[1:3], data[1:3])
    rest = data._replace(kept=kept, repeats=repeats)
    extent = rest.extent if len(marks) == 1 else spanning(rest.extent, taken, data.extent)
    return rest, extent, discrete
