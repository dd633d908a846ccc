"""Random keys from whatever a user has at hand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._runtime import compiled

# A JAX key, an integer seed, a NumPy generator, or None for the seed 0.
Key = Any

_split = compiled("num")(jax.random.split)


def as_key(key: Key) -> PRNGKeyArray:
    if isinstance(key, np.random.Generator | np.random.RandomState):
        key = int.from_bytes(key.bytes(4), "little") >> 1
    key = 0 if key is None else key
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and (key.ndim or jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        return key  # pyright: ignore[reportReturnType]
    if not jnp.issubdtype(key.dtype if is_array else type(key), jnp.integer):
        raise TypeError(
            f"`key` must be a JAX key, an integer seed or a NumPy generator; got {key!r}. To leave "
            "it out, name the other arguments, as in band(level=0.5)."
        )
    with jax.transfer_guard("allow"):
        return jax.random.key(key)


def keys_for(key: Key, batch: tuple[int, ...]) -> PRNGKeyArray:
    """One for each member of a batch."""
    return _split(as_key(key), batch) if batch else as_key(key)
