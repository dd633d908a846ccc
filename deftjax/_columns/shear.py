"""Choose a frame: regress each axis on those before it, and see if that shrinks the cells."""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, select, take, triangular
from .._runtime import always, kernel
from .box import choose_warp, enclose
from .frame import Frame, aligned, unit_axis
from .grid import Axis
from .ranks import rank
from .rows import LEAST_SIZE, Rows, in_base, scatter
from .ruler import Ruler

# An axis is sheared if the residual has less than this share of its spread ...
_THIN = 0.8
# ... and more than this many box lengths, below which float32 leaves only noise ...
_NOISE = 2e-5
# ... unless rounding is coarser than the new cells for this share of the samples.
_COMBED = 0.3
# The warped coordinates must shrink the cells by this many nats more than the plain ones.
_PLAINER = 0.1


def _span(residual: Array, kept: Array) -> Float[Array, "2"]:
    ends = (side * jnp.max(jnp.where(kept, side * residual, -jnp.inf)) for side in (-1, 1))
    return jnp.stack(list(ends)) + jnp.array([-_NOISE, _NOISE], residual.dtype)


def _residual_axis(like: Axis, residual: Array, mass: Array, span: Array, size: Scalar) -> Axis:
    tight = dataclasses.replace(unit_axis(like), low=span[0], high=span[1])
    box = jnp.full(2, jnp.inf, span.dtype), 0 * size, size
    if like.warp != "none":
        tight = choose_warp(tight, rank(residual, mass > 0, mass, None), *box, jnp.zeros(2, bool))
    return enclose(tight, *box)


def _regress(rows: Rows, axes: tuple[Axis, ...], warped: Array) -> tuple[Frame, Array, list, Rows]:
    """A frame that has only its slopes yet, and the root of the open axes' scatter.

    Also the rows' places, and the rows in base coordinates.
    """
    places = [Ruler(axis, warped).at_x(x) for axis, x in zip(axes, rows.points)]
    data = in_base(rows, places)
    frame, index = aligned(axes), jnp.array(_opened(axes))
    middle, root = scatter(data._replace(points=data.points[index]))
    slopes = jnp.tril(-jnp.diagonal(root)[:, None] * triangular.inverse(root), -1)
    slopes, middle = (
        frame.slopes.at[index[:, None], index].set(slopes),
        frame.middle.at[index].set(middle),
    )
    return (
        dataclasses.replace(frame, slopes=slopes, middle=middle, warped=warped),
        root,
        places,
        data,
    )


def _opened(axes: tuple[Axis, ...]) -> list[int]:
    return [a for a, axis in enumerate(axes) if not axis.periodic]


def _residuals(frame: Frame, points: Float[Array, "n dim"]) -> Float[Array, "dim n"]:
    base = [Ruler(axis, frame.warped).at_x(x).base for axis, x in zip(frame.outer, points.T)]
    return jnp.stack([v - frame.line(b, base) for b, v in enumerate(base)])


@kernel()
def regressions(rows: Rows, axes: tuple[Axis, ...]) -> list[Frame]:
    return [_regress(rows, axes, jnp.array(warped))[0] for warped in (False, True)]


def outermost(frames: list[Frame], points: Array, kept: Array) -> tuple[Array, Bool[Array, " n"]]:
    """The few points that `choose_frame` needs of these, and which of them are kept."""
    residuals = jnp.concatenate([_residuals(frame, points)[1:] for frame in frames])
    places = jnp.argmax(jnp.where(kept, jnp.concatenate([residuals, -residuals]), -jnp.inf), axis=1)
    return points[places], kept[places]


def _shear(
    rows: Rows, axes: tuple[Axis, ...], size: Scalar, points: Array, kept: Array, warped: Array
) -> tuple[Frame, Scalar]:
    """The frame for one kind of base coordinate, and by how many nats it shrinks the cells."""
    frame, root, places, data = _regress(rows, axes, warped)
    widths, shares = jnp.diagonal(root), rows.mass / jnp.sum(rows.mass)
    every = _residuals(frame, points)
    inner, gains = list(frame.inner), [0 * size] * len(axes)
    for i, b in list(enumerate(_opened(axes)))[1:]:
        residual = data.points[b] - frame.line(b, list(data.points))
        span = _span(every[b], kept)
        inner[b] = _residual_axis(axes[b], residual, rows.mass, span, size)
        cell = Ruler(inner[b]).at_x(residual).log_cell
        gain = jnp.sum(shares * (places[b].log_cell - places[b].log_unit - cell))
        combed = jnp.sum(
            shares * (math.sqrt(12) * rows.blur[b] > jnp.exp(cell + places[b].log_unit))
        )
        thin = (widths[i] < _THIN * jnp.linalg.norm(root[i])) & (widths[i] > _NOISE)
        gains[b] = jnp.where(thin & (combed < _COMBED) & (size >= LEAST_SIZE), gain, 0)
    sheared = jnp.stack(gains) > 0
    inner = [select(sheared[b], new, old) for b, (new, old) in enumerate(zip(inner, frame.inner))]
    slopes = jnp.where(sheared[:, None], frame.slopes, 0)
    frame = dataclasses.replace(frame, inner=tuple(inner), sheared=sheared, slopes=slopes)
    return frame, jnp.sum(jnp.where(sheared, jnp.stack(gains), 0))


@kernel(host=always)
def choose_frame(
    rows: Rows,
    axes: tuple[Axis, ...],
    size: Scalar,
    points: Float[Array, "n dim"],
    kept: Bool[Array, " n"],
) -> Frame:
    """Of the frames before and after the warps, that with the finer cells where the data are.

    It is chosen on `rows`, and holds all of the `points` that are kept.
    """
    kinds = jnp.array([False, True])
    frames, gains = lax.map(functools.partial(_shear, rows, axes, size, points, kept), kinds)
    better = gains[1] > gains[0] + _PLAINER
    frame = dataclasses.replace(take(frames, better.astype(jnp.int32)), outer=axes)
    return select(jnp.any(frame.sheared), frame, aligned(axes))
