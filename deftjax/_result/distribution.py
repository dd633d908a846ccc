"""A fit as a distribution in data units. Positions are measured from the grid's origin.

Each query takes any number of batch axes on all of its arguments, and gives NaN for a failed fit
without putting NaN in any gradient.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._columns import Axis, Frame, Grid, Outline, PointMasses, aligned, along, density_of
from .._jax import map_batch
from .._models.clusters import Clusters
from .._observed import is_inside
from .._runtime import kernel
from .._status import is_usable
from .blend import Blend, Nodes
from .framed import Framed
from .interpolate import Cumulative, Curve

# The mass of a cell that neither the field nor a point mass reaches, whose logarithm is finite.
NOTHING = 1e-36


class Distribution(NamedTuple):
    """The field's masses on its own grid or frame, and what may lie beside it."""

    grid: Grid
    log_mass: Float[Array, "*grid"]
    atoms: PointMasses | None = None
    frame: Frame | None = None
    clusters: Clusters | None = None
    outline: Outline | None = None
    drawn: tuple[()] | None = None  # not None in a posterior draw; neither value is a leaf

    @property
    def blended(self) -> bool:
        """Whether `blend` answers in place of the curve."""
        return self.frame is not None or self.outline is not None

    @property
    def blend(self) -> Blend:
        """The whole in 2D and 3D."""
        clusters, drawn = self.clusters, self.drawn is not None
        field = Framed(self.frame or aligned(self.grid.axes), self.log_mass, self.outline, drawn)
        if clusters is None:
            return Blend(field, None, 0)
        return Blend(field, clusters.within(self.grid.axes), clusters.share, drawn)

    @property
    def curve(self) -> Curve:
        return Curve(self.log_mass, self.grid.periodic)

    @property
    def shown(self) -> Grid:
        """The grid that users see."""
        return self.grid if self.atoms is None else self.atoms.grid

    def nodes(self) -> list[Nodes]:
        """Of the density, without any point masses."""
        if self.blended:
            return list(self.blend.nodes())
        curve, axes = self.curve, self.grid.axes
        u = [along(curve.positions(a), a, len(axes)) for a in range(len(axes))]
        widths = sum(axis.log_width(one) for axis, one in zip(axes, u))
        x = [axis.from_cells(one) for axis, one in zip(axes, u)]
        return [Nodes(x, curve.masses, curve.log_values - widths)]

    def weighted(self) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """Points and masses over which a sum is an expectation."""
        parts = [jnp.stack(jnp.broadcast_arrays(*x, mass)) for x, mass, _ in self.nodes()]
        table = jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        if self.atoms is None:
            return table[:-1], table[-1]
        masses = jnp.concatenate([self.atoms.rest * table[-1], self.atoms.masses])
        return jnp.concatenate([table[0], self.atoms.locations])[None], masses

    def on_grid(self) -> Float[Array, "*grid"]:
        """The log mass of each cell of that grid, with every point mass in its own."""
        if self.blended:
            return jnp.log(self.blend.cells() + NOTHING)
        if self.atoms is None:
            return self.log_mass
        (own,), (wide,) = self.grid.axes, self.shown.axes
        edges = wide.from_cells(jnp.arange(wide.size + 1, dtype=self.log_mass.dtype))
        moved = Cumulative(self.curve).between(_locate(own, edges, clip=True)[0])
        field = jnp.where(same_cells(own, wide), jnp.exp(self.log_mass), moved)
        mass = self.atoms.rest * field + atoms_by_cell(self.atoms)
        return jnp.where(jnp.any(self.atoms.masses > 0), jnp.log(mass + NOTHING), self.log_mass)

    def density(self) -> Float[Array, "*grid"]:
        return density_of(self.on_grid(), self.shown)


def same_cells(first: Axis, second: Axis) -> Bool[Array, ""]:
    return (first.low == second.low) & (first.high == second.high)


def _cell(axis: Axis, x: Array) -> Int[Array, "*shape"]:
    return jnp.clip(_locate(axis, x, clip=True)[0], 0, axis.size - 1).astype(jnp.int32)


