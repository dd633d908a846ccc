"""Look at one sorted column: its ties, its ends and its tails decide the axis and the binning."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._tree import Scalar, if_needed, select, zeros_from
from . import atoms, clumps, dispersion, edges
from .atoms import Marked
from .binning import Detour
from .box import choose_axis
from .grid import Axis
from .heaps import Heaps, find_heaps
from .layout import Layout
from .ranks import Ranks, highest, shifted
from .rounding import TIED_SHARE, capacity, find_step, place
from .ties import distinct, excess, noise

_HEAPS = {1: 192, 2: 48, 3: 32}
# The places at which a fit is checked against the samples. Each is a pair.
MARKS = 128


class Ties(NamedTuple):
    """What the tied values of a column come to. Nothing here is differentiable."""

    table: Ranks  # the distinct values, without the point masses
    smoothed: Ranks  # the same, without the tops of heaps
    marked: Marked | None
    heaps: Heaps
    dispersion: Scalar
    num_values: Scalar
    spike: Float[Array, "2"]


def _is_tied(ranks: Ranks) -> Bool[Array, ""]:
    """Whether there are enough ties to look into. Errs towards yes."""
    x, repeats = ranks.values, ranks.repeats
    same = [shifted(x, by, jnp.inf) - x <= by * noise(x) for by in (1, 2)]
    pairs = jnp.sum(jnp.where(same[0] & ranks.present, repeats, 0)) + jnp.sum(
        repeats * (repeats - 1)
    )
    many = 2 * pairs > min(TIED_SHARE, dispersion.LEAST - 1) * jnp.sum(repeats)
    return many | jnp.any(same[1] & ranks.present) | jnp.any(repeats > 2)


def untie(ranks: Ranks, stated: Array | None, rounding: Scalar, layout: Layout) -> Ties:
    """`stated` holds the point masses that were given, and `rounding` the step, or NaN."""
    column, (ranks, stated, rounding) = ranks.column, lax.stop_gradient((ranks, stated, rounding))
    size, nowhere = _HEAPS[len(layout.shape)], jnp.zeros_like(ranks.present)

    def look() -> Ties:
        whole = table = distinct(ranks)
        marked, quiet = None, table
        if layout.atoms:
            marked, left = atoms.mark(table, stated, layout.atoms)
            table = select(jnp.any(left * table.repeats > 0), table.merged(left, nowhere), table)
        step = jnp.where(jnp.isnan(rounding), find_step(table, rounding)[0], jnp.inf)
        heaps = find_heaps(table, step, size, layout.infer)
        num_values = jnp.sum(whole.present).astype(rounding.dtype)
        top = highest(table.shares, 3)
        first, _, third = table.shares[top]
        spike = jnp.stack([table.values[top[0]], first * (first > 3 * third)])
        if not layout.infer:
            return Ties(table, table, marked, heaps, jnp.ones_like(rounding), num_values, spike)
        over, quiet = excess(table), table
        if not layout.atoms or stated is not None:
            # Point masses that stay in the density are no repeated rows.
            quiet = table.merged(
                jnp.where(atoms.detect(table)[0], over.base / table.repeats, 1), nowhere
            )
        smoothed = table.merged(jnp.where(over.bump, over.expected / table.repeats, 1), nowhere)
        return Ties(
            table, smoothed, marked, heaps, dispersion.of_ties(quiet, heaps), num_values, spike
        )

    def none() -> Ties:
        blank, rows = zeros_from(look), jnp.sum(ranks.present).astype(rounding.dtype)
        return Ties(
            ranks, ranks, blank.marked, blank.heaps, jnp.ones_like(rounding), rows, blank.spike
        )

    tied = _is_tied(ranks) | (stated is not None)
    found = select(tied, if_needed(tied, look, none), none())
    return found._replace(table=found.table._replace(column=column))


def _ends(
    ranks: Ranks,
    tight: Axis,
    bounds: Array,
    outer: Array,
    step: Scalar,
    size: Scalar,
    origin: Scalar,
) -> tuple[Float[Array, "2"], Bool[Array, "2"], Bool[Array, "2"]]:
    """The bounds with hard edges filled in, where that was done, and the abrupt automatic ends."""
    span, outward = jnp.stack([tight.low, tight.high]), jnp.array([-1, 1])
    found, hard, abrupt = edges.infer(ranks, span, step, size, origin)
    # Nothing lies beyond a point mass that is near and on the outside: it is a floor or a cap.
    beyond = outward * (outer - span)
    capped = (beyond > 0) & (beyond < (tight.high - tight.low) / 2)
    short = hard & (step > 0) & (outward * (outer - found) > 0)
    found = jnp.where(capped & ~short, outer, found)
    if tight.warp == "log":
        found = found.at[0].set(jnp.where(found[0] > 0, found[0], -jnp.inf))
    # A bound stands, unless a point mass on it leaves the first points of a lattice empty.
    free = ~jnp.isfinite(bounds) | short & (beyond > 0) & (outer == bounds)
    inferred = free & jnp.isfinite(found)
    return (
        jnp.where(inferred, found, bounds),
        inferred & jnp.isinf(bounds),
        abrupt & jnp.isinf(bounds),
    )


def lay_out(
    ties: Ties,
    tight: Axis,
    bounds: Float[Array, "2"],
    outer: Float[Array, "2"],
    rounding: Scalar,
    size: Scalar,
    origin: Scalar,
    layout: Layout,
) -> tuple[Axis, Detour, Bool[Array, "2"]]:
    """The axis, the way to its cells, and which of its ends are inferred edges.

    `tight` spans the samples that are left to the density, and `outer` the point masses too.
    """
    ranks = ties.table
    hard = abrupt = jnp.zeros(2, bool)
    step, anchor = find_step(ranks, rounding)
    if layout.infer and not tight.periodic:
        bounds, hard, abrupt = _ends(ranks, tight, bounds, outer, step, size, origin)
    axis = choose_axis(tight, ranks, bounds, step, size, abrupt)
    if tight.warp == "auto":
        axis = clumps.resolve(axis, tight, ranks, ties.smoothed, bounds, step, size)
    lattice = place(axis, step, anchor, capacity(axis, len(layout.shape)))
    heaps = ties.heaps._replace(layers=ties.heaps.layers * jnp.isnan(rounding))
    return axis, Detour(lattice, None if tight.periodic else heaps), hard


def marks(ranks: Ranks, axis: Axis) -> Float[Array, "2 marks"]:
    """Places halfway between neighbouring values, in cells, and the share of the mass below."""
    levels = (jnp.arange(MARKS, dtype=axis.low.dtype) + 0.5) / MARKS
    values, count = ranks.values, jnp.sum(ranks.present)
    place = jnp.searchsorted(ranks.cumulative, levels)
    below = jnp.clip(jnp.concatenate([place - 1, place]), 0, count - 2)
    between = jnp.clip(values[below] / 2 + values[below + 1] / 2, axis.low, axis.high)
    return lax.stop_gradient(jnp.stack([axis.to_cells(between), ranks.cumulative[below]]))
