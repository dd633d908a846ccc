"""Rounded data: find the lattice they lie on, and fill in between its points.

Left as they are, tied values are strong evidence for a comb. Instead they are counted on their
lattice, and a smooth curve through those counts is what the cells receive.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, if_needed
from .grid import Axis
from .ranks import Ranks
from .ties import TIE

# With less of the sample in ties, the evidence does not find a comb.
TIED_SHARE = 0.2
# A value seen less than this share as often as the runner-up is a stray, and sets no step.
_MAJOR = 0.2
# How near to a lattice point, in steps, counts as on it.
_ON_LATTICE = 0.02


def _before(running: Array, first: float) -> Array:
    return jnp.concatenate([jnp.full(1, first, running.dtype), lax.cummax(running)[:-1]])


def _measure(ranks: Ranks, last: Bool[Array, " n"], tie: Scalar) -> Float[Array, "3"]:
    """Two values a whole number of steps apart, and the step as a multiple of their distance."""
    x, total = ranks.values, jnp.cumsum(ranks.repeats)
    heaps = jnp.where(last, total - _before(jnp.where(last, total, 0), 0), 0)
    # In a sharp peak, distinct values lie close enough to chain into one wide heap. That is no tie.
    first = lax.cummax(jnp.where(jnp.roll(last, 1).at[0].set(True), x, -jnp.inf))
    heaps = jnp.where(x - first <= 2 * tie, heaps, 0)
    rest = heaps.at[jnp.argmax(heaps)].set(0)
    major = heaps >= jnp.maximum(2, _MAJOR * jnp.max(rest))
    previous = _before(jnp.where(major, x, -jnp.inf), -jnp.inf)
    gaps = jnp.where(major, x - previous, jnp.inf)
    i = jnp.argmin(gaps)

    # Any two heaps lie on a lattice, so only the others can confirm one.
    rest = rest.at[jnp.argmax(rest)].set(0)
    steps = (x - x[i]) / gaps[i]
    on_lattice = jnp.abs(steps - jnp.round(steps)) < _ON_LATTICE
    regular = jnp.sum(jnp.where(on_lattice, rest, 0)) > jnp.sum(rest) / 2
    regular &= jnp.any(on_lattice & (heaps > 0) & (jnp.abs(steps + 0.5) > 1))
    regular &= jnp.sum(jnp.where(major & ~on_lattice, heaps, 0)) < total[-1] / 10

    # Values rounded and then converted heap at uneven gaps of one size. A lattice of twice the
    # typical gap smooths them all the same.
    between = jnp.isfinite(gaps)
    typical = jnp.exp(jnp.sum(jnp.where(between, jnp.log(gaps), 0)) / jnp.sum(between))
    heaped = jnp.sum(jnp.where(heaps >= 3, heaps, 0)) > 0.7 * total[-1]
    heaped &= (jnp.sum(between) >= 4) & (jnp.sum(rest) > total[-1] / 4)
    scatter = jnp.sum(jnp.where(between, jnp.abs(jnp.log(gaps / typical)), 0)) / jnp.sum(between)
    heaped &= scatter < 0.4
    multiple = jnp.where(regular, 1, jnp.where(heaped, 2 * typical / gaps[i], 0))
    return jnp.where(between[i], jnp.stack([previous[i], x[i], multiple]), 0)


def find_step(ranks: Ranks, stated: Scalar) -> tuple[Scalar, Scalar]:
    """The rounding step (0 if none) and one point of its lattice. `stated` is NaN to detect it."""
    lower, median, upper = ranks.quantiles([0.25, 0.5, 0.75])
    gaps = jnp.diff(ranks.values, append=jnp.inf)
    tie = TIE * (upper - lower)
    last = gaps > tie
    tied = jnp.sum(jnp.where(last & (ranks.repeats < 2) & jnp.roll(last, 1), 0, ranks.repeats))
    rounded = jnp.isnan(stated) & (tied > TIED_SHARE * jnp.sum(ranks.repeats))
    none = jnp.zeros(3, gaps.dtype)
    measured = if_needed(rounded, lambda: _measure(ranks, last, tie), lambda: none)
    below, above, multiple = jnp.where(rounded, measured, 0)
    step = multiple * (ranks.track(above) - ranks.track(below))
    step = jnp.where(jnp.isnan(stated), step, stated)
    return step, ranks.track(jnp.where(multiple > 0, above, median))


class Lattice(NamedTuple):
    """The points first + j·step, for j from 0 to `last`, that lie in the box."""

    active: Bool[Array, ""]
    first: Scalar
    step: Scalar
    last: Int[Array, ""]

    def position(self, x: Array) -> Array:
        return (x - self.first) / self.step


def capacity(axis: Axis, dim: int) -> int:
    """Lattice points kept per axis. A finer lattice beats against the cells by under 2%."""
    return (4 if dim == 1 else 2) * axis.size + 2


def place(axis: Axis, step: Scalar, anchor: Scalar, size: int) -> Lattice:
    """Lay `size` lattice points over the box, or over the finest cells of a warped one."""
    width, cell = axis.high - axis.low, axis.length / axis.size
    finest = jnp.exp(axis.log_width(jnp.zeros_like(step))) if axis.warp == "log" else cell
    active = (step * (size - 2) >= finest * axis.size) & (step <= width)
    step = jnp.where(active, step, width)
    if axis.periodic:
        step = width / jnp.round(width / step)
    middle = axis.low if axis.warp == "log" else axis.center
    start = jnp.maximum(axis.low, jnp.minimum(middle - step * size / 2, axis.high - step * size))
    start = jnp.where(width < step * (size - 1), axis.low, start)
    first = anchor + step * jnp.ceil((start - anchor) / step - _ON_LATTICE)
    inside = width / step - 0.5 if axis.periodic else (axis.high - first) / step + _ON_LATTICE
    return Lattice(active, first, step, jnp.clip(inside, 0, size - 1).astype(jnp.int32))


def spread(
    axis: Axis, lattice: Lattice, counts: Float[Array, "*other points"]
) -> Float[Array, "*other cells"]:
    """Move counts from the lattice to the cells, along a monotone cubic through them (PCHIP).

    The curve has no peak that the counts lack, and its integral is their sum.
    """
    point, last = jnp.arange(counts.shape[-1]), lattice.last
    edges = lattice.position(axis.from_cells(jnp.arange(axis.size + 1, dtype=counts.dtype)))
    following = jnp.where(point < last, point + 1, 0 if axis.periodic else last)
    if axis.periodic:
        turns = jnp.floor(edges / (last + 1))
        edges, height = edges - turns * (last + 1), counts
    else:
        # Beyond the outermost points the curve runs level, to the bound or for one step.
        turns, edges = jnp.zeros_like(edges), jnp.clip(edges, -1, last + 1)
        width = 1 - (point == 0) * (0.5 + edges[0]) + (point == last) * (edges[-1] - last - 0.5)
        height = counts / jnp.maximum(width, 0.25)

    rise = height[..., following] - height
    before = rise[..., jnp.where(point == 0, last, point - 1)]
    monotone = rise * before > 1e-20
    slope = jnp.where(monotone, 2 * rise * before / jnp.where(monotone, rise + before, 1), 0)

    def integral(j: Array, f: Array | float) -> Array:
        """From point j, over a fraction f of the step."""
        bend = slope[..., j] * (6 - 8 * f + 3 * f * f) + slope[..., following[j]] * f * (3 * f - 4)
        return f * (height[..., j] + f * (rise[..., j] * f * (1 - f / 2) + bend / 12))

    j = jnp.clip(jnp.floor(edges), 0, last).astype(jnp.int32)
    part = integral(j, jnp.maximum(edges - j, 0)) + height[..., :1] * jnp.minimum(edges, 0)
    # Differencing the whole steps apart keeps empty stretches exactly empty.
    running = jnp.cumsum(jnp.where(point <= last, integral(point, 1.0), 0), axis=-1)
    whole = jnp.diff(jnp.where(j > 0, running[..., j - 1], 0)) + jnp.diff(turns) * running[..., -1:]
    return jnp.maximum(whole + jnp.diff(part), 0)
