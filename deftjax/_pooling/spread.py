"""A covariance of coefficients that is learned: a mixture of spectra, and a few free directions.

Every step is Fisher's scoring. EM would take hundreds of rounds to find that a variance is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, product, select
from ..core._solvers import solve_factored, solve_lower, steady_cholesky
from .modes import Square, Vector

Sizes = Float[Array, " spectra"]

# The directions join the spectra after this round.
_SEEDED, _DIRECTIONS = 8, 6
# Each spectrum is held off zero by so many degrees of freedom, and under about this variance.
_FLOOR, _CEILING = 0.1, 30.0
# No variance changes by more than so many nats in a round.
_STRIDE = 1.2
# A direction's prior variance starts at this share of the spectra's. It fades unless it comes to
# more than so many degrees of freedom.
_FIRST, _FADING = 0.1, 0.3


class Scores(NamedTuple):
    """Sums over the vectors that are drawn from a covariance, in units of its root.

    A vector's say is the identity less its posterior covariance.
    """

    seen: Array  # of the squares of their posterior means
    expected: Array  # the same, if the covariance were right: the sum of their says
    squared: Array  # of the squares of their says


def variances(sizes: Sizes, spectra: np.ndarray) -> Vector:
    return jnp.sum(sizes[:, None] * spectra, axis=0)


def resized(sizes: Sizes, spectra: np.ndarray, diagonals: Scores) -> Sizes:
    """Here the scores are diagonals, in units of a variance of 1."""
    seen, expected, squared = (
        jnp.maximum(product(sizes[:, None] * spectra, x), 0) for x in diagonals
    )
    less = expected + _FLOOR * (0.3 + sizes / _CEILING)
    change = jnp.log((seen + _FLOOR) / less) * less / (squared + _FLOOR)
    return sizes * jnp.exp(_STRIDE * jnp.tanh(change / _STRIDE))


def _redirected(
    direction: Vector, strength: Scalar, scores: Scores
) -> tuple[Vector, Scalar, Square]:
    """Also its prior's variance and its posterior's covariance. All are in units of the widths."""
    seen, expected, squared = scores

    def along(matrix: Square, vector: Vector) -> Scalar:
        return jnp.maximum(jnp.sum(vector * product(matrix, vector)), 0)

    eye, freedom = jnp.eye(len(seen), dtype=seen.dtype), along(expected, direction) + 1e-9
    # How well each vector's place along this direction is known.
    known = jnp.clip(along(squared, direction) / freedom, 1e-4, 1)
    covariance = strength * solve_factored(steady_cholesky(strength * known * expected), eye)
    step = product(covariance, product(seen - expected, direction) - direction / strength) / 2
    direction += step / jnp.sqrt(1 + along(expected, step) / freedom)
    decided = jnp.maximum(len(eye) - jnp.trace(covariance) / strength, 0)
    strength = (jnp.sum(direction**2) + _FADING * strength / 2) / (decided + _FADING) + 1e-6
    return direction, strength, covariance


def _leading(seen: Square, count: int) -> Float[Array, "count modes"]:
    """Rows that span its largest eigenvectors. Unlike those, they always have a derivative."""
    seen = seen / (jnp.trace(seen) + 1e-9) + 1e-3 * jnp.eye(len(seen), dtype=seen.dtype)

    def turn(_: int, rows: Array) -> Array:
        rows = product(rows, seen)
        return solve_lower(steady_cholesky(product(rows, rows.T), 1e-12), rows)

    start = np.cos(np.outer(np.arange(1, count + 1), np.arange(len(seen))))
    return lax.fori_loop(0, 8, turn, jnp.asarray(start, seen.dtype))


class Spread(NamedTuple):
    sizes: Sizes
    widths: Vector  # of the directions' prior, which are the spectra's at the time they joined
    directions: Float[Array, "directions modes"]  # in units of those
    strengths: Float[Array, " directions"]  # a factor on that prior's variance, for each
    doubt: Square  # the sum of their posterior covariances

    @staticmethod
    def wide(spectra: np.ndarray) -> "Spread":
        size = spectra.shape[1]
        count = min(_DIRECTIONS, size)
        none = jnp.zeros((count, size)), jnp.ones(count), jnp.zeros((size, size))
        return Spread(jnp.ones(len(spectra)), jnp.ones(size), *none)

    def root(self, spectra: np.ndarray) -> Square:
        free = product(self.directions.T, self.directions) + self.doubt
        free *= self.widths * self.widths[:, None]
        return steady_cholesky(free, variances(self.sizes, spectra))

    def updated(self, spectra: np.ndarray, root: Square, scores: Scores, count: Array) -> "Spread":
        """After the round of this `count`, in which the covariance had this `root`."""
        reach = solve_lower(root, jnp.diag(self.widths))
        own = product(reach.T, product(jnp.stack(scores), reach))
        sizes = resized(self.sizes, spectra, Scores(*jnp.diagonal(own, 0, 1, 2) / self.widths**2))
        each = jax.vmap(_redirected, (0, 0, None))(self.directions, self.strengths, Scores(*own))
        moved = Spread(sizes, self.widths, *each[:2], (count > _SEEDED) * jnp.sum(each[2], axis=0))
        # The directions start where the vectors spread most, with half of the variance there.
        rows, widths = (
            _leading(scores.seen, len(self.strengths)),
            jnp.sqrt(variances(sizes, spectra)),
        )
        seeded = Spread(sizes / 2, widths, 0.7 * rows, 0 * self.strengths + _FIRST, 0 * self.doubt)
        return select(count == _SEEDED, seeded, moved)
