"""The log ratio as a sum of features, and the proper priors on their coefficients.

The features are a constant, the linear and quadratic terms in the normal scores, cosines, and in
1D the largest point masses. A prior is one of a few spectra at one of a few sizes. All are
averaged by their evidence.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._columns import Spacing
from .._jax import Scalar
from .scores import CELLS, Scorer

# By dimension: the cosines' wavenumbers are below this.
_WAVES = {1: 32, 2: 9}
# By dimension: so many point masses have their own feature, of this variance in any spectrum.
POINT_MASSES, _POINTED = {1: 2, 2: 0}, 2.0
# The cosines are even in the cdf of a normal this wide. Above 1, they resolve more of the tails.
_STRETCH = 1.4
# The sizes, in nats as a root mean square: from so many times the noise of one feature, to this.
_SIZES, _LEAST, _MOST = 7, 1.5, 8.0
# For a test, the odds of each size over the one before. It has most to gain from small and simple
# differences. An estimate that expected those would shrink too much, so there all odds are even.
_FALL = 0.7
# The standard deviation of the constant, and of a feature that a spectrum leaves out.
_FREE, _ABSENT = 30.0, 1e-4


@functools.cache
def _waves(dim: int) -> np.ndarray:
    waves = np.indices((_WAVES[dim],) * dim).reshape(dim, -1).T[1:]
    return waves[np.linalg.norm(waves, axis=1) < _WAVES[dim]]


def _of_point_masses(s: Float[Array, "n 1"], scorer: Scorer) -> Float[Array, "n masses"]:
    """Each is level over the cells that its point mass is counted in, and 0 where there is none."""
    spacing = Spacing(*scorer.stretches[0])
    rooms = jnp.where(spacing.opened, spacing.length, 0)
    largest = lax.top_k(lax.stop_gradient(rooms), POINT_MASSES[1])[1]
    places = scorer.spaced_scores((spacing.start / 2 + spacing.end / 2)[largest, None])[:, 0]
    cells = lax.stop_gradient(jnp.abs(s - places) / scorer.reach) * (CELLS[1] / 2)
    return (rooms[largest] > 0) * jnp.clip(2 - cells, 0, 1)


def features(scores: Float[Array, "n dim"], scorer: Scorer) -> Float[Array, "n features"]:
    """Each has a mean square near 1 under the pooled rows. They are level beyond the cells."""
    dim, s = scores.shape[1], jnp.clip(scores, -scorer.reach, scorer.reach)
    pairs = itertools.combinations_with_replacement(range(dim), 2)
    squares = [(s[:, a] ** 2 - 1) * 0.5**0.5 if a == b else s[:, a] * s[:, b] for a, b in pairs]
    waves = _waves(dim).astype(s.dtype)
    cosines = jnp.cos(np.pi * waves * ndtr(s / _STRETCH)[:, None]) * np.where(
        waves > 0, 2**0.5, 1
    ).astype(s.dtype)
    smooth = [jnp.ones_like(s[:, 0]), s, *squares, jnp.prod(cosines, axis=2)]
    return jnp.column_stack([*smooth, _of_point_masses(s, scorer)] if dim == 1 else smooth)


@functools.cache
def _spectra(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The share of the variance that each feature has in each, and their odds beforehand."""
    k, quadratic = np.linalg.norm(_waves(dim), axis=1), dim * (dim + 1) // 2
    table = [
        (1, 0, 0 * k, 3),
        (0, 1, 0 * k, 1),
        (1, 1, 0 * k, 1),
        (1, 0.5, k**-3.0 * 3, 1),
        (0.3, 0.3, 1 / (1 + (k / (0.25 * _WAVES[dim])) ** 4), 1),
        (0, 0, 1 / (1 + (k / (0.7 * _WAVES[dim])) ** 8), 1),
    ]
    shares = np.array([[*[a] * dim, *[b] * quadratic, *waves] for a, b, waves, _ in table])
    odds = np.array([row[-1] for row in table])
    shares = shares / shares.sum(axis=1, keepdims=True)
    return np.pad(
        shares, ((0, 0), (0, POINT_MASSES[dim])), constant_values=_POINTED
    ), odds / odds.sum()


def priors(dim: int, information: Scalar) -> tuple[Float[Array, "priors features"], np.ndarray]:
    """The standard deviations of the coefficients, and ln of each prior's chance in a test.

    `information` is what the data hold about one feature.
    """
    shares, odds = (x.astype(information.dtype) for x in _spectra(dim))
    least, steps = (
        _LEAST * jnp.minimum(information**-0.5, 1),
        np.linspace(0, 1, _SIZES, dtype=odds.dtype),
    )
    sizes = least * (_MOST / least) ** steps
    widths = (sizes[:, None, None] * (np.sqrt(shares) + _ABSENT)).reshape(-1, shares.shape[1])
    chances = np.outer(_FALL ** np.arange(_SIZES, dtype=odds.dtype), odds).ravel()
    widths = jnp.pad(widths, ((0, 0), (1, 0)), constant_values=_FREE)
    return widths, np.log(chances / chances.sum())
