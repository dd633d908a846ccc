"""The check of a fit against its own data, and against the grid."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._counting import Grid, Marks
from .._tree import Scalar, take
from .masses import neighbours

# The grid is the limit when more than `_SHARP_MASS` lies where ln Q bends by more than `_SHARP`
# per cell, as a Gaussian narrower than 0.9 cells does.
_SHARP, _SHARP_MASS = 1.25, 0.05
# The cdf is checked at some places only, so they are held to this much of the tolerance.
_STRICTNESS = 0.93
# A stretch of cells is wrong if its count and its mass differ by this many standard deviations,
# by this factor, and by this share of the whole.
_DEVIATIONS, _FACTOR, _SHARE = 5.5, 1.5, 0.01
_STRETCHES = (3, 9, 27)

Values = Float[Array, "*grid"]


class Misfit(NamedTuple):
    """Where a fit is furthest from its data."""

    size: Scalar  # above 1 is too far
    axis: Scalar
    start: Scalar  # in cells
    end: Scalar


def is_grid_limited(log_mass: Values, grid: Grid) -> Bool[Array, ""]:
    sharp = jnp.zeros(log_mass.shape, bool)
    for axis, periodic in enumerate(grid.periodic):
        before, after = neighbours(log_mass, axis, periodic)
        sharp |= 2 * log_mass - before - after > _SHARP
    return jnp.sum(jnp.where(sharp, jnp.exp(log_mass), 0)) > _SHARP_MASS


def _cdf(mass: Float[Array, " cells"], places: Float[Array, " marks"]) -> Float[Array, " marks"]:
    """With each cell tilted towards its fuller neighbour."""
    cell = jnp.clip(places, 0, mass.size - 1).astype(jnp.int32)
    part, before, after = places - cell, *neighbours(mass, 0, False)
    tilt = jnp.clip((after - before) / 4, -mass, mass)[cell]
    return jnp.cumsum(mass)[cell] - (1 - part) * (mass[cell] + part * tilt)


def _worst_stretch(mass: Values, counts: Values) -> tuple[Scalar, Array, Array]:
    """The size of the worst misfit over cubes of cells, its middle cell, and its width."""
    total, found = jnp.sum(counts), []
    both: Any = jnp.stack([mass * total, counts])
    for width in _STRETCHES:
        # Each cube is three of the last along every axis.
        for axis in range(1, both.ndim):
            pads = [(width // 3 * (a == axis),) * 2 for a in range(both.ndim)]
            padded, size = jnp.pad(both, pads), both.shape[axis]
            both = sum(
                lax.slice_in_dim(padded, i, i + size, axis=axis)
                for i in (0, width // 3, 2 * width // 3)
            )
        less, more = jnp.min(both, axis=0), jnp.max(both, axis=0)
        deviations = 2 * (jnp.sqrt(more + 0.375) - jnp.sqrt(less + 0.375))
        counted = (more > _FACTOR * less) & (more - less > _SHARE * total)
        found.append(jnp.where(counted, deviations / _DEVIATIONS, 0))
    sizes = jnp.stack(found)
    which, first, *_ = jnp.unravel_index(jnp.argmax(sizes), sizes.shape)
    return jnp.max(sizes), first, jnp.array(_STRETCHES)[which]


def misfit(log_mass: Values, counts: Values, marks: Marks) -> Misfit:
    """Compare cumulative mass with cumulative counts and samples, and each clump with its mass."""
    mass, counts, marks = lax.stop_gradient((jnp.exp(log_mass), counts, marks))
    total, found = jnp.sum(counts), []
    for a, size in enumerate(counts.shape):
        others = tuple(b for b in range(counts.ndim) if b != a)
        marginal, seen = jnp.sum(mass, others), jnp.sum(counts, others) / total
        at_edges = jnp.cumsum(marginal - seen) / jnp.maximum(0.03, 2 / jnp.sqrt(total))
        at_marks = (_cdf(marginal, marks.places[a]) - marks.levels[a]) / marks.tolerance[a]
        errors = jnp.abs(jnp.concatenate([at_edges, at_marks])) / _STRICTNESS
        place = jnp.concatenate([jnp.arange(size) + 1, marks.places[a]])[jnp.argmax(errors)]
        found.append(Misfit(jnp.max(errors), a + 0 * place, place, place))
    worst, middle, width = _worst_stretch(mass, counts)
    start, end = (jnp.clip(middle + 0.5 + side * width / 2, 0, len(counts)) for side in (-1, 1))
    found.append(Misfit(worst, 0 * worst, start, end))
    each = Misfit(*map(jnp.stack, zip(*found)))
    return take(each, jnp.argmax(each.size))
