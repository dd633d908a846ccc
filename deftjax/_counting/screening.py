"""One dataset as arrays, and which of its rows count for how much."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._tree import Scalar
from .grid import BRANCHES, Axis, Branch
from .layout import Layout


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

    @property
    def total(self) -> Scalar:
        """The number of samples; with weights, Kish's effective number."""
        total = jnp.sum(self.mass)
        if self.weights is None:
            return total
        return total**2 / jnp.where(total > 0, jnp.sum(self.mass * self.weights), 1)

    @property
    def span(self) -> Float[Array, "dim 2"]:
        """The least and the greatest sample along each axis."""
        least = jnp.min(jnp.where(self.kept[:, None], self.points, jnp.inf), axis=0)
        most = jnp.max(jnp.where(self.kept[:, None], self.points, -jnp.inf), axis=0)
        return jnp.stack([least, most], axis=1)


def even_axis(layout: Layout, a: int, low: Scalar, high: Scalar, wraps: bool = False) -> Axis:
    size, periodic, warp = layout.shape[a], layout.periodic[a], layout.warps[a]
    zero, flag = jnp.zeros_like(low), jnp.asarray(wraps and periodic)
    branches = jnp.zeros((BRANCHES, len(Branch._fields)), low.dtype) if warp == "auto" else None
    return Axis(low, high, high, zero, flag, size, periodic, warp, branches)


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

    repeats, weights, dropped = kept.astype(dtype), None, present & ~kept
    if samples.repeats is not None:
        repeats = jnp.where(kept, samples.repeats, 0)
        dropped = jnp.where(dropped, jnp.nan_to_num(jnp.ceil(samples.repeats), nan=1), 0)
    if samples.weights is not None:
        weights = jnp.where(kept, samples.weights, 0)
        weights = weights / lax.stop_gradient(jnp.where(jnp.any(kept), jnp.max(weights), 1))
    num_dropped = jnp.sum(dropped.astype(jnp.int32), dtype=jnp.int32)
    return Screened(jnp.stack(columns, axis=1), kept, repeats, weights, num_dropped, bad)
