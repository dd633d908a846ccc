"""The density behind a loss: a normalising map, and fields for what that leaves.

    ln q(x) = ln(the map's density) + Σ over axes f_a(u_a) + f(u),        u = the map of x.

Each f_a is the core's field about a normal base, on fine cells. f is the dependence that is left,
about their product and in few modes. The evidence chooses the smoothness of each. Beyond the box
the fields are level, so that the tails are the map's, and no row is ever dropped.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, take, total
from ..core._solvers import contract
from ..core._theory import Counts, banded_problem, cosine_problem
from .normalising import Mapped, Normaliser, normalise
from .rows import Column, Columns, Kept, Rows
from .smoothing import ALPHA, Smoothed, smooth

# The box, in normal scores. It holds all but 3 in 10,000 along each axis.
_EDGE = 3.6
_FINE_CELLS = 96
# By dimension: the cells and the cosines along each axis. A step then costs a few times a KDE's.
_JOINT = {2: (48, 12), 3: (24, 7)}
# What a spline is worth in free parameters, as measured on normal samples.
_SPLINE_PARAMETERS = 7.0


class Density(NamedTuple):
    normaliser: Normaliser
    margins: Float[Array, "dim cells"]
    dependence: Float[Array, "*grid"] | None

    def at_mapped(self, mapped: Mapped) -> Column:
        fields = jnp.sum(jax.vmap(_interpolate)(self.margins, mapped.scores[:, None]), axis=0)
        if self.dependence is not None:
            fields += _interpolate(self.dependence, mapped.scores)
        return mapped.log_density + fields - self.normaliser.log_unit

    def log_density(self, columns: Columns, kept: Kept) -> Column:
        return self.at_mapped(self.normaliser.apply(columns, kept))


@functools.partial(jax.jit, static_argnums=1)
def _corners(scores: Columns, size: int) -> tuple[Array, Float[Array, "corners n"]]:
    """The flat places of the cells around each row, and its shares in them."""
    position = jnp.clip((scores / _EDGE + 1) * (size / 2) - 0.5, 0, size - 1)
    lower = jnp.minimum(position.astype(jnp.int32), size - 2)
    above = np.indices((2,) * len(scores), np.int32).reshape(len(scores), -1, 1)
    places = sum((lower[a] + up) * size**a for a, up in zip(range(len(scores))[::-1], above))
    shares = (jnp.where(up, part, 1 - part) for part, up in zip((position - lower)[::-1], above))
    return jnp.asarray(places), functools.reduce(jnp.multiply, shares)


def _interpolate(field: Float[Array, "*grid"], scores: Columns) -> Column:
    places, shares = _corners(scores, len(field))
    found = field.T.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.sum(found * shares, axis=0)


def _count(scores: Columns, mass: Column, size: int) -> Float[Array, "*grid"]:
    places, shares = _corners(scores, size)
    counts = jnp.zeros(size ** len(scores), scores.dtype).at[places]
    counts = counts.add(shares * mass, mode="promise_in_bounds", wrap_negative_indices=False)
    return counts.reshape((size,) * len(scores)).T


def _centres(size: int) -> np.ndarray:
    return _EDGE * (np.arange(1, 2 * size, 2) / size - 1)


def _binning(points: np.ndarray, size: int) -> np.ndarray:
    """The share of each point in each cell."""
    return np.stack([np.interp(points, _centres(size), one) for one in np.eye(size)], axis=1)


@functools.cache
def _log_normal_masses() -> np.ndarray:
    points = np.linspace(-8, 8, 16_001)
    masses = np.exp(-(points**2) / 2) @ _binning(points, _FINE_CELLS)
    return np.log(masses / np.sum(masses))


def _fit_margin(counts: Float[Array, " cells"]) -> Smoothed:
    base = _log_normal_masses().astype(counts.dtype)
    likelihood = Counts(counts, log_base=jnp.asarray(base + math.log(_FINE_CELLS)))
    return smooth(banded_problem(likelihood, "auto", ALPHA, ALPHA, ALPHA))


def _fit_dependence(scores: Columns, mass: Column, margins: Float[Array, "dim cells"]) -> Smoothed:
    dim, (size, waves) = len(scores), _JOINT[len(scores)]
    counts = _count(scores, mass, size)
    fine = jnp.exp(margins + _log_normal_masses().astype(margins.dtype)).T

    def log_product(onto_cells: np.ndarray) -> Array:
        logs = jnp.log(contract(fine, onto_cells) + 1e-12)
        return functools.reduce(jnp.add, jnp.meshgrid(*logs, indexing="ij", sparse=True))

    base = log_product(_binning(_centres(_FINE_CELLS), size))
    likelihood = Counts(counts, log_base=base + dim * math.log(size))
    field, freedom, converged = smooth(cosine_problem(likelihood, waves, ALPHA))
    unblurred = log_product(np.repeat(np.eye(size), _FINE_CELLS // size, axis=0))
    field -= jnp.log(total(jnp.exp(field + unblurred)))
    # Interpolation adds a twelfth of the second difference, on average.
    difference = np.diff(np.eye(size), axis=0)
    sharpen = np.eye(size) + difference.T @ difference / 12
    return Smoothed(functools.reduce(contract, [sharpen] * dim, field), freedom, converged)


class Fit(NamedTuple):
    """A density, and what it says of its own rows."""

    density: Density
    log_density: Column
    optimism: Scalar  # by how much that flatters the rows, on average, in nats for each
    converged: Bool[Array, ""]
    apart: Scalar  # the sum of the entropies of the columns that were asked for


def fit_density(rows: Rows, apart: Sequence[int] = ()) -> Fit:
    """The columns that are wanted `apart` too share their splines and one compiled solver."""
    (normaliser, mapped, alone), dim = normalise(rows), len(rows.columns)
    mass, size, wanted = rows.kept / rows.copies, rows.size, np.array(apart, int)
    alone = take(alone, wanted)
    scores = jnp.concatenate([mapped.scores, alone.scores])
    counts = jax.vmap(lambda one: _count(one[None], mass, _FINE_CELLS))(scores)
    fields, each, converged = lax.map(_fit_margin, counts)
    each += _SPLINE_PARAMETERS

    freedom, converged, dependence = jnp.sum(each[:dim]), jnp.all(converged), None
    if dim > 1:
        dependence, further, solved = _fit_dependence(mapped.scores, mass, fields[:dim])
        freedom, converged = freedom + further + dim * (dim - 1) / 2, converged & solved
    density = Density(normaliser, fields[:dim], dependence)
    gained = total(alone.log_density * mass) + total(counts[dim:] * fields[dim:])
    entropies = jnp.sum(each[dim:] / 2 / size + jnp.log(normaliser.unit[wanted, 0])) - gained / size
    return Fit(density, density.at_mapped(mapped), freedom / 2 / size, converged, entropies)
