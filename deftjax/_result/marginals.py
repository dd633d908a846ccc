"""The marginal of some axes, laid on cells of its own."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._columns import Axis, Frame, Grid, PointMasses, aligned
from .._models.clusters import Clusters
from .atoms import as_log_mass, swapped_atoms
from .components import Cumulative, Curve
from .distribution import Distribution, strokes_of

# Clusters and lines are finer than the cells, so a marginal in 1D gets this many to each.
# A periodic axis cannot be warped or narrowed to suit them, and gets this many times more again.
_FINER, _AROUND = 8, 8


def finer_around(d: Distribution, keep: tuple[int, ...]) -> int:
    return _AROUND if d.clusters is not None and [d.grid.periodic[a] for a in keep] == [True] else 1


def fine_axis(axis: Axis) -> Axis:
    return dataclasses.replace(axis, size=axis.size * _FINER * _AROUND**axis.periodic)


def _is_swap(d: Distribution, keep: tuple[int, ...]) -> bool:
    """Whether the cells only need to be transposed."""
    return len(keep) == d.grid.ndim and d.frame is None


def cells_for(d: Distribution, keep: tuple[int, ...]) -> tuple[tuple[Axis, ...], Frame | None]:
    axes = tuple(d.grid.axes[a] for a in keep)
    if len(keep) == 2:
        return axes, None if _is_swap(d, keep) else d.framed.pair_frame(*keep)
    return (axes[0] if d.clusters is d.atoms is None else fine_axis(axes[0]),), None


def _clusters(d: Distribution, keep: tuple[int, ...]) -> Clusters | None:
    if d.clusters is None:
        return None
    _, mean, root = d.clusters.within(d.grid.axes).project(keep).gaussians
    return d.clusters._replace(mean=mean, root=root)


def continuous(d: Distribution, a: int, axis: Axis) -> Float[Array, " cells"]:
    """The log masses of all that is no point mass along an axis, on finer cells of its box."""

    def refined(log_mass: Array) -> Array:
        edges = jnp.arange(axis.size + 1, dtype=log_mass.dtype) * (log_mass.size / axis.size)
        return Cumulative(Curve(log_mass, (axis.periodic,))).between(edges)

    mass = refined(d.framed.line(a))
    if (clusters := _clusters(d, (a,))) is not None:
        mass = (1 - clusters.share) * mass + clusters.share * clusters.within((axis,)).cells()
    if d.atoms is not None:
        lines = strokes_of(d.atoms, d.grid.axes, 1 - a)
        mass = d.atoms.rest * mass + lines.share * refined(as_log_mass(jnp.sum(lines.table, 0)))
    return as_log_mass(mass)


def atoms_of(d: Distribution, keep: tuple[int, ...], axes: tuple[Axis, ...]) -> PointMasses | None:
    origin = d.grid.origin[:, np.array(keep)]
    if d.atoms is None or len(keep) == 2:
        return d.atoms and swapped_atoms(d.atoms, origin)
    shown = dataclasses.replace(d.shown.axes[keep[0]], size=axes[0].size)
    return PointMasses(*d.atoms.along(*keep), Grid((shown,), origin))


def lay(
    d: Distribution, keep: tuple[int, ...], axes: tuple[Axis, ...], frame: Frame | None
) -> tuple[Float[Array, "*grid"], Clusters | None, PointMasses | None]:
    """The log masses, and the clusters and point masses that stay beside them."""
    atoms = atoms_of(d, keep, axes)
    if _is_swap(d, keep):
        return d.log_mass.T, None, atoms
    if frame is not None:
        return d.framed.marginal_on(frame, keep), _clusters(d, keep), atoms
    if d.clusters is d.atoms is None:
        return d.framed.marginal_on(aligned(axes), keep), None, None
    return continuous(d, keep[0], axes[0]), None, atoms
