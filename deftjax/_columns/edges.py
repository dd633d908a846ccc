"""Hard edges: ends of the data where the density does not fall to zero.

Near such an end the cdf rises like the distance to the power 1 or less. Where a density fades,
the power is 2 or more. Hill's estimate of its inverse, from the nearest samples, tells them apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, pick
from .ranks import Ranks, best, interpolate

# Fewer samples show no edge.
_LEAST_SIZE = 30
# A rise through the nearest samples is abrupt within this share of the range, unless they are as
# steep as at a flat edge.
_ABRUPT, _FLAT = 0.04, 0.8
# The steepness that makes an edge of a natural limit, which needs no proof that it is there.
_STEEP = 0.62
# With fewer samples than this, a density that fades just above zero would still leak past it.
_LEAKY_SIZE = 200
_LEVELS = 16
# Where data often stop by nature: at zero, and for shares at one or a hundred.
_LIMITS = (0.0, 1.0, 100.0)


@jax.jit
def _steepness(distances: Array) -> Array:
    """From the distances of quantiles to an end: 0.9 at a hard edge, 0.3 in a normal tail."""
    ratios = jnp.maximum(distances[..., :-1] / distances[..., -1:], 1e-30)
    return -jnp.log(ratios).mean(axis=-1)


class Ends(NamedTuple):
    """One entry for the low end, and one for the high."""

    places: Float[Array, "2"]  # infinite where the density fades
    hard: Bool[Array, "2"]  # whether the samples show an edge, with no help from a natural limit
    abrupt: Bool[Array, "2"]  # whether the density rises from zero too fast for even cells


def _nearest_limit(ends: Float[Array, "2"], origin: Scalar) -> tuple[Array, Array, Array]:
    """The natural limit beyond each end, the room up to it or inf, and whether it is zero."""
    limits, zero, inward = jnp.array(_LIMITS) - origin, np.equal(_LIMITS, 0), jnp.array([1, -1])
    room = inward[:, None] * (ends[:, None] - limits)
    possible = jnp.stack([zero, zero | (ends[0] >= limits[0])]) & (room >= 0)
    room = jnp.where(possible, room, jnp.inf)
    nearest = best(-room)
    return pick(limits, nearest), jnp.min(room, axis=1), nearest == 0


def infer(
    ranks: Ranks, span: Float[Array, "2"], step: Scalar, size: Scalar, origin: Scalar
) -> Ends:
    """`span` holds the least and greatest sample, and `size` is the effective number."""
    ends, half, n = stop_gradient((span, step / 2, size))
    inward = jnp.array([1, -1], span.dtype)
    positions, levels = ranks.curve((half, half))
    # The test reads the quantiles of so many samples at each end.
    near = jnp.minimum(3 * jnp.sqrt(size), size / 2)
    depth = (0.5 + np.arange(1, _LEVELS + 1) / _LEVELS * stop_gradient(near)) / n
    depth = jnp.stack([depth, 1 - depth])
    quantiles = interpolate(depth, levels, positions)
    distances = inward[:, None] * (quantiles - ends[:, None]) + half
    body, tenth = (inward * (ranks.quantiles([q, 1 - q]) - ends) + half for q in (0.4, 0.1))
    inner, furthest = ranks.quantiles(depth[:, _LEVELS // 4 - 1]), distances[:, -1]
    # A small cluster beyond a gap is no edge, though most of the nearest samples are close.
    unbroken = jnp.max(jnp.diff(distances, prepend=0), axis=1) < 0.5 * furthest
    steep, enough = _steepness(distances), n >= _LEAST_SIZE
    # Normal samples pass this less than once in 200 times.
    hard = (steep > _STEEP + 330 / near**2) & unbroken & enough
    abrupt = (furthest < _ABRUPT * (ends[1] - ends[0])) & (body > 2.2 * furthest)

    # The true edge lies one mean spacing beyond the last sample, and seldom more than two.
    spacing = inward * (ranks.track(inner) - span) / (0.5 + near / 4)
    reach = jnp.maximum(step / 2, 2 * spacing)

    limit, room, zero = _nearest_limit(ends, origin)
    close = room <= jnp.maximum(1.02 * half, 6 * stop_gradient(spacing))
    from_limit = _steepness(distances + jnp.maximum(room - half, 0)[:, None])
    leaky = zero & (room < tenth / 4) & ((n < _LEAKY_SIZE) | (half > 0) | (room == 0))
    natural = ((from_limit > _STEEP) & unbroken | leaky) & (ranks.rows >= _LEAST_SIZE)
    places = jnp.where(natural & jnp.isfinite(room), limit, -inward * jnp.inf)
    places = jnp.where(hard, jnp.where(close, limit, span - inward * reach), places)
    return Ends(places, hard, abrupt & (steep < _FLAT) & enough)
