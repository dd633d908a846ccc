"""The density behind a loss: a normalising map, and fields for what that leaves.

    ln q(x) = ln(the map's density) + Σ over axes f_a(u_a) + f(u),        u = the map of x.

Each f_a is a field about a normal base, on fine cells. f is the dependence that is left, about
their product. All are in modes, as a fit's is, and take a fixed number of turns, so nothing jumps.
Beyond the box they are level, so that the tails are the map's, and no row is ever dropped.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, clip, product, rounded_once, take, total
from ..core._modal import Search, fit_modes, levelled, parameters
from ..core._solvers import along_axes, basis_for
from ..core._theory import Counts
from .dependence import straighten, straightened
from .normalising import Normaliser, log_normal, normalise
from .rows import Column, Columns, Kept, Rows

# The box, in normal scores. It holds all but 3 in 10,000 along each axis.
_EDGE = 3.6
# By dimension: the cells along each axis, the modes, and the turns.
_SIZES = {1: (192, 50, 4), 2: (48, 100, 3), 3: (24, 150, 3)}
_FINE_CELLS = _SIZES[1][0]
# The waves' pace is this power of the normal density.
_POWER = {1: 0.4, 2: 0.2, 3: 0.2}
# By dimension, the prior at the start: rough enough to see what the map has left.
_FIRST = {1: (13, -4, 0, 3, 1.2), 2: (6, 0, 2, 3, 3), 3: (5, 0, 2, 3, 3)}
# With so few turns, each may change ln of a precision by this much.
_LONGEST = 4.0
# By dimension, the width of the prior on α. Steep steps in a margin's make a noisy gradient.
_ALPHA_WIDTH = {1: 0.5, 2: 1.5, 3: 1.5}
# What a spline is worth in free parameters, as measured on normal samples.
_SPLINE_PARAMETERS = 7.0
# The same for each parameter of the curves, which resist outliers and so gain less by chance.
_CURVE_SHARE = 0.85


class Density(NamedTuple):
    normaliser: Normaliser
    curves: Float[Array, "dim inputs knots 2"] | None
    margins: Float[Array, "dim cells"]
    dependence: Float[Array, "*grid"] | None

    def at_scores(self, scores: Columns, log_slope: Column) -> Column:
        each = jax.vmap(_interpolate)(self.margins, scores[:, None]) + log_normal(scores)
        fields = jnp.sum(each, axis=0)
        if self.dependence is not None:
            fields += _interpolate(self.dependence, scores)
        return log_slope + fields - self.normaliser.log_unit

    def log_density(self, columns: Columns, kept: Kept) -> Column:
        mapped = self.normaliser.apply(columns, kept)
        if self.curves is None:
            return self.at_scores(mapped.scores, mapped.log_slope)
        scores, log_slope = straightened(mapped.scores, self.curves)
        return self.at_scores(scores, mapped.log_slope + log_slope)


@functools.partial(jax.jit, static_argnums=1)
def _corners(scores: Columns, size: int) -> tuple[Array, Float[Array, "corners n"]]:
    """The flat places of the cells around each row, and its shares in them."""
    position = rounded_once(clip((scores / _EDGE + 1) * (size / 2) - 0.5, 0, size - 1))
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
def _normal_masses(size: int) -> np.ndarray:
    points = np.linspace(-8, 8, 16_001)
    masses = np.exp(-(points**2) / 2) @ _binning(points, size)
    return masses / np.sum(masses)


def _fit_field(counts: Float[Array, "*grid"], log_masses: Array) -> tuple[Array, Scalar]:
    """ln of the density over that with these masses, and its effective number of parameters."""
    dim, (size, modes, turns) = counts.ndim, _SIZES[counts.ndim]
    normal = functools.reduce(np.multiply.outer, [_normal_masses(size)] * dim).astype(counts.dtype)
    with jax.ensure_compile_time_eval():
        basis = basis_for(jnp.asarray(normal), (False,) * dim, modes, _POWER[dim])
    likelihood = Counts(counts, log_base=log_masses + dim * math.log(size))
    first = parameters(dim, counts.dtype, _FIRST[dim])
    search = Search(parameters(dim, counts.dtype), turns, _LONGEST, first, _ALPHA_WIDTH[dim])
    field = fit_modes(likelihood, basis, search, None)
    return -levelled(likelihood, field.values), field.freedom


def _fit_dependence(scores: Columns, mass: Column, margins: Array) -> tuple[Array, Scalar]:
    dim, size = len(scores), _SIZES[len(scores)][0]
    fine = jnp.exp(margins) * _normal_masses(_FINE_CELLS).astype(margins.dtype)

    def log_product(onto_cells: np.ndarray) -> Array:
        logs = jnp.log(product(fine, onto_cells.astype(fine.dtype)) + 1e-12)
        return functools.reduce(jnp.add, jnp.meshgrid(*logs, indexing="ij", sparse=True))

    base = log_product(_binning(_centres(_FINE_CELLS), size))
    field, freedom = _fit_field(_count(scores, mass, size), base)
    unblurred = log_product(np.repeat(np.eye(size), _FINE_CELLS // size, axis=0))
    field -= jnp.log(total(jnp.exp(field + unblurred)))
    # Interpolation adds a twelfth of the second difference, on average.
    difference = np.diff(np.eye(size, dtype=field.dtype), axis=0)
    sharpen = np.eye(size, dtype=field.dtype) + difference.T @ difference / 12
    return along_axes([sharpen] * dim, field), freedom


class Fit(NamedTuple):
    """A density, and what it says of its own rows."""

    density: Density
    log_density: Column
    optimism: Scalar  # by how much that overrates the rows, on average, in nats for each
    apart: Scalar  # the sum of the entropies of the columns that were asked for


def fit_density(rows: Rows, apart: Sequence[int] = (), labels: bool = False) -> Fit:
    """The columns that are wanted `apart` too share their splines and one compiled solver.

    If a column may hold `labels`, the density holds only for these rows.
    """
    dim, mass, size, wanted = len(rows.columns), rows.mass, rows.size, np.array(apart, int)
    normaliser, mapped, alone, freedom = normalise(rows, labels)
    scores, log_slope, curves, dependence = mapped.scores, mapped.log_slope, None, None
    if dim > 1:
        scores, further, found = straighten(scores, mass)
        log_slope, curves = log_slope + further, found.tables
        freedom += _CURVE_SHARE * jnp.sum(found.freedom)

    alone = take(alone, wanted)
    every = jnp.concatenate([scores, alone.scores])
    counts = jax.vmap(lambda one: _count(one[None], mass, _FINE_CELLS))(every)
    base = np.log(_normal_masses(_FINE_CELLS)).astype(counts.dtype)
    fields, each = lax.map(lambda one: _fit_field(one, jnp.asarray(base)), counts)
    each += _SPLINE_PARAMETERS
    freedom += jnp.sum(each[:dim])
    if dim > 1:
        dependence, further = _fit_dependence(scores, mass, fields[:dim])
        freedom += further

    density = Density(normaliser, curves, fields[:dim], dependence)
    gained = total(alone.log_density * mass) + total(counts[dim:] * fields[dim:])
    entropies = jnp.sum(each[dim:] / 2 / size + jnp.log(normaliser.unit[wanted, 0])) - gained / size
    return Fit(density, density.at_scores(scores, log_slope), freedom / 2 / size, entropies)
