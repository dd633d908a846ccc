"""How many rows of a Markov chain make one independent sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, unsplittable
from .grid import Axis
from .ranks import interpolate
from .screening import Extent, Screened

# The autocorrelation is taken over this many stretches, of this many cosines of each row's rank.
_STRETCHES, _COSINES = 4096, 4


class ChainSums(NamedTuple):
    """Of cosines of each row's level in the marginal cdf, from the constant up. They add over rows.

    The cdf as a whole decorrelates sooner than the mean does.
    """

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
            wave = jnp.cos(np.pi * k * level) * jnp.maximum(k, 1) ** -0.6
            running = jnp.concatenate([zero, jnp.cumsum(share * wave)])
            return ChainSums(jnp.sum(share * wave**2), jnp.diff(interpolate(edges, time, running)))

        return lax.map(of_cosine, jnp.arange(_COSINES + 1, dtype=level.dtype))

    return ChainSums(*map(jnp.stack, zip(*(along(*pair) for pair in enumerate(axes)))))


def of_chain(sums: ChainSums, whole: Extent) -> Scalar:
    """The dispersion of a chain, along its slowest axis."""

    def size_along(squares: Array, stretches: Array) -> Scalar:
        means = jnp.sum(stretches[1:], axis=1)
        centred = jnp.pad(stretches[1:] - means[:, None] * stretches[0], ((0, 0), (0, _STRETCHES)))
        spectrum = unsplittable(jnp.fft.rfft, centred)
        power = jnp.sum(spectrum.real**2 + spectrum.imag**2, axis=0)
        covariance = unsplittable(jnp.fft.irfft, power)[:_STRETCHES]
        # Geyer's initial positive sequence.
        pairs = jnp.sum(covariance.reshape(-1, 2), axis=1)
        total = 2 * jnp.sum(jnp.where(lax.cummin(lax.stop_gradient(pairs)) > 0, pairs, 0))
        return jnp.sum(squares[1:] - means**2) / jnp.maximum(total - covariance[0], 1e-12)

    sizes = jnp.stack([size_along(*pair) for pair in zip(*sums)])
    return whole.total / jnp.maximum(jnp.min(sizes), 3)