def atoms_by_cell(atoms: PointMasses) -> Float[Array, " cells"]:
    (axis,) = atoms.grid.axes
    return (
        jnp.zeros(axis.size, atoms.masses.dtype).at[_cell(axis, atoms.locations)].add(atoms.masses)
    )


def _batched(function: Callable[[Distribution, Any], Array]) -> Callable[..., Array]:
    def one(d: Distribution, code: Int[Array, ""], x: Any) -> Array:
        return jnp.where(is_usable(code), function(d, x), jnp.nan)

    def query(d: Distribution, code: Int[Array, "*batch"], x: Any) -> Array:
        return map_batch(one, code.ndim)(d, code, x)

    query.__name__ = query.__qualname__ = function.__name__
    return kernel(constant=2)(query)


def held(axis: Axis, x: Array) -> tuple[Array, Bool[Array, "*shape"]]:
    """x, wrapped, and whether it is in the box. Outside, the lower bound."""
    finite = jnp.isfinite(x)
    x = axis.wrap(jnp.where(finite, x, axis.low))
    inside = finite & (axis.wraps | (x >= axis.low) & (x <= axis.high))
    return jnp.where(inside, x, axis.low), inside


def _locate(axis: Axis, x: Array, clip: bool = False) -> tuple[Array, Bool[Array, "*shape"]]:
    """The position in cells, and whether it is in the box. Outside, that of the nearer end."""
    finite = jnp.isfinite(x)
    x = jnp.where(finite, x, axis.low) if clip else axis.wrap(jnp.where(finite, x, axis.low))
    inside = finite & (axis.wraps | (x >= axis.low) & (x <= axis.high))
    u = axis.to_cells(jnp.where(inside, x, jnp.where(x > axis.high, axis.high, axis.low)))
    return jnp.where(u < 0, 0, jnp.where(u > axis.size, axis.size, u)), inside


@_batched
def logpdf(d: Distribution, points: Float[Array, "*shape dim"]) -> Float[Array, "*shape"]:
    """Continued past an outline, which `beyond_outline` then tells."""
    axes = d.grid.axes
    if not d.blended:
        u, inside = zip(*(_locate(axis, points[..., a]) for a, axis in enumerate(axes)))
        value = d.curve.log_density(list(u)) - sum(a.log_width(one) for a, one in zip(axes, u))
    else:
        x, inside = zip(*(held(axis, points[..., a]) for a, axis in enumerate(axes)))
        value = d.blend.log_density(x)
    inside = functools.reduce(jnp.logical_and, inside)
    if d.atoms is not None:
        (wide,), rest = d.shown.axes, d.atoms.rest
        place, covered = _locate(wide, points[..., 0])
        cell = jnp.clip(place, 0, wide.size - 1).astype(jnp.int32)
        mass = atoms_by_cell(d.atoms)[cell] * covered
        edges = wide.from_cells(jnp.stack([cell, cell + 1]).astype(place.dtype))
        spike = jnp.log(jnp.where(mass > 0, mass, 1)) - jnp.log(edges[1] - edges[0])
        inside &= rest > 0
        value = value + jnp.log(jnp.where(rest > 0, rest, 1))
        value = jnp.where(mass > 0, jnp.where(inside, jnp.logaddexp(value, spike), spike), value)
        inside |= mass > 0
    outside = jnp.where(jnp.any(jnp.isnan(points), axis=-1), jnp.nan, -jnp.inf)
    return jnp.where(inside, value, outside)


@_batched
def beyond_outline(d: Distribution, points: Float[Array, "*shape dim"]) -> Float[Array, "*shape"]:
    """1 outside it, and 0 inside."""
    assert d.outline is not None
    x = [held(axis, points[..., a])[0] for a, axis in enumerate(d.grid.axes)]
    return jnp.where(is_inside(d.outline, d.grid.axes, x), 0, jnp.ones_like(x[0]))


def _field_cdf(d: Distribution, cumulative: Cumulative, x: Array) -> Array:
    (axis,) = d.grid.axes
    u, inside = _locate(axis, x)
    outside = jnp.where(jnp.isnan(x), jnp.nan, x > axis.low)
    return jnp.where(inside & (x != axis.high), cumulative.cdf(u), outside)


