"""New points from a distribution."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._runtime import kernel
from .distribution import Distribution, batched
from .lines import quantiles


@kernel("n", host=None)
def sample(
    d: Distribution, code: Int[Array, "*batch"], keys: PRNGKeyArray, n: int
) -> Float[Array, "*batch_n_dim"]:
    def one(d: Distribution, key: PRNGKeyArray) -> Array:
        if d.grid.ndim == 1:
            # By the quantiles, which move smoothly with the fit.
            pick, _ = jax.random.split(key)
            return quantiles(d, jax.random.uniform(pick, (n,), d.log_mass.dtype, minval=1e-9))
        low, high = (jnp.stack(ends) for ends in zip(*((a.low, a.high) for a in d.shown.axes)))
        return jnp.clip(d.blend.draw(key, n), low, high)

    return batched(one)(d, code, keys)
