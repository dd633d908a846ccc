"""The chance of each datum from a point in each cell, under Gaussian noise."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from .._columns import Axis, Grid, Groups, Levels, Response, along
from .._jax import steady_log
from .blur import Matrix, Separable
from .groups import hypot

# The logarithm of no chance at all.
NEVER = -1e30
# Chances below this are none in 2D and 3D.
_NEGLIGIBLE = 1e-10
# Points of the quadrature along the line that correlated noise has in common.
_TERMS = 9
# Corners are rounded over this share of a cell.
_SHARPEST = 1e-3
# In standard deviations of the noise.
_NARROWEST = 0.5


def _above(z: Array) -> Array:
    return erfc(jnp.clip(z, -30, 30) / math.sqrt(2)) / 2


def _between(low: Array, high: Array) -> Array:
    """The standard normal's mass, with its precision in both tails."""
    flipped = low + high < 0
    return _above(jnp.where(flipped, -high, low)) - _above(jnp.where(flipped, -low, high))


def _over(x: Array, width: Array) -> Array:
    """x / width, whose derivatives form no power of the width, in any units."""
    unit = lax.stop_gradient(width)
    return jnp.clip(x / unit, -1e6, 1e6) / (width / unit)


def _log(chance: Array) -> Array:
    some = chance > 1e-30
    return jnp.where(some, steady_log(jnp.where(some, chance, 1)), NEVER)


def _cells(axis: Axis) -> tuple[Float[Array, " edges"], Array, Array]:
    """The edges, middles and widths."""
    edges = axis.from_cells(jnp.arange(axis.size + 1, dtype=axis.low.dtype))
    return edges, axis.from_cells(axis.middles), jnp.exp(axis.log_width(axis.middles))


def _images(axis: Axis) -> list[tuple[Array | float, Array | float]]:
    """The shifts at which a point appears, and whether it does."""
    period = axis.high - axis.low
    return [(0.0, 1.0), *((k * period, axis.wraps) for k in (-1, 1, -2, 2) if axis.periodic)]


def _beyond(x: Array, cell: Array, noise: Array, binning: str) -> Array:
    """The chance that noise plus a point that a cell about 0 collects exceeds |x|.

    That is a difference of the normal tail's first integral, or for linear binning of its second.
    """

    def integral(end: Array) -> Array:
        z = jnp.minimum(_over(end, noise), 30)
        bell = jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        if binning == "nearest":
            return bell - z * _above(z)
        return ((z * z + 1) * _above(z) - z * bell) / 2

    x, ratio = jnp.where(x < 0, -x, x), _over(noise, cell)
    if binning == "nearest":
        return (integral(x - cell / 2) - integral(x + cell / 2)) * ratio
    return (integral(x - cell) - 2 * integral(x) + integral(x + cell)) * ratio**2


def _log_kernel(axis: Axis, groups: Groups, binning: str) -> Float[Array, "groups cells"]:
    """Cell, interval and noise, convolved."""
    _, x, cell = _cells(axis)
    lower, upper, noise = (column[:, None] for column in groups[1:4])
    # What is much narrower than the noise would lose its digits, so it takes a part of the noise.
    given, least = (upper - lower, cell), _NARROWEST * noise + _SHARPEST * cell
    width, cell = (jnp.maximum(one, least) for one in given)
    boxes = 2 if binning == "linear" else 1
    taken = 1 - _over(given[0], width) ** 2 + boxes * (1 - _over(given[1], cell) ** 2)
    noise = hypot(jnp.sqrt(1 - taken * _NARROWEST**2 / 12) * noise, _SHARPEST * cell)
    grown = (width - given[0]) / 2

    def between(low: Array, high: Array) -> Array:
        below, above = (_beyond(end, cell, noise, binning) for end in (low, high))
        return jnp.where(
            low >= 0, below - above, jnp.where(high < 0, above - below, 1 - below - above)
        )

    chance = sum(
        there * between(lower - x - shift - grown, upper - x - shift + grown)
        for shift, there in _images(axis)
    )
    return _log(jnp.asarray(chance)) - jnp.where(groups.one_sided[:, None], 0, _log(width))


