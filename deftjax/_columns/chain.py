"""How many rows of a Markov chain make one independent sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, fourier
from .grid import Axis
from .ranks import interpolate
from .screening import Extent, Screened

# The autocorrelation is taken over this many stretches, of this many cosines of each row's rank.
_STRETCHES, _COSINES = 4096, 2


class ChainSums(NamedTuple):
    """Of cosines of each row's level in the marginal cdf, from the constant up. They add up."""

    squares: Float[Array, "dim cosines"]
    stretches: Float[Array, "dim cosines stretches"]


def chain_sums(
    data: Screened,
    before: Any,
    whole: Extent,
    axes: tuple[Axis, ...],
    counts: Float[Array, "*grid"],
) -> ChainSums:
    """For rows that follow `before` steps of the whole. Repeats say how long the chain stayed."""
    zero, share = jnp.zeros(1, counts.dtype), data.mass / whole.mass
    time = lax.stop_gradient(jnp.concatenate([zero, jnp.cumsum(data.repeats)]))
    edges = jnp.linspace(0, 1, _STRETCHES + 1, dtype=time.dtype)
    edges = lax.stop_gradient(whole.repeats) * edges - before

    def along(a: int, axis: Axis) -> ChainSums:
        marginal = jnp.sum(counts, tuple(b for b in range(counts.ndim) if b != a))
        below = jnp.concatenate([zero, jnp.cumsum(marginal)])
        cells = axis.to_cells(jnp.clip(data.points[:, a], axis.low, axis.high))
        level = jnp.interp(cells, jnp.arange(axis.size + 1), below / below[-1])

        def of_cosine(k: Scalar) -> ChainSums:
            wave = jnp.cos(np.pi * k * level)
            running = jnp.concatenate([zero, jnp.cumsum(share * wave)])
            return ChainSums(jnp.sum(share * wave**2), jnp.diff(interpolate(edges, time, running)))

        return lax.map(of_cosine, jnp.arange(_COSINES + 1, dtype=level.dtype))

    return ChainSums(*map(jnp.stack, zip(*(along(*pair) for pair in enumerate(axes)))))


def long_run_variance(sums: Float[Array, "series stretches"]) -> Float[Array, " series"]:
    """Of the total of centred sums over stretches, by Geyer's initial positive sequence."""
    count = sums.shape[1]
    spectrum = fourier.rfft(sums, (2 * count,))
    covariance = fourier.irfft(spectrum.real**2 + spectrum.imag**2, (2 * count,))[:, :count]
    pairs = jnp.sum(covariance.reshape(len(sums), -1, 2), axis=2)
    positive = lax.cummin(lax.stop_gradient(pairs), 1) > 0
    return 2 * jnp.sum(jnp.where(positive, pairs, 0), axis=1) - covariance[:, 0]


def of_chain(sums: ChainSums, whole: Extent) -> Scalar:
    """The dispersion of a chain, by whichever cosine of whichever axis is slowest.

    Finer detail decorrelates sooner, but a size that suited that would be too sure of the mean.
    """
    means = jnp.sum(sums.stretches[:, 1:], axis=2)
    centred = sums.stretches[:, 1:] - means[..., None] * sums.stretches[:, :1]
    variances = long_run_variance(centred.reshape(-1, _STRETCHES))
    sizes = (sums.squares[:, 1:] - means**2).ravel() / jnp.maximum(variances, 1e-12)
    return whole.total / jnp.maximum(jnp.min(sizes), 3)
