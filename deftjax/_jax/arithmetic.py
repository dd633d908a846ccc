"""Arithmetic in the forms that float32 and XLA take best."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .rules import own_rules
from .tree import Scalar


@jax.custom_jvp
def ratio(x: Array, y: Array) -> Array:
    """x / y, with derivatives that form no power of y, which float32 might not hold."""
    return lax.div(x, y)


@ratio.defjvp
@own_rules
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value = ratio(x, y)
    return value, (dx - value * dy) * ratio(lax.full_like(y, 1), y)


@jax.custom_jvp
def steady_log(x: Array) -> Array:
    """ln x, safe to differentiate repeatedly at any magnitude."""
    return jnp.log(x)


@steady_log.defjvp
@own_rules
def _steady_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return steady_log(x), dx * ratio(lax.full_like(x, 1), x)


def total(x: Array) -> Scalar:
    """The sum of all entries, as a product with ones.

    Under `vmap`, XLA would lay a sum out to suit a nearby `scan`, and take twenty times as long.
    """
    return lax.dot(x.ravel(), lax.full((x.size,), 1, x.dtype), precision=lax.Precision.HIGHEST)


def log_sum(x: Array, axes: tuple[int, ...] | None = None) -> Array:
    """ln Σ exp(x) where that is finite, in a third of `logsumexp`'s operations."""
    top = lax.stop_gradient(jnp.max(x, axes, keepdims=True))
    return jnp.squeeze(top, axes) + jnp.log(jnp.sum(jnp.exp(x - top), axes))