def efficiency(response: Response) -> Float[Array, " cells"]:
    return jnp.sum(response.matrix, axis=0)


def matrix_of(axis: Axis, blur: Groups | Response, binning: str) -> Matrix:
    """For data that were seen: a response's efficiency is a selection."""
    if isinstance(blur, Groups):
        log_kernel = _log_kernel(axis, blur, binning)
    else:
        seen = efficiency(blur)
        log_kernel = _log(_over(blur.matrix, jnp.where(seen > 0, seen, 1)))
    # A datum that no cell can give has no counts, and any finite row will do.
    return Matrix(jnp.where(jnp.max(log_kernel, axis=1, keepdims=True) > NEVER / 2, log_kernel, 0))


def levels_below(axis: Axis, groups: Groups, mass: Float[Array, " cells"]) -> list[Array]:
    """The chance that a datum with each group's noise lies below its lower and its upper end."""
    _, x, cell = _cells(axis)
    blur = hypot(groups.noise[:, None], cell / math.sqrt(12))

    def below(end: Array) -> Array:
        chance = sum(
            there
            * (
                _above((x + shift - end[:, None]) / blur)
                - axis.wraps * _above((x + shift - axis.low) / blur)
            )
            for shift, there in _images(axis)
        )
        return jnp.sum(chance * mass, axis=1)

    return [below(groups.lower), below(groups.upper)]


def _factor(axis: Axis, shifts: Array, noise: Array) -> Float[Array, "levels terms seen cells"]:
    """From the middle of each cell into each cell. Those at open ends take all beyond them too."""
    edges, x, cell = _cells(axis)
    noise = jnp.maximum(noise[:, None, None, None], 0.05 * cell)
    outermost = np.pad(np.zeros(axis.size - 1, edges.dtype), 1, constant_values=(-1, 1))[:, None]
    chance = 0
    for image, there in _images(axis):
        z = _over(edges[:, None] - (x + image + shifts[..., None, None]), noise)
        z = jnp.where((outermost != 0) & ~axis.wraps, 30 * outermost, z)
        chance = chance + there * _between(z[..., :-1, :], z[..., 1:, :])
    return jnp.where(chance > _NEGLIGIBLE, chance, 0)


def separable_of(grid: Grid, levels: Levels) -> Separable:
    """Correlated noise is a shift along one line, in a few sizes, plus noise along the axes."""
    noise, dim, dtype = levels.noise, grid.ndim, levels.noise.dtype
    shifts, weights, own = jnp.zeros((*noise.shape, 1), dtype), np.ones(1), noise
    correlations = jnp.eye(dim, dtype=dtype)
    if (r := levels.correlation) is not None:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_TERMS)
        # Between |r| and 1, and smooth at 0.
        common = jnp.sqrt(0.01 + 0.99 * r * r)
        line = jnp.stack([jnp.sqrt(common), r / jnp.sqrt(common)], axis=1)
        shifts = (noise * line)[..., None] * nodes.astype(dtype)
        own = noise * jnp.sqrt(jnp.maximum(1 - line**2, 1e-6))
        correlations += r[:, None, None] * (1 - correlations)
    first, *others = (_factor(axis, shifts[:, a], own[:, a]) for a, axis in enumerate(grid.axes))
    first *= (weights / weights.sum()).astype(dtype)[:, None, None]

    inner = tuple(range(1, dim + 1))
    sizes = jnp.sum(levels.counts, inner)
    typical = (
        jnp.sum(levels.counts * along(axis.log_width(axis.middles), a, dim), inner) / (sizes + 1e-9)
        for a, axis in enumerate(grid.axes)
    )
    cells = jnp.minimum(noise * jnp.exp(-jnp.stack(list(typical), axis=1)), 1e4)
    covariances = correlations * cells[:, None] * cells[:, :, None]
    return Separable((first, *others), sizes / jnp.sum(sizes), covariances)
