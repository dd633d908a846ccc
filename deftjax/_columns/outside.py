"""The rows that lie past the box: what they cost the evidence, and where they are.

Such a row has a chance of 1 in 2(N + 1), and a density that falls a little faster than its distance
from the box. That is a likelihood, and a lower one than a row inside has on average. So a model
cannot gain by losing rows, and its gradient brings them back.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import Scalar, clip, ratio, steady_log
from .grid import Axis
from .layout import Layout
from .screening import Samples, screen


def tail_cost(logs: Any, xp: Any = jnp) -> Any:
    """−ln of that density at a distance d, from ln(1 + d)."""
    return logs + 2 * xp.log1p(logs)


class Outside(NamedTuple):
    """Sums over some rows, by their mass."""

    inside: Scalar  # of those that count
    lost: Scalar  # of all other finite ones
    log_density: Scalar  # of those, given that they are outside
    ends: Float[Array, "dim 2 2"]  # of those in each tail: 1, and their distance

    def charge(self, size: Scalar) -> Scalar:
        """To the log evidence of a fit of this effective size."""
        own = self.log_density - self.lost * jnp.log(2 * (size + 1))
        return size * own / jnp.where(self.inside > 0, self.inside, 1)

    @property
    def tails(self) -> Float[Array, "dim 2 2"]:
        """The mass of each over that inside, and its mean distance."""
        mass, distance = jnp.unstack(self.ends, axis=-1)
        share = mass / jnp.where(self.inside > 0, self.inside, 1)
        return jnp.stack([share, distance / jnp.where(mass > 0, mass, 1)], axis=-1)


def outside_of(samples: Samples, axes: tuple[Axis, ...], layout: Layout) -> Outside:
    everywhere = jnp.full_like(samples.bounds, jnp.inf) * np.array([-1, 1])
    unbounded = samples._replace(bounds=everywhere, like=None)
    data = screen(unbounded, layout._replace(warps=("none",) * len(axes)))
    counted = screen(samples, layout).kept
    box = jnp.stack([jnp.stack([axis.low, axis.high]) for axis in axes])
    lengths, wraps = jnp.diff(box), jnp.stack([axis.wraps for axis in axes])[:, None]
    past = np.array([-1, 1]) * (data.points[..., None] - box)
    past = jnp.where((data.kept & ~counted)[:, None, None] & ~wraps, clip(past, 0), 0)
    logs = jnp.log1p(clip(ratio(past, lengths), None, 1e37))
    log_density = -jnp.sum(tail_cost(logs), axis=(1, 2)) - jnp.sum(steady_log(lengths))
    mass, ends = data.mass * ~counted, jnp.zeros((len(axes), 2, 2), box.dtype)
    if samples.like is not None:
        # A row that the bounds allow belongs to the tail of the end that it is furthest past.
        allowed = screen(samples._replace(like=None), layout).kept
        furthest = jnp.argmax(logs.reshape(len(mass), -1), axis=1)
        own = (furthest[:, None] == np.arange(box.size)) * (mass * allowed)[:, None]
        own = own.reshape(past.shape)
        ends = jnp.stack([jnp.sum(own, axis=0), jnp.sum(own * past, axis=0)], axis=-1)
    return Outside(jnp.sum(data.mass * counted), jnp.sum(mass), jnp.sum(mass * log_density), ends)
