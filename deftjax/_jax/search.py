"""Binary search, in a third of the operations of `jnp.searchsorted`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

# So few are compared with every value, which compiles faster than a loop.
_FEW = 32


def _count(ascending: Array, x: Array, is_past: Callable[[Array], Array]) -> Array:
    if x.size <= _FEW:
        return jnp.sum(~is_past(ascending.reshape(-1, *(1,) * x.ndim)), axis=0, dtype=jnp.int32)

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        tried = lax.min(count + step, np.int32(ascending.size))
        last = ascending.at[tried - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return lax.select(is_past(last), count, tried), None

    steps = jnp.asarray(2 ** np.arange(ascending.size.bit_length()), jnp.int32)
    return lax.scan(halve, jnp.zeros_like(x, jnp.int32), steps, reverse=True)[0]


@jax.jit
def count_below(ascending: Float[Array, " n"], x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return _count(ascending, x, lambda value: value >= x)


@jax.jit
def count_up_to(ascending: Float[Array, " n"], x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return _count(ascending, x, lambda value: value > x)
