"""One column of samples in order: what every part of the survey looks at."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import count_below, count_up_to, highest, is_traced, pick

# Sorting costs more than the fit beyond this many rows, so an even selection stands in for them.
MAX_ROWS = 2**16
# Quantiles are looked up in one of these numbers, so that calls share their traces.
_LEVELS = 3, 9
_DROP: Any = {"mode": "drop", "wrap_negative_indices": False}


class Ranks(NamedTuple):
    column: Float[Array, " n"]  # unsorted, and differentiable
    values: Float[Array, " n"]  # ascending, then inf for rows left out
    repeats: Float[Array, " n"]
    cumulative: Float[Array, " n"]  # share of the mass up to and including each value

    @property
    @jax.jit
    def present(self) -> Bool[Array, " n"]:
        return jnp.isfinite(self.values)

    @property
    @jax.jit
    def size(self) -> Int[Array, ""]:
        """The number of entries that are `present`."""
        return jnp.sum(self.present)

    @property
    @jax.jit
    def rows(self) -> Float[Array, ""]:
        return jnp.sum(self.repeats)

    @property
    @jax.jit
    def shares(self) -> Float[Array, " n"]:
        return jnp.where(self.present, jnp.diff(self.cumulative, prepend=0), 0)

    @property
    @jax.jit
    def largest(self) -> Float[Array, ""]:
        return pick(self.values, self.size - 1)

    def quantiles(self, levels: Any) -> Float[Array, " levels"]:
        """Sample values, never between two, so that repeats act exactly as repeated rows."""
        xp = jnp if is_traced(levels) else np
        levels = xp.asarray(levels, self.values.dtype)
        spare = next((size - len(levels) for size in _LEVELS if size >= len(levels)), 0)
        return self._at(xp.pad(levels, (0, spare)))[: len(levels)]

    @jax.jit
    def _at(self, levels: Float[Array, " levels"]) -> Float[Array, " levels"]:
        # The nudge keeps rounding from deciding a level that falls exactly on a step.
        below = count_below(self.cumulative, levels * (1 + 1.2345e-5))
        return jnp.minimum(pick(self.values, below), self.largest)

    @jax.jit
    def track(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Samples' values, each made to move with the samples that have it."""
        fixed = lax.stop_gradient(self.column)
        equal = fixed == values[..., None]
        motion = jnp.sum(jnp.where(equal, self.column - fixed, 0), axis=-1)
        return values + motion / jnp.maximum(jnp.sum(equal, axis=-1), 1)

    @jax.jit
    def merged(self, kept: Float[Array, " n"], same: Bool[Array, " n"]) -> "Ranks":
        """With a share `kept` of each entry, and those that are the `same` as the last in one."""
        alive = self.present & (kept > 0)
        label = jnp.where(alive, jnp.cumsum(alive & ~same) - 1, self.values.size)
        values = jnp.full_like(self.values, jnp.inf).at[label].min(self.values, **_DROP)
        both = jnp.stack([self.repeats * kept, self.shares * kept], axis=1)
        repeats, shares = jnp.zeros_like(both).at[label].add(both, **_DROP).T
        cumulative = jnp.cumsum(shares)
        return Ranks(self.column, values, repeats, cumulative / cumulative[-1])

    def curve(self, reach: Any = (0, 0)) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
        """The empirical cdf as a line through the middle of each step: positions and levels.

        It starts and ends this far beyond the outermost values.
        """
        first, last = self.values[0] - reach[0], self.largest + reach[1]
        positions = jnp.where(self.present, self.values, last)
        levels = jnp.where(self.present, self.cumulative - self.shares / 2, 1)
        return jnp.hstack([first, positions, last]), jnp.hstack([0, levels, 1])


@partial(jax.jit, static_argnums=(1, 2))
def shifted(values: Array, by: int, fill: Any = 0) -> Array:
    """For each entry, the one `by` places after it along the last axis."""
    return lax.pad(
        values, jnp.asarray(fill, values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [(-by, by, 0)]
    )


@jax.jit
def interpolate(x: Array, knots: Float[Array, " knots"], values: Float[Array, " knots"]) -> Array:
    """`jnp.interp`, but in any units: that takes knots closer than 1e-14 for equal."""
    place = count_up_to(knots[1:-1], x)
    start, end, before, after = (
        pick(y, i) for y, i in product((knots, values), (place, place + 1))
    )
    wide = end > start
    part = jnp.where(wide, (x - start) / jnp.where(wide, end - start, 1), x >= end)
    return before + jnp.clip(part, 0, 1) * (after - before)


def best(score: Float[Array, "*rows n"]) -> Int[Array, "*rows"]:
    """The place of the highest of a few."""
    return highest(score, 1)[..., 0]


def true_first(chosen: Bool[Array, "*rows n"]) -> Int[Array, "*rows n"]:
    """The places of the `chosen` in ascending order, and then those of the others."""
    size = chosen.shape[-1]
    return highest(jnp.where(chosen, np.float32(size), 0) - np.arange(size, dtype=np.float32), size)


def thinned(size: int, rows: Int[Array, ""], most: int = MAX_ROWS) -> Int[Array, " n"] | slice:
    """Up to `most` of the first `rows`, as if drawn at random: rows that repeat do so here too."""
    if size <= most:
        return slice(None)
    step = jnp.arange(most, dtype=jnp.int32)
    bits = step.astype(jnp.uint32) + 1
    for _ in range(3):
        bits = (bits ^ bits >> 15) * np.uint32(2654435769)
    # The rows skipped before each are geometric, and add up to those there are to spare.
    waits = jnp.log(((bits >> 8) + 1).astype(jnp.float32) / 2**24)
    spare = jnp.maximum(rows - most, 0).astype(jnp.int32)
    skips = waits / (jnp.mean(waits) * jnp.log1p(most / spare.astype(jnp.float32)))
    return step + jnp.minimum(jnp.cumsum(skips.astype(jnp.int32), dtype=jnp.int32), spare)


@jax.jit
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
        cumulative = jnp.cumsum(pick(lax.stop_gradient(mass), order))
        cumulative = cumulative / cumulative[-1]
    values = lax.bitcast_convert_type(_flip(keys), dtype)
    seen = jnp.isfinite(values).astype(dtype)
    seen = seen if repeats is None else seen * pick(lax.stop_gradient(repeats), order).astype(dtype)
    return Ranks(column, values, seen, cumulative)
