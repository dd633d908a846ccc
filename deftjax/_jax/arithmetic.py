"""Arithmetic in the forms that float32 and XLA take best."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .checks import with_default_checks
from .tree import Scalar

# At full precision on every platform.
product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def ratio(x: Array, y: Array) -> Array:
    """x / y. Its derivatives form no power of y, which might not fit float32."""
    return _ratio.bind(*((x, y) if jnp.shape(x) == jnp.shape(y) else jnp.broadcast_arrays(x, y)))


# d(x/y) = (dx − (x/y) dy)/y.
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value = ratio(x, y)
    if not isinstance(dy, ad.Zero):
        pull = lax.mul(value, dy)
        dx = lax.neg(pull) if isinstance(dx, ad.Zero) else lax.sub(dx, pull)
    return value, ratio(dx, y)


def _ratio_batch(args: Any, axes: Any) -> tuple[Array, int]:
    like, axis = next(pair for pair in zip(args, axes) if pair[1] is not None)
    others = [a for a in range(like.ndim) if a != axis]
    x, y = (
        lax.broadcast_in_dim(x, like.shape, others) if a is None else jnp.moveaxis(x, a, axis)
        for x, a in zip(args, axes)
    )
    return ratio(x, y), axis


# A primitive, because the derivative of a `scan` forgets a `custom_jvp` inside it.
_ratio = Primitive("deftjax_ratio")
_ratio.def_impl(lax.div)
_ratio.def_effectful_abstract_eval(lax.div_p.abstract_eval)
ad.primitive_jvps[_ratio] = _ratio_jvp
ad.primitive_transposes[_ratio] = lambda ct, _, y: [ratio(ad.instantiate_zeros(ct), y), None]
batching.primitive_batchers[_ratio] = _ratio_batch
mlir.register_lowering(_ratio, mlir.lower_fun(lax.div, multiple_results=False))


@jax.custom_jvp
def steady_log(x: Array) -> Array:
    """ln x, safe to differentiate repeatedly at any magnitude."""
    return jnp.log(x)


@steady_log.defjvp
@with_default_checks
def _steady_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return steady_log(x), ratio(dx, x)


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
