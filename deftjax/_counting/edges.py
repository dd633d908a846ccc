"""Hard edges: ends of the data where the density does not fall to zero.

Near such an end the cdf rises like the distance to the power 1 or less. Where a density fades,
the power is 2 or more. Hill's estimate of its inverse, from the nearest samples, tells them apart.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .._tree import Scalar
from .box import HEAVY
from .ranks import Ranks, interpolate

# Fewer samples show no edge.
LEAST_SIZE = 30
# Without heavy tails, a rise through those quantiles within this share of the range is an edge too.
ABRUPT = 0.04
_LEVELS = np.arange(1, 17) / 16
# Where data often stop by nature: at zero, and for shares at one or a hundred.
_LIMITS = np.array([0.0, 1.0, 100.0])


def depths(size: Any, xp: Any = jnp) -> Any:
    """The shares of the mass, counted from an end, whose quantiles the test reads."""
    return (0.5 + _LEVELS * xp.minimum(3 * size**0.5, size / 2)) / size


def steepness(distances: Any, xp: Any = jnp) -> Any:
    """From those quantiles' distances to an end: 0.9 at a hard edge, 0.3 in a normal tail."""
    ratios = xp.maximum(distances[..., :-1] / distances[..., -1:], 1e-30)
    return -xp.log(ratios).mean(axis=-1)


def thresholds(size: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Of the steepness from the last sample, and from a natural limit beyond it.

    Normal samples pass the first less than once in 200 times.
    """
    used = xp.minimum(3 * size**0.5, size / 2)
    return 0.62 + 330 / used**2, 0.33 + 2 / used


def infer(
    ranks: Ranks,
    span: Float[Array, "2"],
    step: Scalar,
    size: Scalar,
    origin: Scalar,
) -> tuple[Float[Array, "2"], Bool[Array, "2"]]:
    """The two ends, infinite where soft, and whether each is hard even without a natural limit.

    `span` holds the least and greatest sample, and `size` is the effective number.
    """
    inward, fixed = np.array([1.0, -1.0]), stop_gradient((span, step, size))
    ends, half, n = fixed[0], fixed[1] / 2, fixed[2]
    positions, levels = ranks.curve((half, half))
    depth = depths(n)
    quantiles = interpolate(jnp.stack([depth, 1 - depth]), levels, positions)
    distances = inward[:, None] * (quantiles - ends[:, None]) + half
    sharp, gentle = thresholds(n)
    # A small cluster beyond a gap is no edge, though most of the nearest samples are close.
    unbroken = jnp.max(jnp.diff(distances, prepend=0), axis=1) < 0.5 * distances[:, -1]
    lower, upper, *body = ranks.quantiles([0.25, 0.75, 0.4, 0.6, 0.1, 0.9])
    body = inward * (jnp.stack(body).reshape(2, 2) - ends) + half
    width = ends[1] - ends[0]
    abrupt = (distances[:, -1] < ABRUPT * width) & (width < HEAVY * (upper - lower))
    abrupt &= body[0] > 2.2 * distances[:, -1]
    hard = ((steepness(distances) > sharp) | abrupt) & unbroken & (n >= LEAST_SIZE)

    # The true edge lies one mean spacing beyond the last sample, and seldom more than two.
    inner = jnp.stack(
        [ranks.track(x) for x in ranks.quantiles(jnp.stack([depth[3], 1 - depth[3]]))]
    )
    spacing = inward * (inner - span) / (depths(size)[3] * size)
    reach = jnp.maximum(step / 2, 2 * spacing)

    limits = _LIMITS - origin
    beyond = inward[:, None] * (ends[:, None] - limits)
    shares = (ends[0] >= limits[0]) & (beyond[1, :] >= 0)
    possible = jnp.stack(
        [(_LIMITS == 0) & (beyond[0] >= 0), (_LIMITS == 0) & (beyond[1] >= 0) | shares]
    )
    nearest = jnp.argmin(jnp.where(possible, beyond, jnp.inf), axis=1)
    limit, room = limits[nearest], jnp.min(jnp.where(possible, beyond, jnp.inf), axis=1)
    close = room <= jnp.maximum(1.02 * half, 3 * stop_gradient(2 * spacing))
    from_limit = distances + jnp.maximum(room - half, 0)[:, None]
    natural = steepness(from_limit) > jnp.where(nearest == 0, gentle, gentle + 0.1)
    natural = natural & unbroken | (nearest == 0) & (room < body[1] / 4)
    natural &= (jnp.sum(ranks.repeats) >= LEAST_SIZE) & jnp.isfinite(room)
    found = jnp.where(natural, limit, -inward * jnp.inf)
    return jnp.where(hard, jnp.where(close, limit, span - inward * reach), found), hard
