"""Coordinates in which the pooled rows are roughly standard normal, and cells in those."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .._columns import Glance, Spacing, glance, rank
from .._jax import Scalar, clip, count_below, total
from .._losses import Spline, spline_of
from ..core._binning import accumulate, split

Points = Float[Array, "n dim"]
Mass = Float[Array, " n"]

# By dimension: the cells, and the places at which a band is given, along each axis.
CELLS, _PLACES = {1: 256, 2: 40}, {1: 200, 2: 48}
# A spline is fitted to this many quantiles, whose normal scores are even.
_QUANTILES = 129
# The cells reach this many scores past those of the extreme rows, but no further than float32's.
_MARGIN, _FARTHEST = 0.5, 5.0
# The residual of the second column keeps at least this share of its spread.
_THINNEST = 1e-3


class Scorer(NamedTuple):
    centre: Float[Array, " dim"]
    unit: Float[Array, " dim"]
    knots: Float[Array, "dim 3 knots"]
    shear: Float[Array, "dim dim"]
    reach: Scalar  # of the cells
    stretches: Float[Array, "dim 3 stretches"]  # the `Spacing` of the distances from the centre

    def scores(self, points: Points) -> Points:
        return self.spaced_scores(points - self.centre)

    def spaced_scores(self, distances: Points) -> Points:
        """From the centre."""
        spaced = jax.vmap(lambda own, x: Spacing(*own).at(x))(self.stretches, distances.T)
        standard = spaced / self.unit[:, None]
        values, _ = jax.vmap(Spline.at)(Spline(self.knots), standard)
        return jnp.sum(values.T[:, None] * self.shear, axis=2)

    def middles(self) -> Float[Array, "cells dim"]:
        dim = self.centre.size
        places = (2 * np.indices((CELLS[dim],) * dim).reshape(dim, -1).T + 1) / CELLS[dim] - 1
        return self.reach * places.astype(self.centre.dtype)

    def binned(self, scores: Points, mass: Mass) -> Float[Array, " cells"]:
        size = CELLS[self.centre.size]
        places = (scores / self.reach + 1) * (size / 2) - 0.5
        locate = lambda _, place: split(place, size - 1, False)  # noqa: E731
        return accumulate((size,) * self.centre.size, locate, places, mass).ravel()


def _quantiles(column: Mass, mass: Mass, scores: Array) -> Array:
    """Rows that are repeated give the same as rows that are heavier."""
    order = jnp.argsort(jnp.where(mass > 0, lax.stop_gradient(column), jnp.inf))
    running = jnp.cumsum(lax.stop_gradient(mass)[order])
    rows = count_below(running, lax.stop_gradient(ndtr(scores)) * running[-1])
    return column[order[jnp.minimum(rows, jnp.sum(mass > 0) - 1)]]


def _glance(column: Mass, mass: Mass, repeats: Mass) -> Glance:
    return glance(rank(column, mass > 0, mass, repeats))


def fit_scorer(
    points: Points, mass: Mass, repeats: Mass, size: Scalar
) -> tuple[Scorer, Float[Array, "dim places"]]:
    """Also places along each axis that span the rows, and are dense where those are."""
    dim, shares = points.shape[1], mass / total(mass)
    extreme = jnp.minimum(-ndtri(0.5 / size), _FARTHEST)
    levels = extreme * np.linspace(-1, 1, _QUANTILES, dtype=points.dtype)
    values = jax.vmap(_quantiles, (1, None, None))(points, mass, levels)
    centre, unit, spacing, body, _ = jax.vmap(_glance, (1, None, None))(points, mass, repeats)
    # A few strays have no part in the map, and fall in the outermost cells.
    quantiles = clip(values - centre[:, None], body[:, :1], body[:, 1:])
    standard = jax.vmap(Spacing.at)(spacing, quantiles) / unit[:, None]
    knots = jax.vmap(spline_of, (0, None))(standard, levels).knots
    reach, eye = extreme + _MARGIN, jnp.eye(dim, dtype=points.dtype)
    scorer = Scorer(centre, unit, knots, eye, reach, jnp.stack(spacing, axis=1))
    if dim == 2:
        u, v = clip(scorer.scores(points), -reach, reach).T
        slope = total(shares * u * v) / total(shares * u * u)
        spread = jnp.sqrt(total(shares * (v - slope * u) ** 2) + _THINNEST**2)
        scorer = scorer._replace(shear=jnp.array([[1, 0], [-slope / spread, 1 / spread]]))

    ends = jnp.concatenate([standard[:, :1], knots[:, 0, 1:-1], standard[:, -1:]], axis=1)
    between = np.linspace(0, ends.shape[1] - 1, _PLACES[dim], dtype=points.dtype)
    spread_out = functools.partial(
        jnp.interp, between, np.arange(ends.shape[1], dtype=points.dtype)
    )
    # Knots that tie are moved apart, and may pass the last row.
    ends = clip(lax.cummax(ends, 1), None, standard[:, -1:])
    places = unit[:, None] * jax.vmap(spread_out)(ends)
    places = jax.vmap(Spacing.back)(spacing, places)
    # The map is so steep at a point mass that only its exact value has its score.
    pointed, places = jax.vmap(Spacing.room_at)(spacing, places) > 0, centre[:, None] + places
    nearest = jnp.argmin(jnp.abs(places[..., None] - values[:, None]), axis=-1)
    return scorer, jnp.where(pointed, jnp.take_along_axis(values, nearest, axis=1), places)
