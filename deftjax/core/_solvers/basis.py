"""A field's few hundred smoothest modes. Each is a product of one function along every axis.

Along an axis, the functions are a constant, a trend, and waves. The trends of all axes make up a
Gaussian, or von Mises's density. The waves are shortest where the counts are.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax import Scalar, each_of, pick, product, pytree, rounded_once, static

Values = Float[Array, "*grid"]
Square = Float[Array, "modes modes"]

# The waves are tabulated at this many points.
_POINTS = 513
# Their usual pace is this power of the marginal counts, smoothed over so many standard deviations.
_POWER, _SMOOTHING = 0.17, 0.4


class Spectrum(NamedTuple):
    """Which modes there are. The first is the constant."""

    orders: Int[np.ndarray, "modes dim"]  # 0 for the constant, 1 and 2 for the trend, then waves
    numbers: Float[np.ndarray, "modes dim"]  # of half waves across the box, if they were even
    trend: np.ndarray  # whether each is part of the trend


@functools.cache
def spectrum_of(shape: tuple[int, ...], periodic: tuple[bool, ...], most: int) -> Spectrum:
    dim = len(shape)
    waves = np.indices([min(size, most) for size in shape]).reshape(dim, -1).T
    # A plane can afford modes that reach further along one axis. H costs the square of each reach.
    radii = np.sum(waves ** (1.5 if dim < 3 else 2), axis=1)
    waves = waves[radii < np.append(np.sort(radii), np.inf)[min(most, len(radii))]]
    numbers = np.where(periodic, waves + waves % 2, np.maximum(waves - 1, 0.5 * (waves > 0)))
    # Both functions of a periodic axis are of the first degree.
    trend = [
        each
        for each in itertools.product(range(3), repeat=dim)
        if 0 < sum(min(i, 1) if wraps else i for i, wraps in zip(each, periodic)) <= 2
    ]
    index = np.vstack([waves + 2 * (waves > 0), trend])
    numbers = np.vstack([numbers, np.ones_like(trend)])
    return Spectrum(index, numbers, np.arange(len(index)) >= len(waves))


@functools.cache
def _waves(count: int, periodic: bool) -> Float[np.ndarray, "points count"]:
    """Fourier's, or the eigenvectors of the third derivative's penalty, whose ends are free."""
    s, k = np.linspace(0, 1, _POINTS)[:, None], np.arange(1, count + 1)
    if periodic:
        return 2**0.5 * np.cos(np.pi * ((k + k % 2) * s + (k % 2 - 1) / 2))
    # By Ritz's method, among Legendre's polynomials. Those up to the second cost nothing.
    legendre, degree = np.polynomial.legendre, 2 * count + 4
    series = np.diag(np.sqrt(2.0 * np.arange(degree + 1) + 1))
    third = legendre.legder(series[:, 3:], 3) / np.diag(series)[: degree - 2, None]
    series[:, 3:] = series[:, 3:] @ np.linalg.svd(third)[2][::-1].T
    table = legendre.legvander(2 * s[:, 0] - 1, degree) @ series[:, 1 : count + 1]
    return table * np.sign(table[-1])


def bell(size: int, periodic: bool, width: Scalar) -> Float[Array, "size size"]:
    """A Gaussian of height 1 and this `width` about each cell."""
    cells = lax.iota(width.dtype, size)
    apart = cells - cells[:, None]
    apart = jnp.sin(apart * (np.pi / size)) * (size / np.pi) if periodic else apart
    # Denormal numbers are slow.
    return jnp.exp(
        -jnp.minimum(apart * apart, 100 * lax.stop_gradient(width) ** 2) / (2 * width**2)
    )


def along_axes(matrices: Sequence[Any], values: Array) -> Array:
    """Each matrix, applied along its axis."""
    for matrix in matrices:
        values = lax.dot_general(values, matrix, (((0,), (1,)), ((), ())), lax.Precision.HIGHEST)
    return values


def _functions(
    power: float, count: int, periodic: bool, counts: Float[Array, " cells"]
) -> tuple[Array, Scalar]:
    """For one axis. Also how many boxes the waves would span at the pace that the data see."""
    size, shares = counts.size, counts / jnp.sum(counts)
    x = np.arange(0.5, size, dtype=counts.dtype)
    if periodic:
        trend = np.array([np.cos(2 * np.pi * x / size), np.sin(2 * np.pi * x / size)], x.dtype)
        spread = size / np.pi * jnp.sqrt((1.001 - jnp.sum(product(trend, shares) ** 2)) / 4)
    else:
        x = x - product(x, shares)
        spread = jnp.sqrt(product(x * x, shares) + 0.1)
        trend = jnp.stack([x / spread, (x / spread) ** 2])
    smoother = bell(size, periodic, _SMOOTHING * spread + 0.5)
    pace = (product(smoother, shares) / jnp.sum(smoother, axis=1) * spread + 1e-7) ** power
    pace /= jnp.sum(pace)
    place = rounded_once((jnp.cumsum(pace) - pace / 2) * (_POINTS - 1))
    point, table = place.astype(jnp.int32), _waves(count, periodic).astype(counts.dtype)
    value, slope = pick((table[:-1], np.diff(table, axis=0)), point)
    waves = value + (place - point)[:, None] * slope
    functions = jnp.hstack([np.ones((size, 1), counts.dtype), trend.T, waves])
    return functions, 1 / (size * product(pace, shares))


@pytree
class Basis:
    axes: tuple[Float[Array, "cells functions"], ...]
    reach: Float[Array, " dim"]  # the length over which `numbers` count half waves, in boxes
    periodic: tuple[bool, ...] = static()
    most: int = static()

    @property
    def spectrum(self) -> Spectrum:
        return spectrum_of(tuple(map(len, self.axes)), self.periodic, self.most)

    @property
    def _sizes(self) -> list[int]:
        return [axis.shape[1] for axis in self.axes]

    @property
    def _places(self) -> Any:
        return np.ravel_multi_index(tuple(self.spectrum.orders.T), self._sizes).astype(np.int32)

    def expand(self, amplitudes: Float[Array, " modes"]) -> Values:
        return along_axes(self.axes, _scattered(amplitudes, self._places, self._sizes))

    def project(self, values: Values) -> Float[Array, " modes"]:
        """The transpose of `expand`."""
        return pick(along_axes([axis.T for axis in self.axes], values).ravel(), self._places)

    def paired(self) -> "Pairs":
        if len(self.axes) == 1:
            return Pairs([pick(self.axes[0], self._places, 1)], None)
        products, places = [], 0
        for axis, index in zip(self.axes, self.spectrum.orders.T.astype(np.int32)):
            first, second = pick(axis, np.array(np.tril_indices(axis.shape[1])), 1).swapaxes(0, 1)
            products.append(first * second)
            high, low = jnp.maximum(index, index[:, None]), jnp.minimum(index, index[:, None])
            places = places * first.shape[1] + (high * (high + 1) >> 1) + low
        return Pairs(products, jnp.asarray(places))


def _scattered(values: Array, places: Array | np.ndarray, shape: list[int]) -> Array:
    flat = jnp.zeros(np.prod(shape), values.dtype).at[places]
    return flat.add(values, mode="promise_in_bounds", wrap_negative_indices=False).reshape(shape)


class Pairs(NamedTuple):
    """The products of two modes, which are products along the axes too. In 1D, just the modes."""

    axes: list[Float[Array, "cells pairs"]]
    places: Int[Array, "modes modes"] | None

    def gram(self, weights: Values) -> Square:
        """diag(weights) between the modes."""
        if self.places is None:
            return product(self.axes[0].T * weights, self.axes[0])
        return pick(along_axes([axis.T for axis in self.axes], weights).ravel(), self.places)

    def variance(self, covariance: Square) -> Values:
        """Of the field in each cell, from that of the amplitudes."""
        if self.places is None:
            return jnp.sum(product(self.axes[0], covariance) * self.axes[0], axis=1)
        sizes = [axis.shape[1] for axis in self.axes]
        return along_axes(self.axes, _scattered(covariance, self.places, sizes))


def basis_for(
    counts: Values, periodic: tuple[bool, ...], most: int, power: float = _POWER
) -> Basis:
    """With a trend, and at most so many other modes. Their pace is a `power` of the margins."""
    dim, waves = counts.ndim, np.max(spectrum_of(counts.shape, periodic, most).orders, axis=0) - 2
    margins = [(jnp.sum(counts, tuple({*range(dim)} - {a})),) for a in range(dim)]
    kinds = list(zip(waves.tolist(), periodic))
    if len(set(kinds)) == 1:
        found = each_of(functools.partial(_functions, power, *kinds[0]), margins)
    else:
        found = [_functions(power, *kind, *margin) for kind, margin in zip(kinds, margins)]
    axes, reach = zip(*found)
    return Basis(axes, jnp.stack(reach), periodic, most)
