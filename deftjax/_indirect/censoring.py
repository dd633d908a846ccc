"""Points that stand in for censored rows, from which the box and the warp are chosen.

Turnbull's estimate on a few bins says where those rows lie. Beyond the outermost ends the data say
nothing, and the stand-ins thin out as the estimate did before, so that the box has room for them.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._counting import Screened, interpolate, rank, selection
from .._tree import Scalar

Column = Float[Array, " n"]

_BINS, _STEPS, _POINTS, _MOST_ROWS = 48, 30, 384, 2**13
# The stand-ins reach at most this many ranges of the data beyond them.
_FURTHEST = 1.5

_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class _Bins:
    """Even in an asinh about the bulk of the rows, with one more beyond each end."""

    def __init__(self, data: Screened, lower: Column, upper: Column):
        ends = jnp.stack([lower, upper])
        finite = data.kept & jnp.isfinite(ends)
        self.first = jnp.min(jnp.where(finite, ends, jnp.inf))
        self.last = jnp.max(jnp.where(finite, ends, -jnp.inf))
        few = data.only(selection(len(lower), jnp.int32(len(lower)), _MOST_ROWS))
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
        found = shares * _product(mass / (_product(overlap, shares) + 1e-9), overlap) + 1e-12
        return found / jnp.sum(found)

    mass, even = mass / (jnp.sum(mass) + 1e-12), jnp.full_like(bins, 1 / bins.size)
    shares = lax.fori_loop(0, _STEPS, lambda _, shares: shared_out(shares, mass), even)
    return shares, shared_out(shares, mass * vague)


def _tail(edges: Array, shares: Array, part: Array) -> Array:
    """How far beyond the first edge this `part` of the mass beyond it reaches."""
    below, distances = jnp.cumsum(shares)[:-1], jnp.abs(edges - edges[0])
    further = jnp.minimum(2 * below[0] + 0.02, (1 + below[0]) / 2)
    scale = interpolate(further, below, distances / distances[-1]) + 1e-6
    scale /= jnp.log((further + 1e-6) / (below[0] + 1e-6)) + 1e-6
    return -distances[-1] * scale * jnp.log1p(part * jnp.expm1(-jnp.minimum(_FURTHEST / scale, 12)))


def stand_ins(
    data: Screened, lower: Column, upper: Column, rows: Array
) -> tuple[Float[Array, " points"], Float[Array, " points"], Scalar]:
    """Points, their masses, and the narrowest width of a row. The first points are the rows' own.

    `data` holds one point of each row, and `rows` says how many are no padding.
    """
    bins = _Bins(data, lower, upper)
    start, end = bins.place(lower), bins.place(upper)
    vague = jnp.clip(2 * (end - start) - 1, 0, 1)
    few = selection(len(lower), rows, _MOST_ROWS)
    shares, own = _turnbull(start[few], end[few], data.mass[few], vague[few])

    # They crowd towards the ends, which the survey looks at closely.
    cuts = (1 - np.cos(np.linspace(0, np.pi, _POINTS + 1))).astype(lower.dtype) / 2
    outermost = 0.5 / jnp.maximum(jnp.sum(data.repeats * vague), 1.5)
    levels = outermost + (1 - 2 * outermost) * (cuts[1:] + cuts[:-1]) / 2
    edges, below = bins.edges, jnp.cumsum(own)[:-1]
    points = interpolate(levels, below, edges)
    points -= _tail(edges, shares, jnp.maximum(1 - levels / (own[0] + 1e-9), 0))
    points += _tail(edges[::-1], shares[::-1], jnp.maximum(1 - (1 - levels) / (own[-1] + 1e-9), 0))
    # No row may lie wholly outside the box, though the selection missed it.
    extremes = data.extent.span[0]
    total = jnp.sum(data.mass * vague)
    masses = data.mass * (1 - vague), total * np.diff(cuts), jnp.full(2, 1e-9) * total
    narrowest = jnp.min(jnp.where(data.kept & (vague < 1), upper - lower, jnp.inf))
    return (
        jnp.concatenate([data.points[:, 0], points, extremes]),
        jnp.concatenate(masses),
        jnp.where(jnp.isfinite(narrowest), narrowest, 0),
    )
