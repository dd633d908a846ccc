"""The real orthonormal Fourier basis of a padded periodic grid, lowest modes first."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax import fourier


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

        self._half = (*padded[:-1], padded[-1] // 2 + 1)
        self._from_half = self._in_half(self._waves)
        rank, cells = np.argsort(order), np.indices(self._half)
        self._to_half = rank[self._ravel(cells)], rank[self._ravel(-cells)]

    def _ravel(self, waves: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(waves), self.padded, mode="wrap"), np.int32)

    def _in_half(self, waves: np.ndarray) -> np.ndarray:
        """Flat places in a real FFT, which keeps half of the modes. Mirror images follow those."""
        mirrored = waves[-1] % self.padded[-1] >= self._half[-1]
        kept = [np.where(mirrored, -k, k) % n for k, n in zip(waves, self.padded)]
        return np.ravel_multi_index(kept, self._half) + mirrored * math.prod(self._half)

    def whole_shells(self, most: int) -> int:
        """The largest count of lowest modes, up to `most`, that treats all directions alike."""
        if most >= self.size:
            return self.size
        return int(np.searchsorted(self._radius, self._radius[most]))

    def analyse(
        self, values: Float[Array, "*grid"], count: int | None = None
    ) -> Float[Array, " modes"]:
        """Into all modes, or the `count` lowest."""
        half = fourier.rfft(values, self.padded).ravel()
        half *= (1 + 1j) / math.sqrt(self.size)
        return _gather(jnp.concatenate([half.real, half.imag]), self._from_half[:count])

    def synthesise(self, amplitudes: Float[Array, " modes"]) -> Float[Array, "*grid"]:
        return self.synthesise_padded(amplitudes)[tuple(slice(n) for n in self.shape)]

    def synthesise_padded(self, amplitudes: Float[Array, " modes"]) -> Float[Array, "*padded"]:
        plus, minus = (_gather(amplitudes, index) for index in self._to_half)
        half = lax.complex(plus, minus) * ((1 - 1j) * math.sqrt(self.size) / 2)
        return fourier.irfft(half, self.padded)

    def block(self, weights: Float[Array, "*grid"], count: int) -> Float[Array, "count count"]:
        """diag(weights) between the lowest modes, from cas a cas b = cos(a − b) + sin(a + b)."""
        half = fourier.rfft(weights / self.size, self.padded)
        half, a, b = half.ravel(), self._waves[:, :count, None], self._waves[:, None, :count]
        cosines = _gather(half.real, self._in_half(a - b) % half.size)
        return cosines + _gather(jnp.concatenate([-half.imag, half.imag]), self._in_half(a + b))

    def rows(self, cells: Int[Array, " n"], count: int, dtype: np.dtype) -> Float[Array, "n count"]:
        """The lowest modes at some flat cells."""
        waves: Any = None
        for a in reversed(range(len(self.shape))):
            size = np.int32(self.shape[a])
            table = np.exp(1j * np.outer(np.arange(size), self.angles[a, :count]))
            table *= (1 - 1j) / math.sqrt(self.size) if waves is None else 1
            table = jnp.asarray(table.astype(np.result_type(dtype, np.complex64)))
            own, cells = _gather(table, lax.rem(cells, size)), lax.div(cells, size)
            waves = own if waves is None else waves * own
        return waves.real


def _gather(x: Array, index: Any) -> Array:
    return x.at[index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


@functools.lru_cache(maxsize=8)
def hartley(shape: tuple[int, ...], padded: tuple[int, ...]) -> Hartley:
    return Hartley(shape, padded)
