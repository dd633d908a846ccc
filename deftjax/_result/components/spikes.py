"""Point masses, at every crossing of some locations along each axis."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._columns import Axis, along
from .cells import cell_of, log_of
from .protocol import Component, Nodes


class Spikes(Component):
    """The `masses` need not add up to 1, and then include their part's share."""

    def __init__(
        self,
        axes: tuple[Axis, ...],
        locations: Sequence[Float[Array, " slots"]],
        masses: Float[Array, "*slots"],
    ):
        self.axes, self.masses, self.pointed = axes, masses, tuple(range(len(axes)))
        self.locations = [along(x, a, len(axes)) for a, x in enumerate(locations)]
        self.own = list(map(cell_of, axes, self.locations))

    def _height(self, places: Sequence[tuple[Array, Array]]) -> Array:
        cells, log_widths = zip(*places)
        return log_of(self.cells()[cells]) - functools.reduce(jnp.add, log_widths)

    def log_density(self, x: Sequence[Array]) -> Array:
        return self._height(list(map(cell_of, self.axes, x)))

    def cells(self) -> Float[Array, "*grid"]:
        none = jnp.zeros([axis.size for axis in self.axes], self.masses.dtype)
        return none.at[tuple(cell for cell, _ in self.own)].add(
            self.masses, wrap_negative_indices=False
        )

    def nodes(self, fine: bool = False) -> Nodes:
        return Nodes(self.locations, self.masses, self._height(self.own))

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        chosen = jax.random.choice(key, self.masses.size, (n,), p=self.masses.ravel())
        slots = jnp.unravel_index(chosen, self.masses.shape)
        return [x.ravel()[slot] for x, slot in zip(self.locations, slots)]

    def project(self, keep: Sequence[int]) -> "Spikes":
        axes, locations = zip(*((self.axes[a], self.locations[a].ravel()) for a in keep))
        others = tuple(a for a in range(len(self.axes)) if a not in keep)
        return Spikes(axes, locations, jnp.sum(self.masses, others))
