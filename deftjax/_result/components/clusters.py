"""Gaussian clusters, each cut off at the box."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax import take
from ..._models.clusters import Boxed, Gaussians
from .protocol import Component, Nodes, until_inside


class ClusterDensity(Component):
    def __init__(self, boxed: Boxed):
        self.boxed = boxed

    def log_density(self, x: Sequence[Array]) -> Array:
        return self.boxed.log_density(x)

    def cells(self) -> Float[Array, "*grid"]:
        return self.boxed.cells()

    def nodes(self, fine: bool = False) -> Nodes:
        return Nodes(*self.boxed.nodes(fine))

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        for_slots, for_places = jax.random.split(key)
        gaussians = self.boxed.gaussians
        chosen = take(
            gaussians, jax.random.categorical(for_slots, gaussians.log_weight, shape=(n,))
        )
        ends = [self.boxed.ends(chosen, a) for a in range(len(self.boxed.axes))]

        def base(white: list[Array]) -> list[Array]:
            return jax.vmap(Gaussians.place)(chosen, white)

        def is_inside(white: list[Array]) -> Array:
            within = [(v >= low) & (v <= high) for v, (low, high) in zip(base(white), ends)]
            return jnp.all(jnp.stack(within), axis=0)

        def propose(key: PRNGKeyArray) -> list[Array]:
            return list(jax.random.normal(key, (len(ends), n), chosen.mean.dtype))

        return self.boxed.to_data(base(until_inside(propose, is_inside, for_places)))

    def project(self, keep: Sequence[int]) -> "ClusterDensity":
        return ClusterDensity(self.boxed.project(keep))
