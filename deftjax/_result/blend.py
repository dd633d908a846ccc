"""The default in 2D and 3D as one distribution: a field on its frame, and clusters beside it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax import Scalar, if_needed, select, take, zeros_from
from .._models.clusters import Boxed, Gaussians
from .framed import Framed

# A sample that falls outside the box is drawn again, at most so many times.
_ATTEMPTS = 200
_NO_DENSITY = -1e30


class Nodes(NamedTuple):
    """Points over which a sum by mass is one part's share of an expectation."""

    x: list[Array]
    mass: Array
    log_density: Array  # of the whole


class Blend(NamedTuple):
    """Points are in data coordinates, with one array per axis."""

    field: Framed
    clusters: Boxed | None
    share: Any  # of the clusters
    drawn: bool = False  # whether the share is 0 or 1, so that the other part can be skipped

    def _if_any(self, share: Scalar, function: Callable[[], Array]) -> Array:
        if not self.drawn:
            return function()
        return if_needed(share > 0, function, lambda: zeros_from(function))

    def _part(self, share: Scalar, log_density: Callable[[], Array]) -> Array:
        value = self._if_any(share, log_density) + jnp.log(jnp.where(share > 0, share, 1))
        return jnp.where(share > 0, value, _NO_DENSITY)

    def log_density(self, x: Sequence[Array], of_field: Array | None = None) -> Array:
        """At points inside the box. `of_field` is the field's, if the caller has it."""

        def field() -> Array:
            return self.field.log_density(x) if of_field is None else of_field

        if (clusters := self.clusters) is None:
            return field()
        others = self._part(self.share, lambda: clusters.log_density(x))
        return jnp.logaddexp(self._part(1 - self.share, field), others)

    def _points(self, fine: bool = False) -> Iterator[tuple[list[Array], Array, Array | None]]:
        x, mass, log_density = self.field.nodes()
        yield x, (1 - self.share) * mass, log_density
        if self.clusters is not None:
            x, mass = self.clusters.nodes(fine)
            yield x, self.share * mass, None

    def nodes(self, fine: bool = False) -> Iterator[Nodes]:
        return (Nodes(x, mass, self.log_density(x, own)) for x, mass, own in self._points(fine))

    def expect(self, function: Callable[[Nodes], Array]) -> Scalar:
        return jnp.asarray(sum(jnp.sum(part.mass * function(part)) for part in self.nodes()))

    def flat(self) -> Float[Array, "dim+1 nodes"]:
        """The nodes along each axis, and then their masses."""
        parts = (jnp.stack(jnp.broadcast_arrays(*x, mass)) for x, mass, _ in self._points())
        return jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def cells(self) -> Float[Array, "*grid"]:
        """The mass in each cell of the grid."""
        if self.clusters is None:
            return self.field.cells()
        parts = (1 - self.share, self.field.cells), (self.share, self.clusters.cells)
        return jnp.asarray(sum(share * self._if_any(share, cells) for share, cells in parts))

    def project(self, keep: Sequence[int]) -> "Blend":
        """The marginal of some axes, in ascending order."""
        if len(keep) == self.field.dim:
            return self
        clusters = self.clusters and self.clusters.project(keep)
        return self._replace(field=self.field.project(keep), clusters=clusters)

    def levels(self, shares: Array, added: Callable[[list[Array]], Any] = lambda _: 0) -> Array:
        """The values of ln density + `added` whose contours enclose these shares of the mass."""
        nodes = self.nodes(fine=True)
        parts = [((part.log_density + added(part.x)).ravel(), part.mass.ravel()) for part in nodes]
        log_density, mass = map(jnp.concatenate, zip(*parts))
        order = jnp.argsort(-log_density)
        return jnp.interp(shares, jnp.cumsum(mass[order]) - mass[order] / 2, log_density[order])

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n dim"]:
        for_field, for_clusters, for_parts = jax.random.split(key, 3)
        field, clusters = self.field, self.clusters
        u = _until_inside(
            lambda key: field.curve.draw(key, n, field.coverage > 1e-3), field.is_inside, for_field
        )
        points = jnp.stack(field.chart.at_cells(u).x, axis=-1)
        if clusters is None:
            return points
        weights = self.share * jnp.exp(clusters.gaussians.log_weight)
        table = jnp.cumsum(jnp.append(1 - self.share, weights))
        level = jax.random.uniform(for_parts, (n, 1), table.dtype) * table[-1]
        part = jnp.sum(table[:-1] <= level, axis=1)
        chosen = take(clusters.gaussians, jnp.maximum(part - 1, 0))

        def base(white: list[Array]) -> list[Array]:
            return jax.vmap(Gaussians.place)(chosen, white)

        def is_inside(white: list[Array]) -> Array:
            within = [
                (v >= low) & (v <= high) for v, (low, high) in zip(base(white), clusters.ends)
            ]
            return jnp.all(jnp.stack(within), axis=0) | (part == 0)

        white = _until_inside(
            lambda key: list(jax.random.normal(key, (field.dim, n), table.dtype)),
            is_inside,
            for_clusters,
        )
        return jnp.where(
            part[:, None] > 0, jnp.stack(clusters.to_data(base(white)), axis=-1), points
        )


def _until_inside(
    propose: Callable[[PRNGKeyArray], list[Array]],
    is_inside: Callable[..., Array],
    key: PRNGKeyArray,
) -> list[Array]:
    def again(state: tuple) -> tuple:
        kept, inside, attempt = state
        new = lax.stop_gradient(propose(jax.random.fold_in(key, attempt)))
        return select(inside, kept, new), inside | is_inside(new), attempt + 1

    blank = zeros_from(propose, key)
    first = blank, jnp.zeros(blank[0].shape, bool), jnp.int32(0)
    return lax.while_loop(lambda s: ~jnp.all(s[1]) & (s[2] < _ATTEMPTS), again, first)[0]
