"""Point masses along one axis. As a density, each is spread over its cell."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._columns import Axis
from .aligned import within
from .protocol import NOWHERE, Nodes


class Spikes:
    """The `masses` need not add up to 1, and then include their part's share."""

    def __init__(
        self, axis: Axis, locations: Float[Array, " slots"], masses: Float[Array, " slots"]
    ):
        self.axis, self.locations, self.masses = axis, locations, masses

    def _cell(self, x: Array) -> Int[Array, "*shape"]:
        return jnp.minimum(within(self.axis, x), self.axis.size - 1).astype(jnp.int32)

    def log_density(self, x: Sequence[Array]) -> Array:
        cell = self._cell(x[0])
        mass = self.cells()[cell]
        low, high = self.axis.from_cells(jnp.stack([cell, cell + 1]).astype(mass.dtype))
        value = jnp.log(jnp.where(mass > 0, mass, 1)) - jnp.log(high - low)
        return jnp.where(mass > 0, value, NOWHERE)

    def cells(self) -> Float[Array, " cells"]:
        none = jnp.zeros(self.axis.size, self.masses.dtype)
        return none.at[self._cell(self.locations)].add(self.masses)

    def nodes(self, fine: bool = False) -> Nodes:
        return Nodes([self.locations], self.masses)

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        return [jax.random.choice(key, self.locations, (n,), p=self.masses)]

    def project(self, keep: Sequence[int]) -> "Spikes":
        return self
