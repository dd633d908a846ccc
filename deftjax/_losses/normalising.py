"""A map that makes samples roughly standard normal. It chooses nothing, and so it never jumps.

Each column goes through a monotone spline, from its smoothed quantiles to those of a normal.
Several columns are also sheared until they are uncorrelated.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, clip, product, ratio, select, steady_log, take
from .dependence import label_means
from .rows import Column, Columns, Kept, Rows

# A knot is the mean of the samples within this many normal scores. With more knots or less reach
# the map is noisier, and with fewer it leaves more of a hard edge to the field.
_KNOTS, _REACH = 11, 1.2
# Knots are at least this far apart, in standard units, so that they have a finite slope: where ties
# have been spread, and where they have not. The second is also the least share of their size.
_FINEST, _FINEST_TIED = 1e-7, 1e-5
# Beyond its ends a spline is straight for about this many normal scores, and then logarithmic.
_STRAIGHT = 2.0
# Two ways to shear are blended by their log likelihoods per row, over about this many nats.
_BLEND = 0.02
# Where the rows that do not count are sorted to.
_LAST = 1e37


class Spline(NamedTuple):
    """Rational and quadratic between its knots, after Gregory and Delbourgo."""

    knots: Float[Array, "3 knots"]  # place, value and slope

    def at(self, x: Column) -> tuple[Column, Column]:
        """The values and the slopes."""
        piece = jnp.sum(x[:, None] > self.knots[0, 1:-1], axis=1, dtype=jnp.int32)
        pieces = jnp.concatenate([self.knots[:, :-1], self.knots[:, 1:]]).T
        found = pieces.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
        x0, y0, d0, x1, y1, d1 = jnp.unstack(found, axis=1)
        held = jnp.where(x < x0, x0, jnp.where(x > x1, x1, x))
        f, g, s = (ratio(part, x1 - x0) for part in (held - x0, x1 - held, y1 - y0))
        below = s * (f * f + g * g) + (d0 + d1) * f * g
        slope = (d1 * f * f + 2 * s * f * g + d0 * g * g) * ratio(s, below) ** 2
        # asinh written out, which compiles to a third of the code.
        beyond = lax.min(lax.abs(x - held) * slope / _STRAIGHT, jnp.asarray(1e18, x.dtype))
        stretch = lax.sqrt(1 + beyond * beyond)
        tail = _STRAIGHT * lax.sign(x - held) * steady_log(beyond + stretch)
        return y0 + (y1 - y0) * f * ratio(s * f + d0 * g, below) + tail, ratio(slope, stretch)


def _near_knots(scores: Column, lowest: Scalar) -> Float[Array, "knots n"]:
    centres = lowest * np.linspace(1, -1, _KNOTS, dtype=scores.dtype)[:, None]
    return jnp.maximum(1 - ((scores - centres) / _REACH) ** 2, 0) ** 3


def _smoother(kept: Kept, dtype: np.dtype) -> tuple[Float[Array, "knots n"], Array]:
    """The weights of the sorted rows in each knot, and the mean of their normal scores."""
    size, rank = jnp.sum(kept, dtype=dtype), jnp.arange(kept.size, dtype=dtype)
    return _knots_of((2 * jnp.minimum(rank, size - 1) + 1) / size - 1, rank < size, size)


def _knots_of(levels: Column, mass: Column, size: Scalar) -> tuple[Float[Array, "knots n"], Array]:
    """From the rows' levels in the cdf, which run from −1 to 1."""
    levels = clip(jnp.append(1 / size - 1, levels), -1 + 1e-6, 1 - 1e-6)
    scores = math.sqrt(2) * lax.erf_inv(levels)
    weights = _near_knots(scores[1:], scores[0]) * mass
    weights /= product(weights, jnp.ones_like(scores[1:]))[:, None]
    return weights, product(weights, scores[1:])


def _fit_spline(x: Column, rows: Rows) -> Spline:
    x = jnp.where(rows.kept, x, _LAST)
    if rows.weights is None:
        ordered, (weights, values) = lax.sort(x, is_stable=False), _smoother(rows.kept, x.dtype)
    else:
        ordered, mass = lax.sort((x, rows.weights), is_stable=False)
        size = jnp.sum(mass)
        weights, values = _knots_of((2 * jnp.cumsum(mass) - mass) / size - 1, mass, size)
    places = _apart(product(weights, ordered), _FINEST)
    chords = jnp.pad(ratio(jnp.diff(values), jnp.diff(places)), 1, "edge")
    # This is near the chords' logarithmic mean, which is exact for a log-normal of any width.
    slopes = (chords[:-1] + chords[1:] + 4 * jnp.sqrt(chords[:-1]) * jnp.sqrt(chords[1:])) / 6
    return Spline(jnp.stack([places, values, slopes]))


def spline_of(quantiles: Column, scores: Column) -> Spline:
    """From quantiles, in standard units, and the normal scores of their levels."""
    weights = _near_knots(scores, scores[0]) * jnp.exp(-(scores**2) / 2)
    weights /= jnp.sum(weights, axis=1, keepdims=True)
    places, values = _apart(product(weights, quantiles), _FINEST_TIED), product(weights, scores)
    widths = jnp.diff(places)
    widths, chords = (jnp.pad(x, 1, "edge") for x in (widths, ratio(jnp.diff(values), widths)))
    # The slope of the parabola through three knots: beside a gap, it is that of the dense side.
    share = ratio(widths[1:], widths[1:] + widths[:-1])
    return Spline(jnp.stack([places, values, share * chords[:-1] + (1 - share) * chords[1:]]))


