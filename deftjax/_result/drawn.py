"""Posterior draws as the masses of cells, and the mass that they allow where no sample was seen."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Histogram, along
from .._jax import Scalar, select
from .._runtime import compiled

# The share of the default's draws that get mass where no sample was seen.
_UNSEEN = 0.2


class Draws(NamedTuple):
    log_mass: Float[Array, "n *grid"]
    length_scales: Float[Array, "n *dim"]
    effective_size: Scalar


def _around(counts: Float[Array, "*grid"], histogram: Histogram) -> Float[Array, "*grid"]:
    """ln of one sample's share of the mass, spread over and around the data."""
    grid, frame, log_shape = histogram.grid, histogram.frame, jnp.zeros_like(counts)
    for a, axis in enumerate(grid.axes):
        x, log_width = axis.from_cells(axis.middles), axis.log_width(axis.middles)
        if frame is not None:
            x, log_width = select(frame.sheared[a], (axis.middles, 0), (x, log_width))
        seen = jnp.sum(counts, tuple(b for b in range(grid.ndim) if b != a)) > 1e-3
        first, last = jnp.min(jnp.where(seen, x, jnp.inf)), jnp.max(jnp.where(seen, x, -jnp.inf))
        reach = 0.75 * (last - first) + (x[-1] - x[0]) * 1e-9 + jnp.min(jnp.diff(x))
        fall = -4 * jnp.log(jnp.hypot(1, (x - (first + last) / 2) / reach))
        log_shape += along(log_width + fall * (not axis.periodic), a, grid.ndim)
    return log_shape - jax.nn.logsumexp(log_shape) - jnp.log(jnp.sum(counts))


@compiled()
def with_unseen(
    draws: Draws, counts: Float[Array, "*grid"], histogram: Histogram, key: PRNGKeyArray
) -> Draws:
    """Give some draws about one more sample's worth of mass.

    A field carries its slope into empty cells, and is then sure that they hold next to nothing.
    N samples cannot rule out a mass of 1/N anywhere.
    """
    log_one = _around(counts, histogram)
    shape = draws.log_mass.shape[:1] + (1,) * log_one.ndim
    u = jax.random.uniform(jax.random.fold_in(key, 2), shape, minval=1e-9)
    extra = jnp.maximum(jnp.log(_UNSEEN / u), 0)
    log_mass = jnp.logaddexp(draws.log_mass, jnp.log(extra + 1e-37) + log_one)
    log_mass -= jnp.log1p(extra * jnp.sum(jnp.exp(log_one)))
    return draws._replace(log_mass=jnp.where(extra > 0, log_mass, draws.log_mass))
