"""The smooth functions whose sum is a member's ln Q, and the spectra that their priors mix.

A saved pool holds coefficients of these, so a change to them changes the format.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import Scalar, product, pytree, static

Vector = Float[Array, " modes"]
Line = Float[Array, " cells"]
Square = Float[Array, "modes modes"]

# By dimension.
_WAVES = {1: 38, 2: 115}
# The wave numbers at which the spectra fall off.
_CUTOFFS = (1.5, 3, 6, 12, 24)
# The width of the filter that finds where the rows are, in their standard deviations.
_BLUR = 0.5
# The share of the waves' detail that is spread evenly over the box.
_EVEN = 0.25
# In 2D they are even, over so many standard deviations to each side.
_REACH = 5.0
# By dimension, for a member that is fitted alone: the size of its smoothest spectrum, and the wave
# number and the power at which that falls off.
_ALONE = {1: (0.1, 3, 1.1), 2: (0.2, 4, 2)}
# The nats that a member pays, on each axis, for choosing its own place and spread.
_CHARGE = 2.4


class Terms(NamedTuple):
    """For each mode and axis, the power of z and the order of the wave in u."""

    powers: np.ndarray
    orders: np.ndarray
    numbers: np.ndarray  # of half waves across the box; 0 for a polynomial


@functools.cache
def _terms(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Terms:
    dim = len(shape)
    powers = np.array([*itertools.product(*(range(1 if p else 3) for p in periodic))])
    powers = powers[np.isin(powers.sum(axis=1), (1, 2))]
    orders = np.array([*itertools.product(*(range(max(2, n // 2)) for n in shape))])[1:]
    numbers = np.linalg.norm(orders + np.array(periodic) * (orders % 2), axis=1)
    chosen = np.argsort(numbers, kind="stable")[: _WAVES[dim]]
    return Terms(
        np.concatenate([powers, np.zeros((len(chosen), dim), int)]),
        np.concatenate([0 * powers, orders[chosen]]),
        np.concatenate([np.zeros(len(powers)), numbers[chosen]]),
    )


@pytree
class Modes:
    """Polynomials in z, a standard score, and waves in u, which runs where the rows are."""

    places: Float[Array, "2 cells"]  # z and u, one axis after the other
    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()

    @property
    def size(self) -> int:
        return len(self._terms.numbers)

    @property
    def _terms(self) -> Terms:
        return _terms(self.shape, self.periodic)

    @property
    def table(self) -> Float[Array, "cells modes"]:
        terms, table = self._terms, jnp.ones((1, 1), self.places.dtype)
        by_axis = jnp.split(self.places[..., None], np.cumsum(self.shape)[:-1], 1)
        for a, (z, u) in enumerate(by_axis):
            order, power = terms.orders[:, a], terms.powers[:, a]
            odd = order % 2 * self.periodic[a]
            wave = jnp.cos(np.pi * ((order + odd) * u - odd / 2))
            own = wave * jnp.where(power > 0, z, 1) * jnp.where(power > 1, z, 1)
            table = (table[:, None] * own).reshape(-1, self.size)
        return table

    @property
    def spectra(self) -> np.ndarray:
        """Rows of variances, each of which moves ln Q by about a nat."""
        terms = self._terms
        degree, k = terms.powers.sum(axis=1), terms.numbers
        waves = [(k > 0) / (1 + (k / cutoff) ** 2) ** 4 for cutoff in _CUTOFFS]
        rows = np.array([row for row in (degree == 1, degree == 2, *waves) if row.any()])
        return rows / rows.sum(axis=1, keepdims=True)

    @property
    def normal(self) -> np.ndarray:
        """The coefficients of the Gaussian with the rows' own spread."""
        return -0.5 * np.any(self._terms.powers == 2, axis=1)

    def own(self, counts: Float[Array, " cells"]) -> tuple["Modes", Scalar]:
        """The modes that one member would choose, and what its evidence owes for that choice."""
        # With next to no rows, it takes the place and the spread of all.
        usual = jax.nn.softmax(product(self.table, jnp.asarray(self.normal, counts.dtype)))
        spare = 3 * usual / (1 + jnp.sum(counts)) ** 3 + 1e-20
        own = modes_for((counts + spare).reshape(self.shape), self.periodic)
        first = np.cumsum([0, *self.shape[:-1]])
        steps = (x.places[0, first + 1] - x.places[0, first] for x in (own, self))
        charge = jnp.sum(jnp.abs(jnp.log(next(steps) / next(steps))) + _CHARGE)
        return own, charge * jnp.minimum(jnp.sum(counts), 1)

    def alone(self, level: Float[Array, ""]) -> Vector:
        """The standard deviations of a prior that knows no other member. 0 is the smoothest."""
        k, (size, cutoff, power) = self._terms.numbers, _ALONE[len(self.shape)]
        return jnp.where(k > 0, size * 2.8**level / (1 + (k / cutoff) ** 2) ** power, 0.5)


