"""Rounded data: find the lattice they lie on, and fill in between its points.

Left as they are, tied values are strong evidence for a comb. Instead they are counted on their
lattice, and a smooth curve through those counts is what the cells receive.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, clip, highest, pick, put, rounded_once
from .grid import Axis
from .ranks import Ranks, shifted
from .ties import are_even, gap

# With less of the sample in ties, the evidence does not find a comb.
_TIED_SHARE = 0.2
# A value seen less than this share as often as the third sets no step. Off the lattice it is a
# stray if it has less than this share of the rows, and so are the first two.
_MAJOR, _STRAY = 0.2, 0.005
# How near to a lattice point, in steps, counts as on it.
_ON_LATTICE = 0.02


def find_lattice(table: Ranks) -> tuple[Float[Array, "2"], Bool[Array, " n"]]:
    """Two neighbouring points of the frequent values' lattice, or zeros, and the strays off it."""
    values, counts = table.values, jnp.where(table.repeats >= 2, table.repeats, 0)
    top, rows = highest(counts, 3), table.rows
    major = counts >= jnp.maximum(2, _MAJOR * pick(counts, top[2]))
    previous = shifted(lax.cummax(jnp.where(major, values, -jnp.inf)), -1, -jnp.inf)
    following = shifted(lax.cummin(jnp.where(major, values, jnp.inf), reverse=True), 1, jnp.inf)
    gaps = jnp.where(major, values - previous, jnp.inf)
    # The least gap may lie beside a spike, so the least that comes twice in a row is tried first.
    others = put(major, top[:2], False, True)
    twice = are_even(gaps, following - values, 1 + _ON_LATTICE) & others
    tried = highest(-jnp.stack([jnp.where(twice, gaps, jnp.inf), gaps]), 1)
    # Any two values lie on a lattice, so only the others can confirm one.
    before, anchor, step = (pick(x, tried) for x in (previous, values, gaps))
    rest, steps = counts * others, (values - anchor) / step
    on_lattice = jnp.abs(steps - jnp.round(steps)) < _ON_LATTICE
    found = (jnp.sum(on_lattice * rest, 1) > jnp.sum(rest) / 2) & jnp.isfinite(step[:, 0])
    found &= jnp.sum((major & ~on_lattice) * rest, 1) < rows / 10
    pairs = jnp.hstack([before, anchor])
    found, pair, on_lattice = pick((found, pairs, on_lattice), 1 - found[0])
    found &= jnp.sum(counts) > _TIED_SHARE * rows
    crowding = jnp.minimum(gap(values, -1), gap(values, 1)) < 2 * _ON_LATTICE * (pair[1] - pair[0])
    strays = (~on_lattice | crowding) & (counts < _STRAY * rows) & ~major
    strays = found & (strays | ~on_lattice & (rest < counts))
    return jnp.where(found, pair, 0), strays


def snapped(table: Ranks, kept: Float[Array, " n"], lattice: Float[Array, "2"]) -> Ranks:
    """With a share `kept` of each value, at the nearest point of the lattice if there is one."""
    step = lattice[1] - lattice[0]
    nearest = lattice[0] + step * jnp.floor((table.values - lattice[0]) / step + 0.49)
    values = jnp.where(step > 0, nearest, table.values)
    return table._replace(values=values).merged(kept, values == shifted(values, -1, -jnp.inf))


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
    axis: Axis, cuts: Array, lattice: Lattice, counts: Float[Array, "*other points"]
) -> Float[Array, "*other cells"]:
    """Move counts from the lattice to the cells, along a monotone cubic through them (PCHIP).

    The curve has no peak that the counts lack, and its integral is their sum.
    """
    point, last = jnp.arange(counts.shape[-1]), lattice.last
    edges = rounded_once(lattice.position(cuts))
    following = jnp.where(point < last, point + 1, 0 if axis.periodic else last)
    if axis.periodic:
        turns = jnp.floor(edges / (last + 1))
        edges, height = edges - turns * (last + 1), counts
    else:
        # Beyond the outermost points the curve runs level, to the bound or for one step.
        turns, edges = None, clip(edges, -1, last + 1)
        width = 1 - (point == 0) * (0.5 + edges[0]) + (point == last) * (edges[-1] - last - 0.5)
        height = counts / clip(width, 0.25)

    rise = pick(height, following, -1) - height
    before = pick(rise, jnp.where(point == 0, last, point - 1), -1)
    monotone = rise * before > 1e-20
    slope = jnp.where(monotone, 2 * rise * before / jnp.where(monotone, rise + before, 1), 0)

    next_slope = pick(slope, following, -1)
    j = jnp.clip(jnp.floor(edges), 0, last).astype(jnp.int32)
    # The integral from point j, over a fraction f of the step.
    f = clip(edges - j, 0)
    level, gain, first, second = (pick(x, j, -1) for x in (height, rise, slope, next_slope))
    cubic = first + second - 2 * gain
    part = f * (level + f * (first / 2 + f * ((gain - first - cubic) / 3 + f * cubic / 4)))
    part += height[..., :1] * clip(edges, None, 0)
    # Differencing the whole steps apart keeps empty stretches exactly empty.
    steps = height + rise / 2 + (slope - next_slope) / 12
    running = jnp.cumsum(jnp.where(point <= last, steps, 0), axis=-1)
    whole = jnp.diff(pick(shifted(running, -1), j, -1))
    whole = whole if turns is None else whole + jnp.diff(turns) * running[..., -1:]
    return clip(whole + jnp.diff(part), 0)
