"""The check of a fit against its own data, and against the grid."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._columns import Findings, Grid, SampleCdf
from .._jax import Scalar, rounded_once, take
from .masses import neighbours

# The grid is the limit when more than `_SHARP_MASS` lies where ln Q bends by more than `_SHARP`
# per cell, as a Gaussian narrower than 0.9 cells does. The default on a frame loses little there,
# so its count is `graded`: it grows with the loss, and is full from twice that bend.
_SHARP, _SHARP_MASS = 1.25, 0.05
# The cdf is checked at some places only, so they are held to this much of the tolerance.
_STRICTNESS = 0.93
# A stretch of cells is wrong if its count and its mass differ by this many standard deviations,
# by this factor, and by this share of the whole.
_DEVIATIONS, _FACTOR, _SHARE = 5.5, 1.5, 0.01
_STRETCHES = (3, 9, 27)
# So large a share of the rows may lie past the box of `like`, and a few more.
_MOST_OUTSIDE, _FEW = 0.05, 3

Values = Float[Array, "*grid"]


class Misfit(NamedTuple):
    """How far a fit is from its data at one place, or at each of several."""

    size: Any  # above 1 is too far
    axis: Any
    start: Any  # in cells
    end: Any


def has_left_the_box(findings: Findings) -> Any:
    """Whether the field, and so the moments, miss too many rows. It takes NumPy arrays too."""
    return findings.outside[..., 0].sum() * findings.size > _MOST_OUTSIDE * findings.size + _FEW


def is_grid_limited(
    log_mass: Values, log_seen: Values, grid: Grid, graded: bool = False
) -> Bool[Array, ""]:
    """`log_seen` is for the share of the data that came from each cell."""
    bend = jnp.zeros_like(log_mass)
    for axis, periodic in enumerate(grid.periodic):
        before, after = neighbours(log_mass, axis, periodic)
        bend = jnp.maximum(bend, 2 * log_mass - before - after)
    sharp = jnp.clip(bend / _SHARP - 1, 0, 1) ** 2 if graded else bend > _SHARP
    return jnp.sum(jnp.where(sharp > 0, sharp * jnp.exp(log_seen), 0)) > _SHARP_MASS


def _cdf(
    mass: Float[Array, " cells"], running: Float[Array, " cells"], places: Float[Array, " places"]
) -> Float[Array, " places"]:
    """With each cell tilted towards its fuller neighbour."""
    places = rounded_once(places)
    cell = jnp.clip(places, 0, mass.size - 1).astype(jnp.int32)
    part, before, after = places - cell, *neighbours(mass, 0, False)
    tilt = jnp.clip((after - before) / 4, -mass, mass)[cell]
    return running[cell] - (1 - part) * (mass[cell] + part * tilt)


def _within_cells(fine: Float[Array, " finer"], size: int, places: Array) -> Array:
    """What `_cdf` misses of a part whose masses are known on finer cells."""
    coarse = jnp.sum(fine.reshape(size, -1), axis=1)
    exact = _cdf(fine, jnp.cumsum(fine), places * (fine.size // size))
    return exact - _cdf(coarse, jnp.cumsum(coarse), places)


def _thrice(values: Array, axis: int, stride: int) -> Array:
    """Each value plus those `stride` before and after it."""
    padded = jnp.pad(values, [(stride * (a == axis),) * 2 for a in range(values.ndim)])
    size = values.shape[axis]
    before, after = (lax.slice_in_dim(padded, i, i + size, axis=axis) for i in (0, 2 * stride))
    return before + values + after


def _stretches(mass: Values, counts: Values, total: Scalar) -> Iterator[Misfit]:
    """For cubes of cells of each width, the worst misfit at each place along the first axis."""
    both, size = jnp.stack([mass * total, counts]), len(counts)
    for width in _STRETCHES:
        for axis in range(1, both.ndim):
            both = _thrice(both, axis, width // 3)
        less, more = jnp.minimum(*both), jnp.maximum(*both)
        deviations = 2 * (jnp.sqrt(more + 0.375) - jnp.sqrt(less + 0.375))
        counted = (more > _FACTOR * less) & (more - less > _SHARE * total)
        sizes = jnp.max((counted * deviations).reshape(size, -1), axis=1) / _DEVIATIONS
        start, end = (np.clip(np.arange(0.5, size) + side * width / 2, 0, size) for side in (-1, 1))
        yield Misfit(sizes, 0 * start, start, end)


def misfit(log_mass: Values, counts: Values, cdf: SampleCdf, fine: Any = None) -> Misfit:
    """Compare cumulative mass with cumulative counts and samples, and each clump with its mass.

    `fine` has, for each axis, the marginal of a part that may be sharper than the cells.
    """
    mass, counts, cdf, fine = lax.stop_gradient((jnp.exp(log_mass), counts, cdf, fine))
    total = jnp.sum(counts)
    found = list(_stretches(mass, counts, total))
    for a, size in enumerate(counts.shape):
        others = tuple(b for b in range(counts.ndim) if b != a)
        both = jnp.sum(jnp.stack([mass, counts / total], axis=-1), others)
        fitted, seen = jnp.cumsum(both, axis=0).T
        at_edges = (fitted - seen) / jnp.maximum(0.03, 2 / jnp.sqrt(total))
        at_samples = _cdf(both[:, 0], fitted, cdf.places[a]) - cdf.levels[a]
        if fine is not None:
            at_samples += _within_cells(fine[a], size, cdf.places[a])
        for errors, places in (
            (at_edges, np.arange(1.0, size + 1)),
            (at_samples / cdf.tolerance[a], cdf.places[a]),
        ):
            found.append(Misfit(jnp.abs(errors) / _STRICTNESS, a + 0 * places, places, places))
    each = Misfit(*map(jnp.concatenate, zip(*found)))
    return take(each, jnp.argmax(each.size))
