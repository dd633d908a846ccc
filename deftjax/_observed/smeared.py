"""From a histogram and its response matrix to counts that are safe to fit."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import TOO_FEW, Counted, Layout, Response, from_counts
from .._runtime import compiled
from .._status import Status, first_of
from .rows import with_blur


@compiled("layout")
def count_smeared(
    counts: Float[Array, " bins"],
    matrix: Float[Array, "bins cells"],
    bounds: Float[Array, "1 2"],
    origin: Float[Array, "2 1"],
    layout: Layout,
) -> Counted:
    """Counts in a bin that no cell can reach are dropped."""
    bad_counts = jnp.any(counts < 0) | ~jnp.isfinite(jnp.sum(counts))
    bad = jnp.any(matrix < 0) | ~jnp.isfinite(jnp.sum(matrix))
    matrix, counts = jnp.where(bad, 1, matrix), jnp.where(bad_counts, 1, counts)
    matrix = matrix / lax.stop_gradient(jnp.max(matrix) + 1e-37)
    reached = jnp.max(matrix, axis=1) > 1e-20
    dropped = jnp.ceil(jnp.sum(counts * ~reached))
    bad |= (dropped > 0) & (jnp.sum(counts * reached) < TOO_FEW)
    counts = counts * reached
    back = jnp.sum(matrix * (counts / jnp.where(reached, jnp.sum(matrix, axis=1), 1))[:, None], 0)
    histogram, *rest = from_counts(jnp.where(bad | bad_counts, -1, back), bounds, origin, layout)
    code = first_of((bad & ~bad_counts, Status.BAD_RESPONSE), (True, histogram.code))
    ok = code == Status.OK
    response = Response(jnp.where(ok, counts, back.size / counts.size), jnp.where(ok, matrix, 1))
    histogram = histogram._replace(code=code, num_dropped=dropped.astype(jnp.int32))
    return with_blur((histogram, *rest), response)  # pyright: ignore[reportArgumentType]
