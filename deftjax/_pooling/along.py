"""The functions of `along` that the shared density follows."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime import compiled

Knots = Float[Array, " knots"]

# By the members' dimension.
TRENDS = {1: 24, 2: 9}
# The cosines run on past the members by this share of their range, so that the ends are free.
OVERHANG = 0.125
_LEVELS = np.linspace(0, 1, 5)


def knots_of(values: Float[Array, " members"]) -> Knots:
    """Their quartiles, and both ends."""
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.nan_to_num(xp.nanquantile(values, _LEVELS)).astype(values.dtype)  # pyright: ignore[reportReturnType]


@compiled("trends")
def designs_at(values: Float[Array, " n"], knots: Knots, trends: int) -> Float[Array, "n trends"]:
    """A constant, a line and cosines, in a place that is halfway between the value and its rank."""
    span = knots[-1] - knots[0]
    even, steps = (
        (x - knots[0]) / jnp.where(span > 0, span, 1) for x in (jnp.nan_to_num(values), knots)
    )
    widths = jnp.diff(steps)
    passed = jnp.clip((even[:, None] - steps[:-1]) / jnp.where(widths > 0, widths, 1), 0, 1)
    rank = jnp.sum(passed * (widths > 0), axis=1) / jnp.maximum(jnp.sum(widths > 0), 1)
    place = jnp.clip(even + (rank - jnp.clip(even, 0, 1)) / 2, -OVERHANG, 1 + OVERHANG)[:, None]
    waves = jnp.cos(np.pi * np.arange(1, trends - 1) * (place + OVERHANG) / (1 + 2 * OVERHANG))
    return jnp.concatenate([jnp.ones_like(place), 3 * (place - 0.5), waves], axis=1)
