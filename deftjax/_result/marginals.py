"""The marginal of some axes, laid on cells of its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._columns import Axis, Frame, aligned
from .._models.clusters import Clusters
from .components import Cumulative, Curve
from .distribution import Distribution

# Clusters are finer than the cells, so their marginal along one axis gets this many to each.
_FINER = 8


def _is_swap(d: Distribution, keep: tuple[int, ...]) -> bool:
    """Whether the cells only need to be transposed."""
    return len(keep) == d.grid.ndim and d.frame is None


def cells_for(d: Distribution, keep: tuple[int, ...]) -> tuple[tuple[Axis, ...], Frame | None]:
    axes = tuple(d.grid.axes[a] for a in keep)
    if len(keep) == 2:
        return axes, None if _is_swap(d, keep) else d.framed.pair_frame(*keep)
    finer = 1 if d.clusters is None else _FINER
    return (dataclasses.replace(axes[0], size=finer * axes[0].size),), None


def _clusters(d: Distribution, keep: tuple[int, ...]) -> Clusters | None:
    if d.clusters is None:
        return None
    _, mean, root = d.clusters.within(d.grid.axes).project(keep).gaussians
    return d.clusters._replace(mean=mean, root=root)


def lay(
    d: Distribution, keep: tuple[int, ...], axes: tuple[Axis, ...], frame: Frame | None
) -> tuple[Float[Array, "*grid"], Any]:
    """The log masses, and the clusters if they stay beside them."""
    if _is_swap(d, keep):
        return d.log_mass.T, None
    field, clusters = d.framed, _clusters(d, keep)
    if frame is not None:
        return field.marginal_on(frame, keep), clusters
    log_mass = field.marginal_on(aligned(axes), keep)
    if clusters is None:
        return log_mass, None
    edges = jnp.arange(axes[0].size + 1, dtype=log_mass.dtype) / _FINER
    smooth = Cumulative(Curve(log_mass, (axes[0].periodic,))).between(edges)
    mass = (1 - clusters.share) * smooth + clusters.share * clusters.within(axes).cells()
    return jax.nn.log_softmax(jnp.log(mass + 1e-18)), None
