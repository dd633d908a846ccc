"""Fit a shear to the rows, in one of the ways that a frame can straighten them."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, clip, pick, product, triangular
from .axis_map import AxisMap
from .box import margin_share
from .curves import BEYOND, fit_curves
from .grid import Axis
from .rows import FINEST, Rows, in_base, scatter
from .shear import STRAIGHT, Bends, Shear, inner_of

# An axis is sheared only if its residual is wider than this many boxes, below which float32 leaves
# only noise, and unless rounding is coarser than the new cells for this share of the samples.
_NOISE, _COMBED = 2e-5, 0.3
# A curve follows its input for this many of that one's widths.
_FURTHEST = 10.0
# It has so many cosines, and is fitted in so many turns.
_WAVES, _TURNS = 16, 8
# Residuals that reach this many widths get cells that are even in an asinh, of so many widths.
_HEAVY, _BEND = 7.0, 2.5


class Way(NamedTuple):
    """One way to straighten the rows."""

    sheared: Bool[Array, ""]
    warped: Bool[Array, ""]
    first: Int[Array, ""]
    curved: Bool[Array, ""]
    price: Scalar  # in nats
    direction: Float[Array, " open"]  # whitened, if the first axis leans along one; else zeros


def _ends(values: Float[Array, "dim n"]) -> Float[Array, "2 dim"]:
    places = jnp.argmax(jnp.stack([-values, values], axis=1), axis=2)
    return jnp.take_along_axis(values, places, axis=1, mode="clip").T


def _inner(residuals: Float[Array, "dim n"], widths: Float[Array, "dim 1"], size: Scalar) -> Array:
    """Cells around residuals that are in these units, with the margins of an automatic box."""
    ends = clip(_ends(residuals), -1e8, 1e8)
    scale = jnp.where(jnp.max(jnp.abs(ends), axis=0) > _HEAVY, _BEND, STRAIGHT)
    centre, scale, start, length = inner_of(ends[0] - 0.1, ends[1] + 0.1, 0 * scale, scale).T
    margin = clip(margin_share(size) * length, None, 1)
    return jnp.stack([centre, scale * widths[:, 0], start - margin, length + 2 * margin], axis=1)


@jax.jit
def scatter_of(rows: Rows, axes: tuple[Axis, ...], warped: Array) -> tuple[Rows, Array, Array]:
    """The rows in base coordinates, and their centre and scatter's root along the open axes."""
    data = in_base(rows, [AxisMap(axis, warped).at_x(x) for axis, x in zip(axes, rows.points)])
    opened = np.array([not axis.periodic for axis in axes])
    return data, *scatter(data._replace(points=data.points[opened]))


def fit_shear(rows: Rows, axes: tuple[Axis, ...], size: Scalar, way: Way) -> tuple[Shear, Array]:
    """Also whether it can serve. Until the end, the axes are in the order that the way has them."""
    dim, dtype = len(axes), size.dtype
    data, middle, root = scatter_of(rows, axes, way.warped)
    leans, lean = jnp.any(way.direction != 0), product(way.direction, triangular.inverse(root))
    lean /= jnp.where(leans, lean[0], 1)
    opened = np.array([not axis.periodic for axis in axes])
    order, places = (
        lax.rem(jnp.arange(dim, dtype=jnp.int32) + x, np.int32(dim))
        for x in (way.first, dim - way.first)
    )
    if not opened.all():
        spare = jnp.asarray(np.eye(dim)[:, opened], dtype)
        middle, lean = (jnp.sum(spare * x, axis=1) for x in (middle, lean))
        root = product(product(spare, root), spare.T) + np.diag(~opened)
    v, blur, root, opened = pick((data.points - middle[:, None], data.blur, root, opened), order)

    later = np.arange(dim) > 0
    lean = pick(lean, order) * (~later[:, None] & later)
    v, root = (x + product(lean, x) for x in (v, root))
    root = triangular.of_rows(root)
    widths, spreads = jnp.diagonal(root)[:, None], jnp.sqrt(jnp.sum(root * root, axis=1))
    slopes = np.tri(dim, k=-1, dtype=dtype) * -widths * triangular.inverse(root)
    residuals = (v + product(-slopes, v)) / widths

    low, high = clip(_ends(v), -_FURTHEST * spreads, _FURTHEST * spreads)
    span = high - low + FINEST
    inputs = ((v - low[:, None]) / span[:, None])[:-1]
    used = np.tri(dim - 1, dtype=bool) & way.curved & opened[:-1] & opened[1:, None]
    each = used, residuals[1:], (blur / widths)[1:]
    fit = functools.partial(fit_curves, inputs, mass=rows.mass, waves=_WAVES, turns=_TURNS)
    curves = jax.vmap(fit)(*each)
    place, log_scale = jnp.unstack(jnp.pad(curves.fitted, ((1, 0), (0, 0), (0, 0))), axis=1)
    inner = _inner((residuals - place) * jnp.exp(-log_scale), widths, size)

    cells = inner[:, 1:2] * inner[:, 3:] / np.array([max(axis.size for axis in axes)], dtype)
    coarse = math.sqrt(12) * (blur - FINEST) > cells * jnp.exp(log_scale)
    fine = jnp.sum(rows.mass * coarse, axis=1) < _COMBED * jnp.sum(rows.mass)
    sheared = way.sheared & fine & opened & (widths[:, 0] > _NOISE) & (later | leans)
    usable = ~way.sheared | jnp.any(sheared & later) & (sheared[0] | ~leans)

    units = jnp.hstack([widths, jnp.ones_like(widths)])
    tables = jnp.pad(curves.tables, ((1, 0), (0, 1), (0, 0), (0, 0))) * units[:, None, None]
    reach = jnp.stack([low - BEYOND * span, (1 + 2 * BEYOND) * span], axis=1)
    square = slopes * sheared[:, None], lean, tables * sheared[:, None, None, None]
    slopes, lean, tables = pick(pick(square, places), places, 1)
    freedom = jnp.sum(curves.freedom * sheared[1:])
    sheared, inner, reach = pick((sheared, inner, reach), places)
    bends = Bends(way.first, lean, reach, tables, freedom)
    return Shear(sheared, slopes, middle, inner, bends), usable
