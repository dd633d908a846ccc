"""Directions along which a cloud may be followed, by projection pursuit.

Both are unit vectors in whitened coordinates. One is the best for a parabola, which tells a simple
bend's direction closely. The other is the best for any shape, but is rough.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import clip, pick, product, triangular
from .ranks import best

White = Float[Array, "dim n"]
Directions = Float[Array, "directions dim"]
Scores = Float[Array, " directions"]

# By dimension, the directions that are tried.
_DIRECTIONS = {2: 32, 3: 128}
# For a parabola they are tried again about the best, within these angles.
_ZOOMS = 0.25, 0.04
# The slices have this width, in the cloud's own. The outer two take all beyond.
_SLICES, _WIDTH = 12, 0.5
# An outlier counts as this many widths away. From half that, it has less say in a parabola.
_FURTHEST = 12.0
# Each slice has so many further samples with the whole cloud's variance, so that none is a needle.
_SPARE = 0.3
# By dimension, the most that the first axis takes of another, each in its own spread. Beyond that,
# masses cannot be moved to the grid without blurring them.
_STEEPEST = {2: 3.0, 3: 1.3}


def _spread_out(dim: int) -> Float[np.ndarray, "directions dim"]:
    """Evenly over half of a circle or a sphere, and then every other one reversed."""
    steps = np.arange(_DIRECTIONS[dim]) + 0.5
    if dim == 2:
        angles = np.pi * steps / len(steps)
        half = np.cos(angles), np.sin(angles)
    else:
        heights, angles = steps / len(steps), np.pi * (3 - 5**0.5) * steps
        radii = np.sqrt(1 - heights**2)
        half = heights, radii * np.cos(angles), radii * np.sin(angles)
    return np.column_stack(half) * (-1) ** np.arange(len(steps))[:, None]


def _by_parabola(white: White, mass: Float[Array, " n"], directions: Directions) -> Scores:
    """How much of the square of each projection the other coordinates explain."""
    shares = mass / (1 + (jnp.sum(white * white, axis=0) * (4 / _FURTHEST**2)) ** 2)
    shares /= jnp.sum(shares)
    white -= product(white, shares)[:, None]
    covariance = product(shares * white, white.T)
    squares = product(directions, white) ** 2
    variance = product(squares * squares, shares) - product(squares, shares) ** 2
    slopes = product(squares, (shares * white).T)
    own = jnp.sum(directions * product(directions, covariance), axis=1)
    by_own = jnp.sum(slopes * directions, axis=1) ** 2 / own
    by_all = sum(x * x for x in triangular.solve(triangular.cholesky(covariance), list(slopes.T)))
    return (by_all - by_own) / (variance - by_own + 1e-3)


def _by_slices(white: White, mass: Float[Array, " n"], directions: Directions) -> Scores:
    """The log likelihood of slices across each direction, with one Gaussian in each."""
    dim, dtype = len(white), white.dtype
    slices = clip(jnp.floor(product(directions, white) / _WIDTH + _SLICES / 2), 0, _SLICES - 1)
    inside = slices[:, None] == np.arange(_SLICES, dtype=dtype)[:, None]
    terms = jnp.vstack([jnp.ones_like(mass), white])
    terms = (mass * terms * terms[:, None]).reshape(-1, mass.size)
    moments = product(inside.astype(dtype), terms.T).reshape(-1, _SLICES, dim + 1, dim + 1)

    def log_likelihood(moments: Array, direction: Array) -> Array:
        """Of one slice: its share, and the other coordinates given that along the direction."""
        count = moments[0, 0] + 1e-3
        scatter = moments[1:, 1:] - moments[0, 1:] * moments[1:, :1] / count
        covariance = (scatter + _SPARE * np.eye(dim, dtype=dtype)) / (count + _SPARE)
        along = jnp.sum(direction[:, None] * covariance * direction)
        across = triangular.log_det(triangular.cholesky(covariance)) - jnp.log(along) / 2
        return count * (jnp.log(count) - across)

    return jnp.sum(jax.vmap(jax.vmap(log_likelihood, (0, None)))(moments, directions), axis=1)


def best_directions(
    centred: Float[Array, "dim n"], mass: Float[Array, " n"], root: Float[Array, "dim dim"]
) -> Float[Array, "2 dim"]:
    """`root` is the lower one of the rows' scatter, which whitens them."""
    inverse, spreads = triangular.inverse(root), jnp.sqrt(jnp.sum(root * root, axis=1))
    white = clip(product(inverse, centred), -_FURTHEST, _FURTHEST)
    around = jnp.asarray(_spread_out(len(root)), root.dtype)

    def best_of(score: Callable[..., Scores], directions: Directions) -> Array:
        parts = jnp.abs(product(directions, inverse)) * spreads
        allowed = jnp.max(parts, axis=1) <= _STEEPEST[len(root)] * parts[:, 0]
        return pick(directions, best(jnp.where(allowed, score(white, mass, directions), -1e30)))

    def zoom(last: Array, angle: Array) -> tuple[Array, None]:
        near = last + angle * around
        return best_of(_by_parabola, near / jnp.linalg.norm(near, axis=1, keepdims=True)), None

    exact = lax.scan(zoom, 0 * spreads, jnp.array([1, *_ZOOMS], root.dtype))[0]
    return jnp.stack([exact, best_of(_by_slices, around)])
