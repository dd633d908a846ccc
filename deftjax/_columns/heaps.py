"""Heaps: values that stand for a wider stretch than the rounding step.

With digit preference, what a value has above its neighbours stands for the stretch to the next
such heap, in layers where tens top fives. With few significant digits, all of it stands for the
stretch halfway to the next values. Layers are spread as triangles, which add up to a straight line,
and that base as a parabola that meets its neighbours'.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, if_needed, zeros_from
from .grid import Axis
from .ranks import Ranks, highest, shifted
from .ties import Excess, are_even, excess, gap, is_regular

# Layers of preferred digits, such as evens, fives, tens and hundreds.
_LAYERS = 4
# Fewer bumps than this are no habit of rounding.
_FAMILY = 4


class Heaps(NamedTuple):
    """In ascending order, with unused slots at infinity. The first layer is the base."""

    values: Float[Array, " heaps"]
    shares: Float[Array, " heaps"]  # of all the mass
    layers: Float[Array, "heaps layers"]  # the share of the heap's rows in each
    left: Float[Array, "heaps layers"]
    right: Float[Array, "heaps layers"]

    @property
    def moved(self) -> Float[Array, " heaps"]:
        return jnp.sum(self.layers, axis=1)

    def _ends(self) -> list[Array]:
        """The base's density at either end over its mean, by a line in the log density."""
        left, right = self.left[:, 0], self.right[:, 0]
        width = left + right
        density = self.shares * self.layers[:, 0] / width

        def towards(side: int, own: Array, other: Array) -> Array:
            gap = jnp.abs(shifted(self.values, side, jnp.inf) - self.values)
            met = 1.02 * (own + shifted(other, side)) >= gap
            ratio = (shifted(density, side) / density) ** (width / (width + shifted(width, side)))
            return jnp.where(met & (ratio > 0) & jnp.isfinite(ratio), ratio, 0)

        ends = towards(-1, left, right), towards(1, right, left)
        # With no neighbour on one side, the slope from the other goes on.
        onward = [jnp.where(other > 0, jnp.maximum(2 - other, 0), 1) for other in ends[::-1]]
        rises = [jnp.minimum(jnp.where(e > 0, e, o), 2.5) - 1 for e, o in zip(ends, onward)]
        # Neither end may be twice as far from the mean as the other, or the parabola would turn.
        return [
            1 + jnp.where(own * other < -2 * other**2, -2 * other, own)[:, None]
            for own, other in (rises, rises[::-1])
        ]

    def below(self, x: Float[Array, " m"]) -> Float[Array, "heaps m"]:
        """The share of each heap's rows that is spread to below x."""
        offset = x - jnp.where(jnp.isfinite(self.values), self.values, 0)[:, None]
        base, *layers = zip(*(part.T[..., None] for part in (self.layers, self.left, self.right)))
        (share, left, right), (first, last) = base, self._ends()
        f = jnp.clip((offset + left) / jnp.where(left + right > 0, left + right, 1), 0, 1)
        total = share * f * (f * (3 - 2 * f) + (1 - f) * (first * (1 - f) - last * f))
        for share, left, right in layers:
            reach = jnp.where(offset < 0, left, right)
            tail = jnp.maximum(reach - jnp.abs(offset), 0) / jnp.where(reach > 0, reach, 1)
            tail = tail**2 * reach / jnp.where(reach > 0, left + right, 1)
            total += share * jnp.where(offset < 0, tail, 1 - tail)
        return total


def _bases(table: Ranks, step: Scalar, edges: bool) -> tuple[Bool[Array, " n"], Array, Array]:
    """Which values are much further apart than the step, and how far they reach either way."""
    before, after = gap(table, -1), gap(table, 1)
    gaps = jnp.stack([shifted(before, -1, jnp.inf), before, after, shifted(after, 1, jnp.inf)])
    gaps = jnp.nan_to_num(gaps, posinf=0)
    # One wide gap is the space between two clusters. Two of the nearest four are a coarser step.
    local = jnp.max(jnp.where(jnp.arange(4)[:, None] == jnp.argmax(gaps, axis=0), 0, gaps), axis=0)
    even = are_even(gaps[0], gaps[1]) | are_even(gaps[1], gaps[2]) | are_even(gaps[2], gaps[3])
    # Gaps of two or three steps are often left by chance on the lattice itself.
    wide = (local > 3.5 * step) | (local > 1.5 * step) & (table.repeats >= 8)
    if edges:
        # A lattice's own curve would move much of a full first or last point to the next.
        shares, last = table.shares, jnp.sum(table.present) - 1
        outer, inner = shares[jnp.stack([0, last])], shares[jnp.stack([1, last - 1])]
        wide |= jnp.any((outer > 0.1) & (2 * outer > inner)) & (step > 0) & jnp.isfinite(step)
    wide &= even & (table.repeats >= 2) & is_regular(table)
    left, right = (jnp.where(g > 0, jnp.minimum(g, local), 0) for g in gaps[1:3])
    # The outermost values reach as far out as rounding could have taken them from.
    return wide, jnp.where(left > 0, left, right) / 2, jnp.where(right > 0, right, left) / 2


