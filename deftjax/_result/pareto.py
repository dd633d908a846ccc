"""Pieces of generalised Pareto densities: the one shape of every tail, and of every gap."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import clip, ratio, steady_log
from .components import NOWHERE

Pieces = Float[Array, " pieces"]

# In scales. Any further distance counts as this, which keeps its logarithm finite in float32.
_FARTHEST = 1e37


class Pareto(NamedTuple):
    """At a distance d from `start` towards `side`, the density is

        exp(log_height) (1 + shape · d / scale) ^ (−1 − 1/shape),        for 0 < d ≤ reach.

    A positive shape gives a power law, and a shape of −1 is level for one scale. No shape is 0.
    Methods take one entry for each piece along their last axis.
    """

    start: Pieces
    side: Pieces  # ±1
    reach: Pieces  # which may be infinite, and is 0 in a piece that is unused
    log_height: Pieces
    scale: Pieces
    shape: Pieces

    @property
    def whole(self) -> Pieces:
        """The mass that it would have without a limit to its reach."""
        return jnp.exp(self.log_height + steady_log(self.scale))

    def _log_base(self, distance: Array) -> Array:
        far = distance / self.scale > _FARTHEST
        scales = jnp.where(far, _FARTHEST, ratio(jnp.where(far, 0, distance), self.scale))
        return jnp.log1p(clip(self.shape * scales, jnp.finfo(scales.dtype).eps - 1))

    def survival(self, distance: Array) -> Array:
        """The share of the `whole` that lies further out."""
        return jnp.where(distance == jnp.inf, 0, jnp.exp(-self._log_base(distance) / self.shape))

    def log_fall(self, distance: Array) -> Array:
        """ln of the density over that at the start."""
        return -(1 + 1 / self.shape) * self._log_base(distance)

    def distance_at(self, survival: Array) -> Array:
        """The inverse of `survival`."""
        scales = jnp.expm1(-self.shape * jnp.log(clip(survival, 1e-20, 1))) / self.shape
        return jnp.minimum(self.scale * scales, self.reach)

    @property
    def mass(self) -> Pieces:
        return self.beyond(jnp.zeros_like(self.reach))

    def beyond(self, distance: Array) -> Array:
        """The mass that lies further out. A distance may be negative or infinite."""
        left = self.survival(clip(distance, 0)) - self.survival(self.reach)
        return self.whole * clip(left, 0)

    def distance_to(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape pieces"]:
        finite = jnp.isfinite(x)[..., None]
        own = self.side * (jnp.where(finite, x[..., None], 0) - self.start)
        return jnp.where(finite, own, jnp.where(self.side * x[..., None] > 0, jnp.inf, -jnp.inf))

    def log_density(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape pieces"]:
        distance = self.distance_to(x)
        inside = (distance > 0) & (distance <= self.reach)
        return jnp.where(inside, self.log_height + self.log_fall(clip(distance, 0)), NOWHERE)

    def towards(self, side: int, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The mass of all pieces on one side of x."""
        further = self.beyond(self.distance_to(x))
        return jnp.sum(jnp.where(self.side == side, further, self.mass - further), axis=-1)
