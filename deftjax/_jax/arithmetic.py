"""Arithmetic in the forms that float32 and XLA take best."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .checks import with_default_checks
from .tree import Scalar

# At full precision on every platform.
product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


@jax.custom_jvp
def ratio(x: Array, y: Array) -> Array:
    """x / y. Its derivatives form no power of y, which might not fit float32."""
    return x / y


@functools.partial(jax.jit, inline=True)
def _over(tangent: Array, y: Array) -> Array:
    """The same as the solution of y z = tangent. Reverse mode would forget a rule of our own."""
    tangent, y = jnp.broadcast_arrays(tangent, y)
    return lax.custom_linear_solve(lambda z: y * z, tangent, lambda _, b: b / y, symmetric=True)


# d(x/y) = (dx − (x/y) dy)/y.
@functools.partial(ratio.defjvp, symbolic_zeros=True)
@with_default_checks
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, (dx, dy) = ratio(*primals), tangents
    if not isinstance(dy, SymbolicZero):
        dx = -(value * dy) if isinstance(dx, SymbolicZero) else dx - value * dy
    return value, _over(dx, primals[1])


@jax.custom_jvp
def steady_log(x: Array) -> Array:
    """ln x, safe to differentiate repeatedly at any magnitude."""
    return jnp.log(x)


@steady_log.defjvp
@with_default_checks
def _steady_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return steady_log(x), _over(dx, x)


@jax.custom_jvp
def _held(x: Array, low: Any, high: Any) -> Array:
    return jnp.clip(x, low, high)


@functools.partial(_held.defjvp, symbolic_zeros=True)
@with_default_checks
def _held_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, low, high), value = primals, _held(*primals)
    dx, dlow, dhigh = (0 if isinstance(t, SymbolicZero) else t for t in tangents)
    if low is not None:
        x, dx = jnp.maximum(x, low), jnp.where(x < low, dlow, dx)
    dx = dx if high is None else jnp.where(x > high, dhigh, dx)
    return value, jnp.asarray(dx, value.dtype)


@jax.jit
def clip(x: Array, low: Any = None, high: Any = None) -> Array:
    """`jnp.clip`, whose derivative takes four times the operations to share itself out at a tie."""
    return _held(x, low, high)


@jax.custom_jvp
@jax.jit
def rounded_once(position: Array) -> Array:
    """For a position that is parted into an index and a fraction.

    XLA may repeat its arithmetic for each use, with other rounding. At a whole number, the index
    could then come from one side and the fraction from the other, which is wrong by a whole step.
    """
    # jax 0.10 drops a barrier too early, but it never repeats a division.
    return lax.optimization_barrier(position / jnp.where(jnp.isnan(position), position, 1))


rounded_once.defjvps(lambda tangent, *_: tangent)


def total(x: Array) -> Scalar:
    """The sum of all entries, as a product with ones.

    Under `vmap`, XLA would lay a sum out to suit a nearby `scan`, and take twenty times as long.
    """
    return lax.dot(x.ravel(), lax.full((x.size,), 1, x.dtype), precision=lax.Precision.HIGHEST)


@functools.partial(jax.jit, static_argnums=1)
def log_sum(x: Array, axes: tuple[int, ...] | None = None) -> Array:
    """ln Σ exp(x) where that is finite, in a third of `logsumexp`'s operations."""
    top = lax.stop_gradient(jnp.max(x, axes, keepdims=True))
    return jnp.squeeze(top, axes) + jnp.log(jnp.sum(jnp.exp(x - top), axes))
