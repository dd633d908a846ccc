"""What the rows are worth, and how large a Bayes factor chance alone would give."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._columns import long_run_variance
from .._jax import Scalar, count_below, product, total
from ..core._solvers import contract, solve_lower
from .logistic import Cells, Square, factor, log_det

# A chain's autocorrelation is taken over this many stretches.
_STRETCHES = 4096
# Weights are averaged over about this share of the cells, along each axis.
_NEARBY = 0.05
# The draws under no difference. Beyond the last few, the tail is continued as an exponential.
_NULLS, _TAIL = 2000, 10


def chain_times(values: Float[Array, "n features"], mass: Array, repeats: Array) -> Array:
    """How many rows make one independent sample, for each feature."""
    shares = mass / total(mass)
    values -= product(shares, values)
    time, spread = jnp.cumsum(repeats), product(shares, values**2)
    # A row that is repeated fills as many steps. One step for each stretch is as fine as it gets.
    ends = jnp.arange(1, _STRETCHES + 1, dtype=time.dtype) * jnp.maximum(time[-1] / _STRETCHES, 1)
    rows = jnp.minimum(count_below(time, ends), len(time) - 1)
    ahead = jnp.maximum(time[rows] - ends, 0) / jnp.maximum(repeats[rows], 1e-9)
    parts = shares[:, None] * values
    running = jnp.cumsum(parts, axis=0)[rows] - ahead[:, None] * parts[rows]
    variance = long_run_variance(jnp.diff(running, axis=0, prepend=0).T)
    alone = spread * total(shares**2 / jnp.maximum(repeats, 1e-9))
    return jnp.maximum(variance / (alone + 1e-30), 1)


def local_weight(counts: Cells, squares: Cells, shape: tuple[int, ...]) -> Cells:
    """The mean weight near each cell, as counts' variance over their mean. It is 1 overall."""
    places = np.arange(shape[0]) / shape[0]
    kernel = np.exp(-(((places - places[:, None]) / _NEARBY) ** 2) / 2)

    def nearby(values: Cells) -> Cells:
        blurred = values.reshape(shape)
        for _ in shape:
            blurred = contract(blurred, kernel)
        return blurred.ravel() + 1

    return nearby(squares) / nearby(counts)


def least_p_value(sizes: Float[Array, "2"]) -> Scalar:
    """Of all ways to deal out the rows, two put the samples wholly on either side of each other."""
    log_ways = gammaln(jnp.sum(sizes) + 1) - jnp.sum(gammaln(sizes + 1))
    return jnp.minimum(2 * jnp.exp(-log_ways), 1)


def p_value(
    log_factor: Scalar, gram: Square, noise: Square, widths: Array, log_chances: np.ndarray
) -> Scalar:
    """The chance of so large a Bayes factor, if the likelihood's slope were Gaussian noise.

    `gram` is its curvature, and `noise` that slope's covariance. Neither has the constant.
    """
    scale = jnp.sqrt(jnp.diagonal(noise)) + 1e-15
    root = scale[:, None] * factor(noise, 1e3 / scale) / 1e3
    white = np.random.default_rng(0).normal(size=(len(gram), _NULLS)).astype(gram.dtype)

    def log_factors(own: Array) -> Float[Array, " nulls"]:
        lower = factor(gram, own)
        pulls = product(solve_lower(lower, own[:, None] * root), white)
        return (jnp.sum(pulls**2, axis=0) - log_det(lower)) / 2

    nulls = jax.nn.logsumexp(lax.map(log_factors, widths) + log_chances[:, None], axis=0)
    edge = lax.top_k(nulls, _TAIL)[0][-1]
    return jnp.where(
        log_factor > edge,
        _TAIL / _NULLS * jnp.exp(edge - jnp.maximum(log_factor, edge)),
        jnp.mean(nulls >= log_factor - 1e-4, dtype=edge.dtype),
    )
