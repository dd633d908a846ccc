"""Give clumps of data that the cells cannot resolve a centre of the warp to themselves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, clip, highest, if_needed, pick, select
from .box import HEAVY, MARGIN, enclose, finest_scale
from .grid import BRANCHES, Axis, Branch
from .ranks import Ranks, best, interpolate, shifted

# Clumps are looked for if the tails are heavy, or a cell holds this many times its even share.
_CROWDED = 8
# Each pair of cells is cut into this many parts. A peak is unresolved if its counts are uneven by
# this many nats in all, and per sample by as much as those of a Gaussian one cell wide ...
_PARTS, _SIGNIFICANT, _UNEVEN = 8, 12.0, 0.45
# ... or two cells wide if it stands apart, in which case its mass counts this many times over.
_UNEVEN_APART, _APART_WEIGHT = 0.15, 10
# So is any pair with this much of the mass, if that is crowded.
_FULL = 0.12
# Unresolved mass that is worth a warp.
_TOLERATED = 0.04

# For each centre, three samples across the middle of its clump. Equal ones mean unused.
Clumps = Float[Array, "centres 3"]


def _unresolved(
    axis: Axis, curve: tuple[Array, Array], step: Scalar, size: Scalar
) -> tuple[Scalar, Array]:
    """The mass that is not resolved, and the levels of the octiles of its worst clump."""
    pairs = axis.size // 2
    cuts = axis.from_cells(jnp.asarray(np.linspace(0, axis.size, pairs * _PARTS + 1), size.dtype))
    running = interpolate(cuts, *curve)
    parts = jnp.maximum(jnp.diff(running), 0).reshape(pairs, _PARTS)
    mass = jnp.sum(parts, axis=1)
    gain = jnp.sum(parts * jnp.log(parts / (mass[:, None] / _PARTS + 1e-30) + 1e-30), axis=1)
    near = np.clip(np.arange(pairs) + np.array([[-1], [2], [-4], [5]]), 0, pairs)
    start, end, before, after = pick(running, _PARTS * near)
    apart = end - start > 0.9 * (after - before)
    uneven = gain > mass * jnp.where(apart, _UNEVEN_APART, _UNEVEN)
    uneven |= mass > max(_FULL, _CROWDED * 3 / axis.size)
    uneven &= mass >= jnp.maximum(shifted(mass, -1), shifted(mass, 1))
    uneven &= jnp.diff(cuts[::_PARTS]) > step
    weight = jnp.where(uneven & (size * gain > _SIGNIFICANT), jnp.where(apart, _APART_WEIGHT, 1), 0)
    worst = best(weight * gain)
    start, end = pick((start, end), worst)
    return jnp.sum(weight * mass), start + (end - start) * np.linspace(
        0.02, 0.98, 9, dtype=end.dtype
    )


@jax.jit
def _with_centres(tight: Axis, centers: Float[Array, " centres"], scales: Array) -> Axis:
    """Join one asinh to the next where their slopes are equal. A scale of 0 is unused."""
    order, away = np.arange(len(centers)), lax.stop_gradient(centers - centers[0])
    nearness = jnp.where(order == 0, 1, jnp.where(scales > 0, -jnp.abs(away), -jnp.inf))
    outward = highest(nearness, len(order))
    centers, scales, side = (pick(x, outward) for x in (centers, scales, jnp.sign(away)))
    earlier = order < order[:, None]
    side *= (scales > 0) & ~jnp.any(earlier & (centers == centers[:, None]), axis=1)
    # Each takes over from the last centre on its side.
    inward = earlier & (side == side[:, None])
    scales = jnp.where((side == 0) & (order > 0), scales[0], scales)
    last = jnp.max(inward * order.astype(np.int32), axis=1)
    near, near_scale = pick(centers, last), pick(scales, last)
    apart = jnp.where(side == 0, near_scale, centers - near)
    part = 0.5 + (scales - near_scale) / apart * ((scales + near_scale) / apart) / 2
    joint = near + apart * clip(part, 0, 1)
    folds = (joint - near) / near_scale, (joint - centers) / scales
    before, after = (scales[0] * jnp.arcsinh(x) for x in folds)
    offset = jnp.sum(jnp.where(inward | (order == order[:, None]), before - after, 0), axis=1)
    rows = jnp.stack(Branch(side, joint, offset + after, centers, scales, offset), axis=1)
    rows = jnp.where(side[:, None] == 0, 0, rows)[1:]
    return dataclasses.replace(tight, center=centers[0], scale=scales[0], branches=rows)


def _is_crowded(
    axis: Axis, bounds: Float[Array, "2"], ranks: Ranks, step: Scalar
) -> Bool[Array, ""]:
    lower, upper = ranks.quantiles([0.25, 0.75])
    share = min(max(_CROWDED / axis.size, 1 / 64), 0.5)
    levels = ranks.quantiles([i * share / 2 for i in range(int(2 / share) + 1)])
    narrowest = jnp.maximum(jnp.min(levels[2:] - levels[:-2]), step / 2)
    ends = jnp.stack([axis.low, axis.high]) + MARGIN * (axis.high - axis.low) * np.array([-1, 1])
    low, high = jnp.where(jnp.isfinite(bounds), bounds, ends)
    narrow = narrowest < (high - low) / axis.size
    return narrow | (ranks.largest - ranks.values[0] > HEAVY * (upper - lower))


def resolve(
    axis: Axis,
    ranks: Ranks,
    smoothed: Ranks,
    bounds: Float[Array, "2"],
    step: Scalar,
    size: Scalar,
) -> Axis:
    """`axis`, or one with further centres if that leaves much less unresolved.

    Both just span the data. `smoothed` is `ranks` without the tops of its heaps, which no warp
    could resolve.
    """

    @jax.jit
    def build(axis: Axis, step: Scalar, clumps: Clumps, replaced: Bool[Array, ""]) -> Axis:
        lower, centers, upper = clumps.T
        # Only the first centre has the lattice around it, so the others' cells span a step.
        least = finest_scale(centers, step * jnp.array([1] + [24] * BRANCHES))
        scales = jnp.where(upper > lower, jnp.maximum(1.8 * (upper - lower), least), 0)
        # A first centre that is near logarithmic stays. Any other moves to the bulk of the data.
        keep = (axis.scale > 0) & (axis.scale < (upper[0] - lower[0]) / 8) & ~replaced
        first = np.arange(len(centers)) == 0
        centers = jnp.where(first & keep, axis.center, centers)
        scales = jnp.where(first, jnp.where(keep, axis.scale, jnp.maximum(scales, least)), scales)
        return _with_centres(axis, centers, scales)

    start, limits, unit, total, table = lax.stop_gradient((axis, bounds, step, size, smoothed))

    def search() -> tuple[Clumps, Array, Array]:
        count, x = table.size, table.values
        curve = table.curve(((x[1] - x[0]) / 2, (table.largest - pick(x, count - 2)) / 2))

        def attempt(state: tuple, is_first: Array) -> tuple[tuple, tuple]:
            clumps, replaced = state
            built = build(start, unit, clumps, replaced)
            tried = enclose(select(is_first, start, built), limits, unit, total)
            left, levels = _unresolved(tried, curve, unit, total)
            octiles = table.quantiles(levels)
            # A pile against an edge needs the scale of its densest part.
            widths = octiles[2:] - octiles[:-2]
            densest = best(-widths)
            piled = 8 * jnp.min(widths) < octiles[6] - octiles[2]
            clump = pick(octiles, jnp.where(piled, densest + np.arange(3), np.array([1, 4, 7])))
            # A clump of one value is as wide as the gap to the next.
            place = jnp.clip(jnp.sum(x < clump[1]), 1, count - 2)
            middle, (before, after) = clump[1], pick(x, place + np.array([-1, 1]))
            nearer = jnp.where(after - middle < middle - before, after, before)
            pair = jnp.stack([jnp.minimum(middle, nearer), middle, jnp.maximum(middle, nearer)])
            clump = jnp.where(clump[2] > clump[0], clump, pair)
            central = jnp.abs(clump[1] - built.center) < built.scale
            row = jnp.where(central, 0, 1 + jnp.sum(clumps[1:, 2] > clumps[1:, 0]))
            grown = (
                jnp.where(np.arange(len(clumps))[:, None] == row, clump, clumps),
                replaced | central,
            )
            return select(is_first, state, grown), (left, *state)

        first = jnp.pad(table.quantiles([0.14, 0.5, 0.86])[None], ((0, BRANCHES), (0, 0)))
        # The axis as it is, then with its first centre alone, then with one more clump each time.
        turns = np.arange(BRANCHES + 3, dtype=first.dtype)
        left, *states = lax.scan(attempt, (first, jnp.array(False)), turns == 0)[1]
        # Each further centre must pay for itself.
        kept = best(jnp.where(left >= 0, -left, -jnp.inf) - _TOLERATED / 4 * turns)
        better = (left[0] > _TOLERATED) & (pick(left, kept) < 0.7 * left[0])
        return *pick(tuple(states), kept), better

    def refined() -> Axis:
        clumps, replaced, better = search()
        clumps = ranks.track(clumps)
        return select(better & crowded, build(axis, step, clumps, replaced), axis)

    crowded = _is_crowded(start, limits, table, unit) & (table.size >= 4)
    return if_needed(crowded, refined, lambda: axis)
