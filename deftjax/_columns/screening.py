"""One dataset as arrays, and which of its rows count for how much."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, take
from .._status import Status, first_of
from .choices import Choices
from .grid import BRANCHES, Axis, Branch
from .layout import Layout
from .ties import is_too_coarse

# A density needs more than two samples; the rest allows for rounding in an effective size.
TOO_FEW = 2.001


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
    atoms: Float[Array, " stated"] | None = None  # None where they are detected, or off
    heaviest: Scalar | None = None  # the largest weight, if these rows are one block of many
    limits: Float[Array, "dim 2"] | None = None  # which no automatic end may pass; or infinite
    like: Choices | None = None  # those of an earlier fit


class Extent(NamedTuple):
    """What some screened rows add up to."""

    span: Float[Array, "dim 2"]  # the least and the greatest sample along each axis
    repeats: Scalar
    mass: Scalar
    squares: Scalar | None  # of the weights, if there are any
    num_dropped: Int[Array, ""]
    bad_weights: Bool[Array, ""]

    @property
    def total(self) -> Scalar:
        """The number of samples; with weights, Kish's effective number."""
        if self.squares is None:
            return self.mass
        return self.mass**2 / jnp.where(self.mass > 0, self.squares, 1)


class Screened(NamedTuple):
    points: Float[Array, "n dim"]
    kept: Bool[Array, " n"]
    repeats: Float[Array, " n"]
    weights: Float[Array, " n"] | None
    num_dropped: Int[Array, ""]
    bad_weights: Bool[Array, ""]

    @property
    def mass(self) -> Float[Array, " n"]:
        return self.repeats if self.weights is None else self.repeats * self.weights

    def span_of(self, chosen: Bool[Array, "n #dim"]) -> Float[Array, "dim 2"]:
        least = jnp.min(jnp.where(chosen, self.points, jnp.inf), axis=0)
        most = jnp.max(jnp.where(chosen, self.points, -jnp.inf), axis=0)
        return jnp.stack([least, most], axis=1)

    @property
    def extent(self) -> Extent:
        squares = None if self.weights is None else jnp.sum(self.mass * self.weights)
        sums = jnp.sum(self.repeats), jnp.sum(self.mass), squares
        return Extent(self.span_of(self.kept[:, None]), *sums, *self[4:])

    def only(self, rows: Any) -> "Screened":
        return Screened(*take(self[:4], rows), *self[4:])

    def within(self, extent: Extent) -> Float[Array, "n dim"]:
        """The points, with those that do not count moved to where they do no harm."""
        return jnp.where(self.kept[:, None], self.points, lax.stop_gradient(extent.span)[:, 0])


def even_axis(layout: Layout, a: int, low: Scalar, high: Scalar, wraps: bool = False) -> Axis:
    size, periodic, warp = layout.shape[a], layout.periodic[a], layout.warps[a]
    zero, flag = jnp.zeros_like(low), jnp.asarray(wraps and periodic)
    branches = jnp.zeros((BRANCHES, len(Branch._fields)), low.dtype) if warp == "auto" else None
    return Axis(low, high, high, zero, flag, size, periodic, warp, branches)


def is_box(bounds: Float[Array, "dim 2"], layout: Layout) -> Bool[Array, ""]:
    low, high = bounds.T
    if (logarithmic := np.array([warp == "log" for warp in layout.warps])).any():
        high = jnp.where(logarithmic & (low < 0) & jnp.isfinite(low), low, high)
    return jnp.all(low < high)


def verdict(whole: Extent, samples: Samples, layout: Layout) -> Int[Array, ""]:
    """Why the samples cannot be fitted, or OK."""
    (least, most), empty = whole.span.T, whole.repeats == 0
    # Rows in the tails of `like` are not dropped either.
    weightless = empty & (whole.num_dropped == 0) & (samples.rows > 0) & (samples.like is None)
    return first_of(
        (~is_box(samples.bounds, layout), Status.BAD_BOUNDS),
        (whole.bad_weights | weightless, Status.BAD_WEIGHTS),
        (jnp.any((samples.rounding < 0) | jnp.isinf(samples.rounding)), Status.BAD_SCALE),
        (empty, Status.NO_DATA),
        (whole.total < TOO_FEW, Status.TOO_FEW),
        (jnp.any(least == most), Status.CONSTANT),
        (is_too_coarse(least, most), Status.LOW_PRECISION),
        (~jnp.all(jnp.isfinite(2 * (most - least))), Status.BAD_BOUNDS),
    )


def unscreened(samples: Samples) -> Screened:
    """For rows that the host has seen to be finite, inside the bounds and unweighted."""
    kept = jnp.arange(len(samples.points)) < samples.rows
    repeats = kept.astype(samples.points.dtype)
    return Screened(samples.points, kept, repeats, None, jnp.int32(0), jnp.array(False))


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
        kept &= inside & (x > 0) if layout.warps[a] == "log" else inside
        columns.append(jnp.where(x < low, low, jnp.where(x > high, high, x)))

    present, bad = jnp.arange(len(points)) < samples.rows, jnp.array(False)
    for factor in (samples.weights, samples.repeats):
        if factor is not None:
            bad |= jnp.any(present & ((factor < 0) | jnp.isinf(factor)))
            present &= factor != 0
            kept &= (factor > 0) & jnp.isfinite(factor)
    kept &= present
    points, dropped = jnp.stack(columns, axis=1), present & ~kept
    if samples.like is not None:
        kept &= samples.like.holds(points, layout.parts)

    repeats, weights = kept.astype(dtype), None
    if samples.repeats is not None:
        repeats = jnp.where(kept, samples.repeats, 0)
        dropped = jnp.where(dropped, jnp.nan_to_num(jnp.ceil(samples.repeats), nan=1), 0)
    if samples.weights is not None:
        weights = jnp.where(kept, samples.weights, 0)
        heaviest = jnp.max(weights) if samples.heaviest is None else samples.heaviest
        weights = weights / lax.stop_gradient(jnp.where(jnp.any(kept), heaviest, 1))
    num_dropped = jnp.sum(dropped.astype(jnp.int32), dtype=jnp.int32)
    return Screened(points, kept, repeats, weights, num_dropped, bad)
