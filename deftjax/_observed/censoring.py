"""Points that stand in for censored rows, from which the box and the warp are chosen.

Turnbull's estimate on a few bins says where those rows lie. Beyond the outermost ends the data say
nothing, and the stand-ins thin out as the estimate did before, so that the box has room for them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._columns import Axis, Screened, interpolate, rank, thinned
from .._jax import Scalar, product

Column = Float[Array, " n"]

_BINS, _STEPS, _POINTS, _MOST_ROWS = 48, 30, 384, 2**13
# The stand-ins reach at most this many ranges of the data beyond them.
_FURTHEST = 1.5
# There is room for mass that thins out within this many ranges, and too little from twice that.
_AT_EASE = 0.6


class _Bins:
    """Even in an asinh about the bulk of the rows, with one more beyond each end."""

    def __init__(self, data: Screened, lower: Column, upper: Column):
        ends = jnp.stack([lower, upper])
        finite = data.kept & jnp.isfinite(ends)
        self.first = jnp.min(jnp.where(finite, ends, jnp.inf))
        self.last = jnp.max(jnp.where(finite, ends, -jnp.inf))
        few = data.only(thinned(len(lower), jnp.int32(len(lower)), _MOST_ROWS))
        ranks = rank(few.points[:, 0], few.kept, few.mass, None)
        quartiles = jnp.stack([ranks.track(x) for x in ranks.quantiles([0.25, 0.5, 0.75])])
        quartiles = jnp.where(jnp.all(jnp.isfinite(quartiles)), quartiles, self.first)
        self.center, spread = quartiles[1], quartiles[2] - quartiles[0]
        self.scale = jnp.where(spread > 0, spread, (self.last - self.first) / 20)
        self.start, end = (
            jnp.arcsinh((x - self.center) / self.scale) for x in (self.first, self.last)
        )
        self.step = (end - self.start) / _BINS

    def place(self, x: Column) -> Column:
        held = jnp.clip(x, self.first, self.last)
        u = (jnp.arcsinh((held - self.center) / self.scale) - self.start) / self.step
        return jnp.where(jnp.isinf(x), jnp.where(x > 0, _BINS + 1, -1), u)

    @property
    def edges(self) -> Float[Array, " edges"]:
        return self.center + self.scale * jnp.sinh(self.start + self.step * jnp.arange(_BINS + 1))


def _turnbull(start: Column, end: Column, mass: Column, vague: Column) -> tuple[Array, Array]:
    """The share of all the mass in each bin, and that of the `vague` part of it."""
    middle = jnp.clip((start + end) / 2, 0.5, _BINS - 0.5)
    narrow = end - start < 1
    start, end = jnp.where(narrow, middle - 0.5, start), jnp.where(narrow, middle + 0.5, end)
    bins = jnp.arange(-1, _BINS + 1, dtype=mass.dtype)
    overlap = jnp.clip(end[:, None] - bins, 0, 1) - jnp.clip(start[:, None] - bins, 0, 1)

    def shared_out(shares: Array, mass: Column) -> Array:
        found = shares * product(mass / (product(overlap, shares) + 1e-9), overlap) + 1e-12
        return found / jnp.sum(found)

    # Mass leaves the outer bins in a few steps, but would take hundreds to get there.
    mass, first = (
        mass / (jnp.sum(mass) + 1e-12),
        jnp.where((bins < 0) | (bins == _BINS), 1, 1 / _BINS),
    )
    shares = lax.fori_loop(0, _STEPS, lambda _, shares: shared_out(shares, mass), first)
    return shares, shared_out(shares, mass * vague)


def _decay(edges: Array, shares: Array) -> Scalar:
    """The length, in ranges, over which the mass beyond the first edge would thin out."""
    below, distances = jnp.cumsum(shares)[:-1], jnp.abs(edges - edges[0])
    further = jnp.minimum(2 * below[0] + 0.02, (1 + below[0]) / 2)
    length = interpolate(further, below, distances / distances[-1]) + 1e-6
    return length / (jnp.log((further + 1e-6) / (below[0] + 1e-6)) + 1e-6)


def _tail(decay: Scalar, part: Array) -> Array:
    """How many ranges this `part` of that mass reaches."""
    return -decay * jnp.log1p(jnp.maximum(part, 0) * jnp.expm1(-jnp.minimum(_FURTHEST / decay, 12)))


class StandIns(NamedTuple):
    points: Float[Array, " points"]  # first one of each row, with the mass that is not vague
    masses: Float[Array, " points"]
    narrowest: Scalar  # the least width of a row that is its own stand-in
    ends: Float[Array, "2"]  # the outermost that are finite
    decays: Float[Array, "2"]

    def past_censoring(self, axis: Axis) -> Float[Array, "2 cells"]:
        """For each end, the cells past it, as far as the box has too little room for its mass."""
        first, last = axis.to_cells(jnp.clip(self.ends, axis.low, axis.high))
        beyond = jnp.stack([first - axis.middles, axis.middles - last])
        strain = jnp.clip(self.decays / _AT_EASE - 1, 0, 1)
        return strain[:, None] * jnp.clip((beyond - 1) / 4, 0, 1)


def stand_ins(data: Screened, lower: Column, upper: Column, rows: Array) -> StandIns:
    """`data` holds one point of each row, and `rows` says how many are no padding."""
    bins = _Bins(data, lower, upper)
    start, end = bins.place(lower), bins.place(upper)
    vague = jnp.clip(2 * (end - start) - 1, 0, 1)
    few = thinned(len(lower), rows, _MOST_ROWS)
    shares, own = _turnbull(start[few], end[few], data.mass[few], vague[few])

    # They crowd towards the ends, which the survey looks at closely.
    cuts = (1 - np.cos(np.linspace(0, np.pi, _POINTS + 1))).astype(lower.dtype) / 2
    outermost = 0.5 / jnp.maximum(jnp.sum(data.repeats * vague), 1.5)
    levels = outermost + (1 - 2 * outermost) * (cuts[1:] + cuts[:-1]) / 2
    edges, below = bins.edges, jnp.cumsum(own)[:-1]
    points = interpolate(levels, below, edges)
    decays = jnp.stack([_decay(edges, shares), _decay(edges[::-1], shares[::-1])])
    points -= (bins.last - bins.first) * _tail(decays[0], 1 - levels / (own[0] + 1e-9))
    points += (bins.last - bins.first) * _tail(decays[1], 1 - (1 - levels) / (own[-1] + 1e-9))
    # No row may lie wholly outside the box, though the selection missed it.
    extremes = data.extent.span[0]
    total = jnp.sum(data.mass * vague)
    masses = data.mass * (1 - vague), total * np.diff(cuts), jnp.full(2, 1e-9) * total
    narrowest = jnp.min(jnp.where(data.kept & (vague < 1), upper - lower, jnp.inf))
    return StandIns(
        jnp.concatenate([data.points[:, 0], points, extremes]),
        jnp.concatenate(masses),
        jnp.where(jnp.isfinite(narrowest), narrowest, 0),
        jnp.stack([bins.first, bins.last]),
        decays,
    )
