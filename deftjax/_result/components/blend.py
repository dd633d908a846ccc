"""A mixture of components, over which each statistic is written once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax import Scalar, if_needed, zeros_from
from .protocol import NOWHERE, Component, Nodes


class Part(NamedTuple):
    component: Component
    share: Scalar | None = None  # None if the component's own masses say it

    def scaled(self, mass: Array) -> Array:
        return mass if self.share is None else self.share * mass


class Blend:
    """Points are in data coordinates, with one array per axis.

    In one that is `drawn`, every share is 0 or 1, and a part that has none is skipped.
    """

    def __init__(self, *parts: Part, drawn: bool = False):
        self.parts, self.drawn = parts, drawn

    def _if_any(self, part: Part, function: Callable[[], Array]) -> Array:
        if not self.drawn or part.share is None:
            return function()
        return if_needed(part.share > 0, function, lambda: zeros_from(function))

    def log_density(self, x: Sequence[Array], known: tuple[Part, Any] | None = None) -> Array:
        """At points inside the box. One part's own may be `known`."""

        def term(part: Part) -> Array:
            value = known[1] if known and known[0] is part else None
            if value is None:
                value = self._if_any(part, lambda: part.component.log_density(x))
            if part.share is None:
                return value
            some = part.share > 0
            return jnp.where(some, value + jnp.log(jnp.where(some, part.share, 1)), NOWHERE)

        return functools.reduce(jnp.logaddexp, map(term, self.parts))

    def like(self, pointed: tuple[int, ...]) -> "Blend":
        """The parts that are point masses along just these axes."""
        return Blend(*(p for p in self.parts if p.component.pointed == pointed), drawn=self.drawn)

    def cells(self) -> Float[Array, "*grid"]:
        """The mass in each cell of the grid."""
        each = (part.scaled(self._if_any(part, part.component.cells)) for part in self.parts)
        return functools.reduce(jnp.add, each)

    def nodes(self, heights: bool = False, fine: bool = False) -> list[Nodes]:
        """For each part. With `heights`, the log density of all that are `like` it.

        Any other has no mass there, or would have none if point masses were not spread.
        """

        def of(part: Part) -> Nodes:
            (x, mass, own, _), pointed = part.component.nodes(fine), part.component.pointed
            height = self.like(pointed).log_density(x, (part, own)) if heights else None
            return Nodes(x, part.scaled(mass), height, pointed)

        return list(map(of, self.parts))

    def project(self, keep: Sequence[int]) -> "Blend":
        """The marginal of some axes, in ascending order."""
        parts = (part._replace(component=part.component.project(keep)) for part in self.parts)
        return Blend(*parts, drawn=self.drawn)

    def levels(self, shares: Array, added: Callable[[list[Array]], Any] = lambda _: 0) -> Array:
        """The values of ln density + `added` whose contours enclose these shares of the mass."""
        nodes = self.nodes(heights=True, fine=True)
        parts = [((part.log_density + added(part.x)).ravel(), part.mass.ravel()) for part in nodes]
        log_density, mass = map(jnp.concatenate, zip(*parts))
        order = jnp.argsort(-log_density)
        return jnp.interp(shares, jnp.cumsum(mass[order]) - mass[order] / 2, log_density[order])

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n dim"]:
        """Every part needs its share."""
        for_parts, *keys = jax.random.split(key, 1 + len(self.parts))
        each = [jnp.stack(p.component.draw(k, n), axis=-1) for p, k in zip(self.parts, keys)]
        one = jnp.ones((), each[0].dtype)
        ends = jnp.cumsum(jnp.stack([part.scaled(one) for part in self.parts]))
        points, level = each[0], ends[-1] * jax.random.uniform(for_parts, (n, 1), one.dtype)
        for own, start in zip(each[1:], ends):
            points = jnp.where(level >= start, own, points)
        return points


def expect(nodes: list[Nodes], function: Callable[[Nodes], Array]) -> Scalar:
    return functools.reduce(jnp.add, (jnp.sum(part.mass * function(part)) for part in nodes))
