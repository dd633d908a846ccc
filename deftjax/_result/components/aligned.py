"""A field on the cells of its own axes, in any dimension."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._columns import Axis, along
from .cells import edges_of, is_in, same_cells, within
from .interpolate import Cumulative, Curve
from .protocol import NOWHERE, Component, Nodes


class Aligned(Component):
    """`wider` is the axis that users see in 1D, if that may reach further."""

    def __init__(
        self, axes: tuple[Axis, ...], log_mass: Float[Array, "*grid"], wider: Axis | None = None
    ):
        self.axes, self.log_mass, self.wider = axes, log_mass, wider
        self.curve = Curve(log_mass, tuple(axis.periodic for axis in axes))

    def _log_volume(self, u: Sequence[Array]) -> Array:
        return functools.reduce(jnp.add, (axis.log_width(one) for axis, one in zip(self.axes, u)))

    def log_density(self, x: Sequence[Array]) -> Array:
        u = [within(axis, one) for axis, one in zip(self.axes, x)]
        value = self.curve.log_density(jnp.broadcast_arrays(*u)) - self._log_volume(u)
        if self.wider is None:
            return value
        return jnp.where(is_in(self.axes[0], x[0]), value, NOWHERE)

    def cells(self) -> Float[Array, "*grid"]:
        if (wide := self.wider) is None:
            return jnp.exp(self.log_mass)
        moved = Cumulative(self.curve).between(edges_of(wide, self.axes[0]))
        return jnp.where(same_cells(self.axes[0], wide), jnp.exp(self.log_mass), moved)

    def nodes(self, fine: bool = False) -> Nodes:
        curve, dim = self.curve, len(self.axes)
        u = [along(curve.positions(a), a, dim) for a in range(dim)]
        x = [axis.from_cells(one) for axis, one in zip(self.axes, u)]
        return Nodes(x, curve.masses, curve.log_values - self._log_volume(u))

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        return [axis.from_cells(u) for axis, u in zip(self.axes, self.curve.draw(key, n))]

    def project(self, keep: Sequence[int]) -> "Aligned":
        others = tuple(a for a in range(len(self.axes)) if a not in keep)
        return Aligned(tuple(self.axes[a] for a in keep), jax.nn.logsumexp(self.log_mass, others))
