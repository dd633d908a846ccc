"""A field on the cells of its own axes, in any dimension."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._columns import Axis, along
from .interpolate import Cumulative, Curve
from .protocol import NOWHERE, Nodes


def held(axis: Axis, x: Array) -> tuple[Array, Bool[Array, "*shape"]]:
    """x, wrapped, and whether it is in the box. Outside, the lower bound."""
    finite = jnp.isfinite(x)
    x = axis.wrap(jnp.where(finite, x, axis.low))
    inside = finite & (axis.wraps | (x >= axis.low) & (x <= axis.high))
    return jnp.where(inside, x, axis.low), inside


def within(axis: Axis, x: Array) -> Array:
    """The position of a finite x in cells. Outside the box, that of the nearer end."""
    u = axis.to_cells(jnp.where(x < axis.low, axis.low, jnp.where(x > axis.high, axis.high, x)))
    return jnp.where(u < 0, 0, jnp.where(u > axis.size, axis.size, u))


def same_cells(first: Axis, second: Axis) -> Bool[Array, ""]:
    return (first.low == second.low) & (first.high == second.high)


class Aligned:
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
        (axis,) = self.axes
        return jnp.where(axis.wraps | (x[0] >= axis.low) & (x[0] <= axis.high), value, NOWHERE)

    def cells(self) -> Float[Array, "*grid"]:
        if (wide := self.wider) is None:
            return jnp.exp(self.log_mass)
        edges = wide.from_cells(jnp.arange(wide.size + 1, dtype=self.log_mass.dtype))
        moved = Cumulative(self.curve).between(within(self.axes[0], edges))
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