def _apart(places: Float[Array, " knots"], least: float) -> Float[Array, " knots"]:
    steps = np.arange(_KNOTS, dtype=places.dtype) - _KNOTS // 2
    return places + steps * (least + _FINEST_TIED * jnp.abs(places))


def _fit_shear(columns: Columns, shares: Column) -> Float[Array, "dim dim"]:
    """The triangular matrix that leaves of each column what the earlier ones do not predict."""
    centred = columns - product(columns, shares)[:, None]
    covariance = product(centred * shares, centred.T)
    shear = jnp.eye(len(columns), dtype=shares.dtype)
    for a in range(len(columns) - 1):
        slopes = (
            (np.arange(len(columns)) > a) * covariance[a] / (covariance[a, a] + _FINEST_TIED**2)
        )
        shear -= slopes[:, None] * shear[a]
        covariance -= slopes[:, None] * covariance[a]
    return shear


def log_normal(scores: Array) -> Array:
    return (scores**2 + math.log(2 * math.pi)) / -2


class Mapped(NamedTuple):
    scores: Float[Array, "*ways dim n"]
    slopes: Float[Array, "*ways dim n"]  # of each score in its own column

    @property
    def log_slope(self) -> Float[Array, "*ways n"]:
        return jnp.sum(steady_log(self.slopes), axis=-2)

    @property
    def log_density(self) -> Float[Array, "*ways n"]:
        """That the rows would have, in standard units, if their scores were standard normal."""
        return self.log_slope + jnp.sum(log_normal(self.scores), axis=-2)


class _Stage(NamedTuple):
    shear: Float[Array, "dim dim"] | None
    splines: Spline

    def apply(self, before: Mapped) -> Mapped:
        scores, slopes = jax.vmap(Spline.at)(self.splines, _sheared(self.shear, before.scores))
        return Mapped(scores, before.slopes * slopes)


def _sheared(shear: Array | None, columns: Columns) -> Columns:
    return columns if shear is None else jnp.sum(shear[..., None] * columns, axis=1)


def _in_turn(
    step: Callable[..., tuple[Mapped, Any]], start: Mapped, each: Any
) -> tuple[Mapped, Any]:
    """Three stages through one compiled `step`: the splines alone, and then two ways to shear.

    The first way shears the result of that, which suits warped margins. The second starts afresh,
    which suits added noise.
    """

    def turn(last: Mapped, inputs: tuple[Array, Any]) -> tuple[Mapped, tuple[Mapped, Any]]:
        mapped, stage = step(select(inputs[0], last, start), inputs[1])
        return mapped, (mapped, stage)

    return lax.scan(jax.checkpoint(turn), start, (np.arange(3) == 1, each))[1]  # pyright: ignore


def _blended(ways: Mapped, share: Scalar) -> Mapped:
    """Both ways to shear are triangular maps, and so is any blend of them."""
    return Mapped._make(share * x[1] + (1 - share) * x[2] for x in ways)


class Normaliser(NamedTuple):
    unit: Float[Array, "dim 1"]
    stages: _Stage  # three, if there are several columns
    share: Scalar | None  # of the first way to shear

    @property
    def log_unit(self) -> Scalar:
        return jnp.sum(jnp.log(self.unit))

    def apply(self, columns: Columns, kept: Kept) -> Mapped:
        start = _standardised(columns, kept, self.unit)
        if self.share is None:
            return self.stages.apply(start)
        ways, _ = _in_turn(lambda x, stage: (stage.apply(x), stage), start, self.stages)
        return _blended(ways, self.share)


def _standardised(columns: Columns, kept: Kept, unit: Array) -> Mapped:
    return Mapped(jnp.where(kept, ratio(columns, unit), 0), jnp.ones_like(columns))


def normalise(rows: Rows, labels: bool) -> tuple[Normaliser, Mapped, Mapped, Scalar]:
    """The map, what it makes of these samples, and what the splines alone make of them.

    Last come its parameters beside the splines'. The means of any `labels` are no part of the map.
    """
    assert rows.unit is not None
    columns, unit, dim = rows.columns, rows.unit[:, None], len(rows.columns)
    shares, start = rows.mass / rows.size, _standardised(columns, rows.kept, unit)

    def step(before: Mapped, way: Array | None) -> tuple[Mapped, tuple[_Stage, Scalar]]:
        count = 0 * shares[0]
        if labels and rows.levels is not None:
            means, count = label_means(before.scores, rows.levels, rows.mass)
            before = before._replace(scores=before.scores - (way == 1) * means)
        shear = None if way is None else _fit_shear(before.scores, shares * (way > 0))
        splines = jax.vmap(lambda x: _fit_spline(x, rows))(_sheared(shear, before.scores))
        return _Stage(shear, splines).apply(before), (_Stage(shear, splines), count)

    if dim == 1:
        mapped, (stage, none) = step(start, None)
        return Normaliser(unit, stage, None), mapped, mapped, none
    ways, (stages, counts) = _in_turn(step, start, np.arange(3))
    _, first, second = product(ways.log_density, shares)
    share = jnp.where(counts[1] > 0, 1, jax.nn.sigmoid((first - second) / _BLEND))
    freedom = counts[1] + dim * (dim - 1) / 2
    return Normaliser(unit, stages, share), _blended(ways, share), take(ways, 0), freedom
