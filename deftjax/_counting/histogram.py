"""From raw samples, or raw counts, to a grid and counts that are safe to fit.

Nothing here raises. Unusable data get a status code and harmless stand-in counts, so that they
cost a batch nothing and put no NaN in its gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._boundary import kernel
from .._status import Status, first_of
from .._tree import Scalar
from .binning import bin_points
from .box import choose_axis
from .grid import Axis, Grid
from .heaps import level
from .layout import Layout
from .ranks import rank, selection
from .rounding import capacity, find_step, place

# A density needs more than two samples; the rest allows for rounding in an effective size.
_TOO_FEW = 2.001


class Samples(NamedTuple):
    """One dataset as arrays. Positions are measured from `origin`."""

    points: Float[Array, "n dim"]
    weights: Float[Array, " n"] | None
    repeats: Float[Array, " n"] | None
    rows: Int[Array, ""]  # those after this many are padding
    bounds: Float[Array, "dim 2"]  # infinite where automatic
    slack: Scalar  # the relative rounding error of points that came in a narrower type
    rounding: Float[Array, " dim"]  # NaN where automatic
    origin: Float[Array, "2 dim"]


class Histogram(NamedTuple):
    grid: Grid
    counts: Float[Array, "*grid"]
    code: Int[Array, ""]
    num_dropped: Int[Array, ""]


class Screened(NamedTuple):
    points: Float[Array, "n dim"]
    kept: Bool[Array, " n"]
    mass: Float[Array, " n"]
    total: Scalar  # the effective number of samples
    num_dropped: Int[Array, ""]
    bad_weights: Bool[Array, ""]


def even_axis(layout: Layout, a: int, low: Scalar, high: Scalar, wraps: bool = False) -> Axis:
    size, periodic, warp = layout.shape[a], layout.periodic[a], layout.warps[a]
    zero = jnp.zeros_like(low)
    return Axis(low, high, high, zero, jnp.asarray(wraps and periodic), size, periodic, warp)


def _is_box(bounds: Float[Array, "dim 2"], layout: Layout) -> Bool[Array, ""]:
    low, high = bounds.T
    logarithmic = jnp.array([warp == "log" for warp in layout.warps])
    return jnp.all((low < high) & ~(logarithmic & (low < 0) & jnp.isfinite(low)))


def screen(samples: Samples, layout: Layout) -> Screened:
    """Decide which rows count, and for how much."""
    points, dtype = samples.points, samples.points.dtype
    finite = jnp.isfinite(points)
    kept, columns = jnp.all(finite, axis=1), []
    for a, x in enumerate(jnp.where(finite, points, 0).T):
        low, high = bounds = samples.bounds[a]
        slack = samples.slack * jnp.abs(jnp.where(jnp.isfinite(bounds), bounds, 0))
        inside = (x >= low - slack[0]) & (x <= high + slack[1])
        if layout.periodic[a]:
            wraps = jnp.isfinite(high - low) & (low < high)
            ends = jnp.where(wraps, bounds, jnp.arange(2))
            x = jnp.where(wraps, even_axis(layout, a, *ends, wraps=True).wrap(x), x)
            inside |= wraps
        kept &= inside & (x > 0 if layout.warps[a] == "log" else True)
        columns.append(jnp.where(x < low, low, jnp.where(x > high, high, x)))

    present, bad = jnp.arange(len(points)) < samples.rows, jnp.array(False)
    for factor in (samples.weights, samples.repeats):
        if factor is not None:
            bad |= jnp.any(present & ((factor < 0) | jnp.isinf(factor)))
            present &= factor != 0
            kept &= (factor > 0) & jnp.isfinite(factor)
    bad |= ~jnp.any(present) & (samples.rows > 0)
    kept &= present

    mass, total, dropped = kept.astype(dtype), jnp.sum(kept).astype(dtype), present & ~kept
    if samples.repeats is not None:
        mass = jnp.where(kept, samples.repeats, 0)
        total = jnp.sum(mass)
        dropped = jnp.where(dropped, jnp.nan_to_num(jnp.ceil(samples.repeats), nan=1), 0)
    if samples.weights is not None:
        weights = jnp.where(kept, samples.weights, 0)
        weights = weights / lax.stop_gradient(jnp.where(jnp.any(kept), jnp.max(weights), 1))
        mass = mass * weights
        total = jnp.sum(mass) ** 2 / jnp.where(jnp.any(kept), jnp.sum(mass * weights), 1)
    num_dropped = jnp.sum(dropped.astype(jnp.int32), dtype=jnp.int32)
    return Screened(jnp.stack(columns, axis=1), kept, mass, total, num_dropped, bad)


@kernel("layout")
def from_samples(samples: Samples, layout: Layout) -> Histogram:
    data = screen(samples, layout)
    least = jnp.min(jnp.where(data.kept[:, None], data.points, jnp.inf), axis=0)
    most = jnp.max(jnp.where(data.kept[:, None], data.points, -jnp.inf), axis=0)
    code = first_of(
        (~_is_box(samples.bounds, layout), Status.BAD_BOUNDS),
        (data.bad_weights, Status.BAD_WEIGHTS),
        (jnp.any((samples.rounding < 0) | jnp.isinf(samples.rounding)), Status.BAD_SCALE),
        (~jnp.any(data.kept), Status.NO_DATA),
        (data.total < _TOO_FEW, Status.TOO_FEW),
        (jnp.any(least == most), Status.CONSTANT),
        (~jnp.all(jnp.isfinite(2 * (most - least))), Status.BAD_BOUNDS),
    )
    ok = code == Status.OK
    least, most, total = (
        jnp.where(ok, least, 1),
        jnp.where(ok, most, 2),
        jnp.where(ok, data.total, 3),
    )
    bounds = jnp.where(ok, samples.bounds, jnp.inf)
    points = jnp.where(ok & data.kept[:, None], data.points, least)
    kept, mass = data.kept | ~ok, jnp.where(ok, data.mass, 1)

    rows = selection(len(points), samples.rows)
    weighted = samples.weights is not None or samples.repeats is not None
    repeats = None if samples.repeats is None else samples.repeats[rows]
    axes, lattices, detected = [], [], []
    for a in range(len(layout.shape)):
        tight = even_axis(layout, a, least[a], most[a])
        if not layout.survey:
            axes.append(choose_axis(tight, None, bounds[a], 0 * total, total))
            continue
        ranks = rank(points[rows, a], kept[rows], mass[rows] if weighted else None, repeats)
        stated = jnp.where(ok, samples.rounding[a], 0)
        step, anchor = find_step(ranks, stated)
        axes.append(choose_axis(tight, ranks, bounds[a], step, total))
        lattices.append(place(axes[a], step, anchor, capacity(axes[a], len(layout.shape))))
        if not layout.periodic[a]:
            detected.append((a, axes[a], ranks, jnp.where(jnp.isnan(stated), step, 0)))

    counts = bin_points(tuple(axes), points, mass, layout.binning, lattices or None)
    for found in detected:
        counts = level(counts, *found)
    counts = jnp.where(ok, counts * (total / jnp.sum(counts)), 1)
    return Histogram(Grid(tuple(axes), samples.origin), counts, code, data.num_dropped)


def even_grid(bounds: Float[Array, "dim 2"], origin: Float[Array, "2 dim"], layout: Layout) -> Grid:
    return Grid(
        tuple(even_axis(layout, a, *ends, wraps=True) for a, ends in enumerate(bounds)), origin
    )


@kernel("layout")
def from_counts(
    counts: Float[Array, "*grid"],
    bounds: Float[Array, "dim 2"],
    origin: Float[Array, "2 dim"],
    layout: Layout,
) -> Histogram:
    total = jnp.sum(counts)
    code = first_of(
        (~(_is_box(bounds, layout) & jnp.all(jnp.isfinite(bounds))), Status.BAD_BOUNDS),
        (jnp.any(counts < 0) | ~jnp.isfinite(total), Status.BAD_COUNTS),
        (total == 0, Status.NO_DATA),
        (total < _TOO_FEW, Status.TOO_FEW),
    )
    ok = code == Status.OK
    grid = even_grid(jnp.where(ok, bounds, jnp.arange(2)), origin, layout)
    return Histogram(grid, jnp.where(ok, counts, 1), code, jnp.int32(0))