@_batched
def cdf(d: Distribution, points: Float[Array, "*shape 1"]) -> Float[Array, "*shape"]:
    x = points[..., 0]
    value = _field_cdf(d, Cumulative(d.curve), x)
    if d.atoms is None:
        return value
    (wide,) = d.shown.axes
    x = jnp.where(jnp.isfinite(x) & (x != wide.high), wide.wrap(x), x)
    passed = jnp.sum(d.atoms.masses * (x[..., None] >= d.atoms.locations), axis=-1)
    return jnp.where(x >= wide.high, 1, jnp.minimum(d.atoms.rest * value + passed, 1))


@_batched
def sf(d: Distribution, points: Float[Array, "*shape 1"]) -> Float[Array, "*shape"]:
    x, (axis,), (wide,) = points[..., 0], d.grid.axes, d.shown.axes
    u, inside = _locate(axis, x)
    outside = jnp.where(jnp.isnan(x), jnp.nan, x <= axis.low)
    value = jnp.where(inside & (x != axis.high), Cumulative(d.curve).sf(u), outside)
    if d.atoms is None:
        return value
    x = jnp.where(jnp.isfinite(x) & (x != wide.high), wide.wrap(x), x)
    ahead = jnp.sum(d.atoms.masses * (x[..., None] < d.atoms.locations), axis=-1)
    return jnp.where(x >= wide.high, 0, jnp.minimum(d.atoms.rest * value + ahead, 1))


def _ppf(d: Distribution, q: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For levels strictly between 0 and 1."""
    (axis,), cumulative = d.grid.axes, Cumulative(d.curve)

    def of_field(q: Array) -> Array:
        return jnp.clip(axis.from_cells(cumulative.ppf(q)), axis.low, axis.high)

    if d.atoms is None:
        return of_field(q)
    locations, masses, rest, _ = d.atoms
    after = rest * _field_cdf(d, cumulative, locations) + jnp.cumsum(masses)
    reached = (masses > 0) & (q[..., None] > after - masses)
    passed = reached & (q[..., None] > after)
    last = jnp.maximum(jnp.sum(reached, axis=-1) - 1, 0)
    level = (q - jnp.sum(masses * passed, axis=-1)) / jnp.where(rest > 0, rest, 1)
    on_atom = jnp.any(reached & ~passed, axis=-1) | (rest == 0)
    return jnp.where(on_atom, locations[last], of_field(jnp.clip(level, 1e-30, 1)))


@_batched
def ppf(d: Distribution, q: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    (axis,), inside = d.shown.axes, (q > 0) & (q < 1)
    low, high = axis.low, axis.high
    if d.atoms is not None:
        locations, masses, rest, _ = d.atoms
        low = jnp.where(rest > 0, low, locations[0])
        high = jnp.where(rest > 0, high, locations[jnp.sum(masses > 0) - 1])
    ends = jnp.where(q == 0, low, jnp.where(q == 1, high, jnp.nan))
    return jnp.where(inside, _ppf(d, jnp.where(inside, q, 0.5)), ends)


@kernel("n", host=None)
def sample(
    d: Distribution, code: Int[Array, "*batch"], keys: PRNGKeyArray, n: int
) -> Float[Array, "*batch_n_dim"]:
    def one(d: Distribution, key: PRNGKeyArray) -> Array:
        if d.grid.ndim == 1:
            pick, _ = jax.random.split(key)
            return _ppf(d, jax.random.uniform(pick, (n,), d.log_mass.dtype, minval=1e-9))
        if d.blended:
            low, high = (jnp.stack(ends) for ends in zip(*((a.low, a.high) for a in d.grid.axes)))
            return jnp.clip(d.blend.draw(key, n), low, high)
        positions = zip(d.grid.axes, d.curve.draw(key, n))
        return jnp.stack([jnp.clip(a.from_cells(u), a.low, a.high) for a, u in positions], axis=-1)

    return _batched(one)(d, code, keys)
