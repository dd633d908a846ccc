"""The real orthonormal Fourier basis of a padded periodic grid, lowest modes first."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax import unsplittable


class Hartley:
    """The modes cos(k·x) + sin(k·x) of the `padded` grid, seen on its first `shape` cells."""

    def __init__(self, shape: tuple[int, ...], padded: tuple[int, ...]):
        self.shape, self.padded, self.size = shape, padded, math.prod(padded)
        sizes = np.array(padded)[:, None]
        waves = (np.indices(padded).reshape(len(padded), -1) + sizes // 2) % sizes - sizes // 2
        radius = np.sum((waves * np.array(shape)[:, None] / sizes) ** 2, axis=0).round(9)
        order = np.argsort(radius, kind="stable")
        self._radius, self._waves = radius[order], waves[:, order]
        self.angles = 2 * np.pi * self._waves / sizes  # per cell, for each axis and mode

        # A real FFT keeps half of the modes; the others are mirror images.
        half = (*padded[:-1], padded[-1] // 2 + 1)
        mirrored = self._waves[-1] % padded[-1] >= half[-1]
        kept = np.where(mirrored, -self._waves, self._waves) % sizes
        self._from_half = np.ravel_multi_index(tuple(kept), half) + mirrored * math.prod(half)
        rank, cells = np.argsort(order), np.indices(half)
        self._to_half = rank[self._ravel(cells)], rank[self._ravel(-cells)]

    def _ravel(self, waves: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(waves), self.padded, mode="wrap"), np.int32)

    def whole_shells(self, most: int) -> int:
        """The largest count of lowest modes, up to `most`, that treats all directions alike."""
        if most >= self.size:
            return self.size
        return int(np.searchsorted(self._radius, self._radius[most]))

    def analyse(self, values: Float[Array, "*grid"]) -> Float[Array, " modes"]:
        axes = range(len(self.shape))
        half = unsplittable(lambda x: jnp.fft.rfftn(x, self.padded, axes), values).ravel()
        both = jnp.concatenate([half.real - half.imag, half.real + half.imag])
        return _gather(both, self._from_half) / math.sqrt(self.size)

    def synthesise(self, amplitudes: Float[Array, " modes"]) -> Float[Array, "*grid"]:
        return self.synthesise_padded(amplitudes)[tuple(slice(n) for n in self.shape)]

    def synthesise_padded(self, amplitudes: Float[Array, " modes"]) -> Float[Array, "*padded"]:
        plus, minus = (_gather(amplitudes, index) for index in self._to_half)
        half = ((plus + minus) + 1j * (minus - plus)) * (math.sqrt(self.size) / 2)
        axes = range(len(self.shape))
        return unsplittable(lambda x: jnp.fft.irfftn(x, self.padded, axes), half)

    def block(self, weights: Float[Array, "*grid"], count: int) -> Float[Array, "count count"]:
        """diag(weights) between the lowest modes, from cas a cas b = cos(a − b) + sin(a + b)."""
        axes = range(len(self.shape))
        spectrum = unsplittable(lambda x: jnp.fft.fftn(x, self.padded, axes), weights / self.size)
        spectrum = spectrum.ravel()
        a, b = self._waves[:, :count, None], self._waves[:, None, :count]
        cosines = _gather(spectrum.real, self._ravel(a - b))
        return cosines - _gather(spectrum.imag, self._ravel(a + b))

    def rows(self, cells: Int[Array, " n"], count: int, dtype: np.dtype) -> Float[Array, "n count"]:
        """The lowest modes at some flat cells."""
        turns: Any = 1 / 8
        for a in reversed(range(len(self.shape))):
            size, period = np.int32(self.shape[a]), np.int32(self.padded[a])
            phases = lax.rem(cells, size)[:, None] * self._waves[a, :count].astype(np.int32)
            turns += lax.rem(phases, period).astype(dtype) / int(period)
            cells = lax.div(cells, size)
        return math.sqrt(2 / self.size) * jnp.sin(2 * np.pi * turns)


def _gather(x: Array, index: np.ndarray) -> Array:
    return x.at[index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


@functools.lru_cache(maxsize=8)
def hartley(shape: tuple[int, ...], padded: tuple[int, ...]) -> Hartley:
    return Hartley(shape, padded)