@pytree
class Shares:
    """In place of `Modes`: one for each point mass, and one for the density beside them."""

    used: Float[Array, " levels"]  # 1 or 0

    @property
    def size(self) -> int:
        return self.used.shape[-1]

    @property
    def table(self) -> Float[Array, "levels levels"]:
        return jnp.diag(self.used)

    @property
    def spectra(self) -> np.ndarray:
        return np.ones((1, self.size))

    @property
    def normal(self) -> np.ndarray:
        return np.zeros(self.size)

    def own(self, counts: Float[Array, " levels"]) -> tuple["Shares", Scalar]:
        return self, jnp.zeros((), counts.dtype)

    def alone(self, level: Float[Array, ""]) -> Vector:
        return jnp.full(self.size, 1.5**level)


Basis = Modes | Shares


def log_room(basis: Basis) -> Float[Array, " cells"] | float:
    """ln Q before any mode is added."""
    return 0.0 if isinstance(basis, Modes) else jnp.where(basis.used > 0, 0, -1e3)


def _with_the_rows(shares: Line, spread: Scalar, periodic: bool) -> Line:
    """A pace that goes as the root of their blurred density."""
    size = len(shares)
    length = size if periodic else 2 * size
    apart = (
        np.sin(np.pi * np.arange(size) / size) / np.pi if periodic else np.fft.fftfreq(length, 0.5)
    )
    near = jnp.fft.rfft(jnp.exp(-((apart.astype(shares.dtype) / (_BLUR * spread)) ** 2) / 2))
    both = jnp.fft.rfft(jnp.stack([shares, jnp.ones_like(shares)]), length)
    held, room = jnp.fft.irfft(near * both, length)[:, :size]
    pace = jnp.sqrt(jnp.maximum(held / room, 0) + 1e-7)
    return (1 - _EVEN) * pace / jnp.sum(pace) + _EVEN / size


def _places(counts: Line, periodic: bool, dim: int) -> Float[Array, "2 cells"]:
    size, shares = len(counts), counts / jnp.sum(counts)
    x = (jnp.arange(size, dtype=counts.dtype) + 0.5) / size
    x -= jnp.sum(shares * x)
    spread = jnp.sqrt(jnp.sum(shares * x * x) + size**-2)
    if dim == 1:
        pace = _with_the_rows(shares, spread, periodic)
    else:
        # An uneven pace along each axis would bend whatever lies across them.
        pace = jax.nn.sigmoid(2 * (_REACH - jnp.abs(x / spread))) * (not periodic) + 0.02
        pace /= jnp.sum(pace)
    return jnp.stack([x / spread, jnp.cumsum(pace) - pace / 2])


def modes_for(counts: Float[Array, "*grid"], periodic: tuple[bool, ...]) -> Modes:
    """From the counts of all members."""
    axes = range(counts.ndim)
    margins = (jnp.sum(counts, tuple(b for b in axes if b != a)) for a in axes)
    places = jnp.concatenate([_places(*one, counts.ndim) for one in zip(margins, periodic)], axis=1)
    return Modes(places, counts.shape, periodic)
