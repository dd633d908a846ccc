"""One column of samples in order: what the choice of a warp and a rounding step look at."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# Sorting costs more than the fit beyond this many rows, so an even selection stands in for them.
MAX_ROWS = 2**16


class Ranks(NamedTuple):
    column: Float[Array, " n"]  # unsorted, and differentiable
    values: Float[Array, " n"]  # ascending, then inf for rows left out
    repeats: Float[Array, " n"]
    cumulative: Float[Array, " n"]  # share of the mass up to and including each value

    def quantiles(self, levels: list[float]) -> Float[Array, " levels"]:
        """Sample values, never between two, so that repeats act exactly as repeated rows."""
        # The nudge keeps rounding from deciding a level that falls exactly on a step.
        below = self.cumulative < jnp.asarray(np.array(levels) * (1 + 1.2345e-5))[:, None]
        return self.values[jnp.sum(below, axis=1)]

    def track(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """A sample's value, made to move with the samples that have it."""
        fixed = lax.stop_gradient(self.column)
        equal = fixed == value
        motion = jnp.sum(jnp.where(equal, self.column - fixed, 0)) / jnp.maximum(jnp.sum(equal), 1)
        return value + motion


def selection(size: int, rows: Int[Array, ""]) -> Int[Array, " n"] | slice:
    """Up to `MAX_ROWS` of the first `rows`, jittered so as not to beat against a pattern."""
    if size <= MAX_ROWS:
        return slice(None)
    step = jnp.arange(MAX_ROWS, dtype=jnp.float32)
    jitter = (jnp.arange(MAX_ROWS, dtype=jnp.uint32) * np.uint32(2654435769) >> 24) / np.float32(
        256
    )
    spread = ((step + jitter) * (rows.astype(jnp.float32) / MAX_ROWS)).astype(jnp.int32)
    return jnp.where(rows > MAX_ROWS, jnp.minimum(spread, rows - 1), step.astype(jnp.int32))


def _flip(bits: Array) -> Array:
    """Between a float's bits and an integer of the same order, which XLA sorts 4 times faster."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def rank(
    column: Float[Array, " n"],
    kept: Bool[Array, " n"],
    mass: Float[Array, " n"] | None,
    repeats: Float[Array, " n"] | None,
) -> Ranks:
    dtype = column.dtype
    column = jnp.where(kept, column, jnp.inf)
    keys = _flip(lax.bitcast_convert_type(lax.stop_gradient(column), f"int{8 * dtype.itemsize}"))
    position = jnp.arange(column.size)
    if mass is None:
        keys, order = lax.sort(keys, is_stable=False), position
        cumulative = (position + 1).astype(dtype) / jnp.sum(kept)
    else:
        keys, order = lax.sort((keys, position), is_stable=False)
        cumulative = jnp.cumsum(lax.stop_gradient(mass)[order])
        cumulative = cumulative / cumulative[-1]
    values = lax.bitcast_convert_type(_flip(keys), dtype)
    seen = jnp.isfinite(values) * (1 if repeats is None else lax.stop_gradient(repeats)[order])
    return Ranks(column, values, seen.astype(dtype), cumulative)
