"""NumPy's Fourier transforms, in forms that leave each share of a sharded batch on its device."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .shares import is_spread, locally


def fft(x: Array, axes: Sequence[int]) -> Array:
    if not is_spread(x):
        return jnp.fft.fftn(x, axes=axes)
    # A rule for `vmap` has no transpose. As the solve of its symmetric inverse, it needs none.
    return lax.custom_linear_solve(
        lambda y: jnp.fft.ifftn(y, axes=axes),
        x.astype(jnp.result_type(x, np.complex64)),
        lambda _, b: locally(lambda b: jnp.fft.fftn(b, axes=axes), b),
        symmetric=True,
    )


def ifft(x: Array, axes: Sequence[int]) -> Array:
    if not is_spread(x):
        return jnp.fft.ifftn(x, axes=axes)
    return fft(x.conj(), axes).conj() / math.prod(x.shape[a] for a in axes)


def _padded(x: Array, shape: tuple[int, ...]) -> Array:
    whole = x.shape[: -len(shape)] + shape
    return jnp.pad(x, [(0, n - size) for n, size in zip(whole, x.shape)])


def rfft(x: Array, shape: tuple[int, ...]) -> Array:
    """Over the last axes, which are padded to `shape`."""
    axes = range(-len(shape), 0)
    if not is_spread(x):
        return jnp.fft.rfftn(x, shape, axes)
    return fft(_padded(x, shape), axes)[..., : shape[-1] // 2 + 1]


def irfft(half: Array, shape: tuple[int, ...]) -> Array:
    axes = range(-len(shape), 0)
    if not is_spread(half):
        return jnp.fft.irfftn(half, shape, axes)
    mirrored = 2 * np.arange(half.shape[-1]) % shape[-1] > 0
    return ifft(_padded(jnp.where(mirrored, 2 * half, half), shape), axes).real
