"""A fit as a distribution in data units. Positions are measured from the grid's origin.

Each query takes any number of batch axes on all of its arguments, and gives NaN for a failed fit
without putting NaN in any gradient.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._columns import Axis, Frame, Grid, Outline, PointMasses, aligned, density_of, line_axis
from .._jax import map_batch
from .._models.clusters import Clusters
from .._observed import is_inside
from .._runtime import by_members, compiled
from .._status import is_usable
from .components import (
    NOWHERE,
    Aligned,
    Blend,
    ClusterDensity,
    Curve,
    Framed,
    Inset,
    Part,
    Spikes,
    Strokes,
    held,
    onto,
)
from .tails import Ends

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
    ends: Ends | None = None  # for the answers that have tails

    @property
    def shown(self) -> Grid:
        """The grid that users see."""
        return self.grid if self.atoms is None else self.atoms.grid

    @property
    def on_cells(self) -> bool:
        """Whether the field's cells are the grid's, and hold all that there is to know of it."""
        return self.frame is None and self.outline is None

    @property
    def framed(self) -> Framed:
        frame = self.frame or aligned(self.grid.axes)
        return Framed(frame, self.log_mass, self.outline, self.drawn is not None)

    @property
    def curve(self) -> Curve:
        return Curve(self.log_mass, self.grid.periodic)

    @property
    def blend(self) -> Blend:
        """The whole, with the field as its first part. Only this asks what kinds there are."""
        atoms, axes, drawn = self.atoms, self.grid.axes, self.drawn is not None
        if atoms is not None and self.grid.ndim == 1:
            field = Aligned(axes, self.log_mass, *atoms.grid.axes)
            return Blend(Part(field, atoms.rest), *discrete_parts(atoms, axes))
        parts = [Part(Aligned(axes, self.log_mass) if self.on_cells else self.framed)]
        if (clusters := self.clusters) is not None:
            bells = Part(ClusterDensity(clusters.within(axes)), clusters.share)
            parts = [parts[0]._replace(share=1 - clusters.share), bells]
        if atoms is not None:
            wider = atoms.grid.axes
            parts = [Part(Inset(p.component, axes, wider), p.scaled(atoms.rest)) for p in parts]
            parts += discrete_parts(atoms, axes)
        return Blend(*parts, drawn=drawn)

    def allows(self, x: Sequence[Array], edges: bool = True) -> Any:
        """Whether points lie inside the outline, if there is one. Its last pixels run on."""
        return self.outline is None or is_inside(self.outline, self.grid.axes, x, edges)

    def weighted(self) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """Points and masses over which a sum is an expectation."""
        parts = [jnp.stack(jnp.broadcast_arrays(*x, mass)) for x, mass, *_ in self.blend.nodes()]
        table = jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        return table[:-1], table[-1]

    def on_grid(self) -> Float[Array, "*grid"]:
        """The log mass of each cell of that grid, with every point mass in its own."""
        if self.on_cells and self.atoms is None:
            return self.log_mass
        whole = jnp.log(self.blend.cells() + NOTHING)
        if self.atoms is None or not self.on_cells:
            return whole
        return jnp.where(jnp.any(self.atoms.masses > 0), whole, self.log_mass)

    def beside_lines(self, smooth: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
        """The same masses in a plane, from those that all but its lines have on their own cells."""
        assert self.atoms is not None
        for a, both in enumerate(zip(self.grid.axes, self.shown.axes)):
            smooth = onto(smooth, a, *both)
        return self.atoms.rest * smooth + Blend(*discrete_parts(self.atoms, self.grid.axes)).cells()

    def density(self) -> Float[Array, "*grid"]:
        return density_of(self.on_grid(), self.shown)


def strokes_of(atoms: PointMasses, axes: tuple[Axis, ...], a: int) -> Strokes:
    """The lines at the point masses of axis `a`. The `axes` are the field's."""
    assert atoms.curves is not None
    masses = atoms.table[-1, :-1] if a else atoms.table[:-1, -1]
    own = line_axis(axes[1 - a])
    return Strokes(a, atoms.grid.axes, own, atoms.locations[a], masses, atoms.curves[a])


def discrete_parts(atoms: PointMasses, axes: tuple[Axis, ...]) -> list[Part]:
    if len(axes) == 1:
        return [Part(Spikes(atoms.grid.axes, [atoms.locations], atoms.masses))]
    masses = atoms.table[:-1, :-1]
    share = jnp.sum(masses)
    crossings = Spikes(atoms.grid.axes, [*atoms.locations], masses / jnp.where(share > 0, share, 1))
    lines = (strokes_of(atoms, axes, a) for a in (0, 1))
    return [*(Part(one, one.share) for one in lines), Part(crossings, share)]


def batched(function: Callable[[Distribution, Any], Array]) -> Callable[..., Array]:
    def one(d: Distribution, code: Int[Array, ""], x: Any) -> Array:
        return jnp.where(is_usable(code), function(d, x), jnp.nan)

    def query(d: Distribution, code: Int[Array, "*batch"], x: Any) -> Array:
        return map_batch(one, code.ndim)(d, code, x)

    query.__name__ = query.__qualname__ = function.__name__
    single, several = compiled(effort="low")(query), compiled()(query)

    def of_some(d: Distribution, code: Int[Array, "*batch"], x: Any) -> Array:
        return (several if code.ndim else single)(d, code, x)

    return lambda d, code, x: by_members(of_some, code.shape, d, code, x)


@batched
def logpdf_in_box(d: Distribution, points: Float[Array, "*shape dim"]) -> Float[Array, "*shape"]:
    """Without tails. It is continued past an outline, which `beyond_outline` then tells."""
    x, inside = zip(*(held(axis, points[..., a]) for a, axis in enumerate(d.shown.axes)))
    value = d.blend.log_density(x)
    outside = jnp.where(jnp.any(jnp.isnan(points), axis=-1), jnp.nan, -jnp.inf)
    return jnp.where(
        functools.reduce(jnp.logical_and, inside, ~(value < NOWHERE / 2)), value, outside
    )


@batched
def beyond_outline(d: Distribution, points: Float[Array, "*shape dim"]) -> Float[Array, "*shape"]:
    """1 outside it, and 0 inside."""
    points = jnp.where(jnp.isfinite(points), points, 0)
    x = [axis.wrap(points[..., a]) for a, axis in enumerate(d.grid.axes)]
    return jnp.where(d.allows(x), 0, jnp.ones_like(x[0]))
