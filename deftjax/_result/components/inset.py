"""A component on a box of its own, inside the wider one that holds the point masses too."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._columns import Axis
from .cells import is_in, onto
from .protocol import NOWHERE, Component, Nodes


class Inset(Component):
    def __init__(self, inner: Component, axes: tuple[Axis, ...], wider: tuple[Axis, ...]):
        self.inner, self.axes, self.wider = inner, axes, wider

    def log_density(self, x: Sequence[Array]) -> Array:
        inside = [is_in(axis, one) for axis, one in zip(self.axes, x)]
        held = [jnp.where(ok, one, axis.low) for ok, one, axis in zip(inside, x, self.axes)]
        return jnp.where(
            functools.reduce(jnp.logical_and, inside), self.inner.log_density(held), NOWHERE
        )

    def cells(self) -> Float[Array, "*grid"]:
        masses = self.inner.cells()
        for a, both in enumerate(zip(self.axes, self.wider)):
            masses = onto(masses, a, *both)
        return masses

    def nodes(self, fine: bool = False) -> Nodes:
        return self.inner.nodes(fine)

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]:
        return self.inner.draw(key, n)

    def project(self, keep: Sequence[int]) -> "Inset":
        axes, wider = (tuple(each[a] for a in keep) for each in (self.axes, self.wider))
        return Inset(self.inner.project(keep), axes, wider)
