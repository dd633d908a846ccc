"""Lines in a plane: point masses along one axis, each with its own density along the other."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._columns import Axis
from ..._jax import if_needed
from .aligned import Aligned
from .cells import cell_of, log_of, onto
from .protocol import NOWHERE, Component, Nodes
from .spikes import Spikes


class Strokes(Component):
    """At point masses of the grid's axis `a`. The `curves` are log masses on their `own` cells."""

    def __init__(
        self,
        a: int,
        axes: tuple[Axis, ...],
        own: Axis,
        locations: Float[Array, " slots"],
        masses: Float[Array, " slots"],
        curves: Float[Array, "slots cells"],
    ):
        self.a, self.pointed, (self.across, self.along) = a, (a,), (axes[a], axes[1 - a])
        self.own, self.locations, self.curves, self.share = own, locations, curves, jnp.sum(masses)
        self.masses = masses / jnp.where(self.share > 0, self.share, 1)
        self.table = self.masses[:, None] * jnp.exp(curves)

    def _in_order(self, across: Any, along: Any) -> list[Any]:
        return [along, across] if self.a else [across, along]

    def line(self, log_mass: Float[Array, " cells"]) -> Aligned:
        return Aligned((self.own,), log_mass, self.along)

    def log_density(self, x: Sequence[Array]) -> Array:
        cell, log_width = cell_of(self.across, x[self.a])

        def add(total: Array, one: tuple[Array, Array, Array]) -> tuple[Array, None]:
            own, mass, curve = one

            def more() -> Array:
                value = log_of(mass) + self.line(curve).log_density([x[1 - self.a]])
                return jnp.where(cell == own, jnp.logaddexp(total, value), total)

            return if_needed(mass > 0, more, lambda: total), None

        none = jnp.full(jnp.broadcast_shapes(*map(jnp.shape, x)), NOWHERE, log_width.dtype)
        each = cell_of(self.across, self.locations)[0], self.masses, self.curves
        return lax.scan(add, none, each)[0] - log_width

    def cells(self) -> Float[Array, "*grid"]:
        none = jnp.zeros((self.across.size, self.along.size), self.table.dtype)
        rows = cell_of(self.across, self.locations)[0]
        masses = none.at[rows].add(onto(self.table, 1, self.own, self.along))
        return masses.T if self.a else masses

    def nodes(self, fine: bool = False) -> Nodes:
        """The middles of the lines' cells, which are fine enough to need no curve."""
        (cell, log_width), u = cell_of(self.across, self.locations), self.own.middles
        together = jnp.sum((cell == cell[:, None])[..., None] * self.table, axis=1)
        log_density = jnp.log(together + 1e-18) - log_width[:, None] - self.own.log_width(u)
        x = self._in_order(self.locations[:, None], self.own.from_cells(u))
        return Nodes(x, self.table, log_density)

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        pick, jitter = jax.random.split(key)
        chosen = jax.random.choice(pick, self.table.size, (n,), p=self.table.ravel())
        slot, cell = jnp.unravel_index(chosen, self.table.shape)
        u = cell + jax.random.uniform(jitter, (n,), self.table.dtype)
        return self._in_order(self.locations[slot], self.own.from_cells(u))

    def project(self, keep: Sequence[int]) -> Component:
        if len(keep) == 2:
            return self
        if keep[0] == self.a:
            return Spikes((self.across,), [self.locations], self.masses)
        return self.line(jax.nn.log_softmax(jnp.log(jnp.sum(self.table, axis=0) + 1e-18)))
