"""Sort rows in 2D or 3D into a few levels of noise, by halving them three times."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import Axis
from .groups import root

_HALVINGS = 3
# The standard deviations over which a row passes from one half to the other.
_RAMP = 0.2
# How much the noise's correlation counts, beside the logarithms of its widths.
_CORRELATION_WEIGHT = 0.7


def _halves(features: Float[Array, "features n"], mass: Float[Array, " n"]) -> list[Array]:
    """Part the mass at the mean of the feature that varies most."""
    shares = mass / (jnp.sum(mass) + 1e-12)
    centered = features - jnp.sum(shares * features, axis=1, keepdims=True)
    variances = jnp.sum(shares * centered**2, axis=1)
    # The nudge keeps rounding from choosing between features that are equal.
    i = jnp.argmax(variances * (1 + 1e-3 * jnp.arange(len(features))))
    upper = jnp.clip(centered[i] / (_RAMP * jnp.sqrt(variances[i] + 1e-4)) + 0.5, 0, 1)
    return [mass * (1 - upper), mass * upper]


def by_level(
    axes: tuple[Axis, ...],
    noise: Float[Array, "#n dim"],
    correlation: Float[Array, "#n"] | None,
    mass: Float[Array, " n"],
) -> tuple[Float[Array, "levels n"], Float[Array, "levels dim"], Float[Array, " levels"] | None]:
    """Each row's mass in each level, and the levels' mean noise and its correlation."""
    if len(noise) == 1:
        return mass[None], noise, correlation
    unit = lax.stop_gradient(jnp.stack([axis.length / axis.size for axis in axes]))
    cells = (noise / unit).T
    # Noise that is far below the rest, as below a cell, is all alike.
    floor = jnp.minimum(jnp.sum(mass * cells, axis=1, keepdims=True) / jnp.sum(mass) / 4, 1)
    features = jnp.log(cells + floor + 1e-6)
    if correlation is not None:
        features = jnp.concatenate([features, _CORRELATION_WEIGHT * correlation[None]])
    parts = [mass]
    for _ in range(_HALVINGS):
        parts = [half for part in parts for half in _halves(features, part)]
    masses = jnp.stack(parts)
    shares = masses / (jnp.sum(masses, axis=1, keepdims=True) + 1e-12)
    widths = root(jnp.stack([jnp.sum(shares * x * x, axis=1) for x in cells], axis=1))
    if correlation is not None:
        covariance = jnp.sum(shares * correlation * cells[0] * cells[1], axis=1)
        correlation = jnp.clip(covariance / (widths[:, 0] * widths[:, 1] + 1e-12), -1, 1)
    return masses, widths * unit, correlation
