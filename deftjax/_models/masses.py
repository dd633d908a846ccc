"""Between counts and field: the blur that few samples get, and the one that binning adds."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._columns import Axis, Grid, along
from .._intake import FEW_SAMPLES, Model
from .._jax import Scalar, fourier, log_sum, pick, ratio

# The most of a cell's mass that sharpening may move to one neighbour.
_MOST = 0.4
# A variance may be this factor from the samples'. The far tail changes by at most the second.
_LEEWAY, _MOST_FACTOR = 1.28, 20.0

Values = Float[Array, "*grid"]


def neighbours(values: Array, axis: int, periodic: bool) -> Array:
    """The cells before and after each, stacked. An open end is its own neighbour."""
    places = np.arange(values.shape[axis]) + np.array([[-1], [1]])
    places = places % places.shape[1] if periodic else np.clip(places, 0, places.shape[1] - 1)
    return jnp.moveaxis(pick(values, places, axis), axis, 0)


@functools.partial(jax.jit, static_argnums=(1, 3))
def blur(values: Array, axis: int, width: Scalar, periodic: bool = False) -> Array:
    """A Gaussian filter, reflecting at open ends, with `width` in units of the box."""
    size = values.shape[axis]
    values = values if periodic else jnp.concatenate([values, jnp.flip(values, axis)], axis)
    angles = (2 * np.pi * size * np.fft.fftfreq(values.shape[axis])).astype(values.dtype)
    # The derivative of a real transform takes three times the operations.
    spectrum = fourier.fft(values, [axis])
    spectrum *= along(jnp.exp(width * width * (angles**2 / -2)), axis, values.ndim)
    values = fourier.ifft(spectrum, [axis]).real
    return lax.slice_in_dim(values, 0, size, axis=axis)


@functools.partial(jax.jit, static_argnums=1)
def variance_along(counts: Float[Array, "*grid"], axis: int) -> Scalar:
    """In units of the box."""
    size, shares = counts.shape[axis], ratio(counts, jnp.sum(counts))
    x = along((np.arange(size, dtype=counts.dtype) + 0.5) / size, axis, counts.ndim)
    x = x - jnp.sum(shares * x)
    return jnp.sum(shares * (x * x))


def soften(counts: Float[Array, "*grid"], periodic: tuple[bool, ...]) -> Float[Array, "*grid"]:
    """Blur very few samples, as Student's t is wider than the best Gaussian.

    The posterior's mode ignores how little they say of their own spread, and would be a spike.
    """
    total, soft = jnp.sum(counts), counts
    few = total < FEW_SAMPLES
    wider = (2 * counts.ndim + 1) / FEW_SAMPLES * ratio(FEW_SAMPLES - total, total - 1)
    for a, wraps in enumerate(periodic):
        width = jnp.sqrt(jnp.where(few, wider * variance_along(counts, a), 0) + 1e-12)
        soft = blur(soft, a, width, wraps)
    return jnp.where(few, soft * (soft > 1e-6 * jnp.max(soft)), counts)


def held_down(log_mass: Float[Array, "*grid"], log_exposure: Array | None) -> Array:
    """Nothing holds a field down outside the box, where it would take all the precision."""
    if log_exposure is None:
        return log_mass
    highest = jnp.max(jnp.where(log_exposure > -2, log_mass, -jnp.inf)) + 1.5
    return jnp.where(log_mass > highest, highest, log_mass)


def to_log_mass(
    values: Float[Array, "*grid"], grid: Grid, model: Model, log_exposure: Array | None = None
) -> Float[Array, "*grid"]:
    """The normalised log probability of each cell, from a field's values."""
    log_mass = held_down(-values, log_exposure)
    if model.alpha is None and model.binning == "linear":
        # Linear binning adds a variance of 1/6 cell² to the values at the centres, and of 1/12 to
        # the cells' masses, which 1D answers keep. The default takes it out again, by moving mass
        # from each cell to its higher neighbours, so that none is made or lost.
        rate = (1 / 24 if grid.ndim == 1 else 1 / 12) / _MOST

        def moved(rise: Array) -> Array:
            lower = rise > 0
            steep = jnp.where(lower, rise, -rise)
            lost = _MOST * jnp.tanh(rate * jnp.expm1(jnp.where(steep < 10, steep, 10)))
            return lost * jnp.where(lower, -1, jnp.exp(-steep))

        for axis, periodic in enumerate(grid.periodic):
            rises = neighbours(log_mass, axis, periodic) - log_mass
            log_mass = log_mass + jnp.log1p(jnp.sum(moved(rises), axis=0))
    return log_mass - log_sum(log_mass)


@jax.jit
def _tilt(masses: Values, shares: Values, x: Values, warped: Bool[Array, ""]) -> Values:
    """The factor on each mass. `shares` are the samples', and `x` is in units of the box."""
    squares = (x - jnp.sum(shares * x)) ** 2 + 1e-12  # since one cell may hold every sample
    own, spread = shares * squares, masses * squares
    seen, variance = jnp.sum(own), jnp.sum(spread)
    # This rises from 0 among the ordinary samples to 1 past those that carry the variance.
    far = -jnp.expm1(-squares * (seen / jnp.sum(own * squares)))
    short = variance < seen
    lacking = seen * jnp.where(short, 1 / _LEEWAY, _LEEWAY) - variance
    full = jnp.where(short, _MOST_FACTOR - 1, 1 / _MOST_FACTOR - 1) * far
    part = ratio(lacking, jnp.sum(spread * full))
    return 1 + jnp.where(warped & (part > 0), jnp.where(part < 1, part, 1), 0) * full


def _may_warp(axis: Axis) -> bool:
    return axis.warp != "none" and not axis.periodic


def spread_factor(
    masses: Values, counts: Values, axes: Sequence[Axis], middles: Sequence[Array] | None = None
) -> Values | float:
    """What tilts the far tails of warped axes until their variances are near those of the samples.

    The field follows their moments in the warped coordinates. In their own, the variance of a heavy
    tail lies with the last sample or two, and with however the field runs on past those. A frame's
    cells have their own `middles`.
    """
    shares, factor = ratio(counts, jnp.sum(counts)), 1.0
    for a, axis in enumerate(axes):
        if not _may_warp(axis):
            continue
        x = middles[a] if middles else along((axis.cuts[1:] + axis.cuts[:-1]) / 2, a, len(axes))
        x = jnp.broadcast_to(x * lax.stop_gradient(1 / (axis.high - axis.low)), masses.shape)
        own = _tilt(masses, shares, x, (axis.scale > 0) | (axis.warp == "log"))
        masses, factor = masses * own, factor * own
    return factor


def with_own_spread(
    log_mass: Values,
    counts: Values,
    axes: Sequence[Axis],
    middles: Sequence[Array] | None,
    log_exposure: Values | None,
) -> Values:
    if not any(map(_may_warp, axes)):
        return log_mass
    masses = jnp.exp(log_mass if log_exposure is None else log_mass + log_exposure)
    masses = masses if log_exposure is None else ratio(masses, jnp.sum(masses))
    tilted = log_mass + jnp.log(spread_factor(masses, counts, axes, middles))
    return tilted - log_sum(tilted)
