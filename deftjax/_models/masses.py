"""Between counts and field: the blur that few samples get, and the one that binning adds."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import Axis, Grid, along
from .._intake import FEW_SAMPLES, Model
from .._jax import Scalar, clip, if_needed, log_sum, unsplittable

# The most of a cell's mass that sharpening may move to one neighbour.
_MOST = 0.4
# ln of a variance may be this far from the samples'. The far tail is tilted by at most these nats.
_LEEWAY, _TILTS = 0.25, (-3.0, 3.0)


def neighbours(values: Array, axis: int, periodic: bool) -> tuple[Array, Array]:
    """The cells before and after each along an axis. An open end is its own neighbour."""
    widths = [(1, 1) if a == axis else (0, 0) for a in range(values.ndim)]
    padded = jnp.pad(values, widths, mode="wrap" if periodic else "edge")
    return tuple(jax.lax.slice_in_dim(padded, i, i + values.shape[axis], axis=axis) for i in (0, 2))  # pyright: ignore


def blur(values: Array, axis: int, width: Scalar, periodic: bool = False) -> Array:
    """A Gaussian filter, reflecting at open ends, with `width` in units of the box."""
    size = values.shape[axis]
    values = values if periodic else jnp.concatenate([values, jnp.flip(values, axis)], axis)
    length = values.shape[axis]
    spectrum = unsplittable(functools.partial(jnp.fft.rfft, axis=axis), values)
    angles = 2 * jnp.pi * size / length * jnp.arange(spectrum.shape[axis])
    spectrum = spectrum * along(jnp.exp(-((width * angles) ** 2) / 2), axis, values.ndim)
    values = unsplittable(functools.partial(jnp.fft.irfft, n=length, axis=axis), spectrum)
    return jax.lax.slice_in_dim(values, 0, size, axis=axis)


def soften(counts: Float[Array, "*grid"], periodic: tuple[bool, ...]) -> Float[Array, "*grid"]:
    """Blur very few samples, as Student's t is wider than the best Gaussian.

    The posterior's mode ignores how little they say of their own spread, and would be a spike.
    """
    total = jnp.sum(counts)
    few = total < FEW_SAMPLES

    def blurred() -> Array:
        ratio = (2 * counts.ndim + 1) / (total - 1) * (1 - total / FEW_SAMPLES)
        soft = counts
        for a, size in enumerate(counts.shape):
            x = along((jnp.arange(size) + 0.5) / size, a, counts.ndim)
            variance = jnp.sum(counts * (x - jnp.sum(counts * x) / total) ** 2) / total
            width = jnp.sqrt(jnp.where(few, ratio * variance, 0) + 1e-12)
            soft = blur(soft, a, width, periodic[a])
        soft = jnp.where(soft > 1e-6 * jnp.max(soft), soft, 0)
        return jnp.where(few, soft * (total / jnp.sum(soft)), counts)

    return if_needed(few, blurred, lambda: counts)


def to_log_mass(
    values: Float[Array, "*grid"], grid: Grid, model: Model, log_exposure: Array | None = None
) -> Float[Array, "*grid"]:
    """The normalised log probability of each cell, from a field's values."""
    log_mass = -values
    if log_exposure is not None:
        # Nothing holds the field down outside the box, where it would take all the precision.
        highest = jnp.max(jnp.where(log_exposure > -2, log_mass, -jnp.inf))
        log_mass = jnp.minimum(log_mass, highest + 1.5)
    if model.alpha is None and model.binning == "linear":
        # Linear binning adds a variance of 1/6 cell² to the values at the centres, and of 1/12 to
        # the cells' masses, which 1D answers keep. The default takes it out again, by moving mass
        # from each cell to its higher neighbours, so that none is made or lost.
        rate = (1 / 24 if grid.ndim == 1 else 1 / 12) / _MOST

        def moved(rise: Array) -> Array:
            steep = jnp.where(rise > 0, rise, -rise)
            lost = _MOST * jnp.tanh(rate * jnp.expm1(clip(steep, None, 10)))
            return jnp.where(rise > 0, -lost, lost * jnp.exp(-steep))

        for axis, periodic in enumerate(grid.periodic):
            # XLA would work out the last axis's step again for each neighbour.
            log_mass = jax.lax.optimization_barrier(log_mass) if axis else log_mass
            before, after = neighbours(log_mass, axis, periodic)
            log_mass = log_mass + jnp.log1p(moved(before - log_mass) + moved(after - log_mass))
    return log_mass - log_sum(log_mass)


def with_own_spread(
    log_mass: Float[Array, " cells"], counts: Float[Array, " cells"], axis: Axis
) -> Float[Array, " cells"]:
    """Tilt the far tail of a warped axis until the variance is near that of the samples.

    The field follows their moments in the warped coordinate. In their own, the variance of a heavy
    tail lies with the last sample or two, and with however the field runs on past those.
    """
    x, shares = (axis.cuts[1:] + axis.cuts[:-1]) / 2, counts / jnp.sum(counts)
    squares = ((x - jnp.sum(shares * x)) / lax.stop_gradient(axis.high - axis.low)) ** 2
    seen = jnp.sum(shares * squares)
    # This rises from 0 among the ordinary samples to 1 past those that carry the variance.
    far = -jnp.expm1(-squares * (seen / jnp.sum(shares * squares**2)))
    warped = (axis.scale > 0) | (axis.warp == "log")

    def newton(tilt: Scalar, _: None) -> tuple[Scalar, None]:
        masses = jnp.exp(log_mass + tilt * far)
        variance = jnp.sum(masses * squares)
        off = jnp.log(variance / seen)
        slope = jnp.sum(masses * squares * far) / variance
        return clip(tilt - warped * (off - clip(off, -_LEEWAY, _LEEWAY)) / slope, *_TILTS), None

    tilted = log_mass + lax.scan(newton, 0 * seen, length=3)[0] * far
    return tilted - log_sum(tilted)