def _layers(
    values: Float[Array, " heaps"], counts: Array, base: Array, furthest: Array
) -> tuple[Float[Array, "heaps layers"], Float[Array, "heaps layers"]]:
    """The shares and widths of the bumps' layers. `counts` is 0 for any other heap."""
    offset = values - values[:, None]
    distance = jnp.where(counts > 0, jnp.abs(offset), jnp.inf)

    def layer(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        level, width = state
        higher = (counts > 1.25 * level[:, None]) & (distance > 1.1 * width[:, None])
        nearest = jnp.min(jnp.where(higher, distance, jnp.inf), axis=1)
        found = (nearest <= furthest) & (counts > 0)
        near = jnp.where(distance <= 1.1 * nearest[:, None], counts, 0)
        sides = [jnp.max(jnp.where(side * offset > 0, near, 0), axis=1) for side in (-1, 1)]
        top = (sides[0] + sides[1]) / jnp.where(sides[0] * sides[1] > 0, 2, 1)
        # What tops its neighbours by little, or has none to reach for, joins the layer below.
        top = jnp.where(found & (1.25 * top < counts), jnp.maximum(top, level), counts)
        width = jnp.where(found, nearest, width)
        return (top, width), (jnp.where(width > 0, top - level, 0), width)

    (top, _), (slices, widths) = lax.scan(layer, (base, 0 * base), length=_LAYERS)
    slices = slices.at[-1].add(jnp.where(widths[-1] > 0, counts - top, 0))
    return jnp.where(counts > 0, slices / counts, 0).T, widths.T


def _bumps(table: Ranks) -> tuple[Excess, Bool[Array, " n"]]:
    over = excess(table)
    return over, over.bump & (jnp.sum(over.bump) >= _FAMILY)


def find_heaps(table: Ranks, step: Scalar, size: int, preference: bool) -> Heaps:
    """The `size` largest heaps. Without `preference`, only those of a coarser step."""
    wide, left, right = _bases(table, step, preference)
    over, bump = _bumps(table) if preference else (None, jnp.zeros_like(wide))
    score = jnp.where(wide | bump, table.repeats, 0)
    places = highest(score, size)
    places = jnp.sort(jnp.where(score[places] > 0, places, score.size))

    def pick(x: Array, fill: float = 0) -> Array:
        return x.at[places].get(mode="fill", fill_value=fill)

    values = pick(table.values, jnp.inf)
    layers = widths = jnp.zeros((size, 0), values.dtype)
    if over is not None:
        lower, median, upper = table.quantiles([0.25, 0.5, 0.75])
        furthest = jnp.maximum(1.05 * (upper - lower), jnp.abs(values - median) / 2)
        bumps = values, pick(table.repeats * bump), pick(over.base), furthest
        layers, widths = if_needed(
            jnp.any(bump), lambda: _layers(*bumps), lambda: zeros_from(_layers, *bumps)
        )
    base = jnp.where(pick(wide), 1 - jnp.sum(layers, axis=1), 0)
    left, right = (jnp.column_stack([pick(side), widths]) for side in (left, right))
    return Heaps(values, pick(table.shares), jnp.column_stack([base, layers]), left, right)


def spread_heaps(axis: Axis, heaps: Heaps, counts: Float[Array, "*other heaps"]) -> Array:
    """Move counts from the heaps to the cells."""
    axis = lax.stop_gradient(axis)
    values = jnp.clip(heaps.values, axis.low, axis.high)[:, None]
    left, right = (
        jnp.minimum(heaps.left, values - axis.low),
        jnp.minimum(heaps.right, axis.high - values),
    )
    inner = axis.from_cells(axis.middles[1:] - 0.5)
    moved = heaps.moved[:, None]
    below = heaps._replace(left=left, right=right).below(inner) / jnp.where(moved > 0, moved, 1)
    shares = jnp.diff(below, prepend=0, append=jnp.where(moved > 0, 1.0, 0))
    return jnp.matmul(counts, jnp.where(shares > 1e-6, shares, 0), precision=lax.Precision.HIGHEST)
