"""The region that a density is confined to: as pixels, and as a polygon if it is one."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._columns import Axis, Outline
from .._runtime import compiled

Vertices = Float[Array, "vertices 2"]

# By dimension: pixels to a cell, along each axis.
PARTS = {2: 8, 3: 4}
_BITS = [1, 2, 4, 8, 16, 32, 64, 128]
# The least exposure of a cell.
_UNSEEN = 1e-6
# A point this share of a polygon's size from its edge is on it.
_ON_EDGE = 2e-6


def packed(inside: Bool[Array, "*pixels"], vertices: Vertices | None) -> Outline:
    bits = inside.reshape(-1, 8) * jnp.array(_BITS, jnp.int32)
    return Outline(jnp.sum(bits, axis=1).astype(jnp.uint8), vertices)


def pixels_of(outline: Outline, shape: tuple[int, ...]) -> Bool[Array, "*pixels"]:
    inside = outline.pixels[:, None] & jnp.array(_BITS, jnp.uint8) > 0
    return inside.reshape([size * PARTS[len(shape)] for size in shape])


def coverage(outline: Outline, shape: tuple[int, ...], parts: int) -> Float[Array, "*parts"]:
    """The share inside of each of so many parts of a cell along each axis."""
    split = [n for size in shape for n in (size * parts, PARTS[len(shape)] // parts)]
    inside = pixels_of(outline, shape).reshape(split).astype(float)
    return jnp.mean(inside, axis=tuple(range(1, len(split), 2)))


def collected(values: Array, axes: tuple[Axis, ...], binning: str) -> Float[Array, "*grid"]:
    """The mean of `values`, given on parts of cells, over what each cell collects in binning."""
    for axis in axes:
        parts = len(values) // axis.size
        values = jnp.moveaxis(values.reshape(axis.size, parts, *values.shape[1:]), (0, 1), (-2, -1))
        offsets = ((np.arange(parts) + 0.5) / parts - 0.5) * (binning == "linear")
        down, own, up = (
            jnp.mean(values * share.astype(values.dtype), axis=-1)
            for share in (np.maximum(-offsets, 0), 1 - np.abs(offsets), np.maximum(offsets, 0))
        )
        first, last = (
            (up[..., -1:], down[..., :1]) if axis.periodic else (down[..., :1], up[..., -1:])
        )
        values = own + jnp.concatenate([first, up[..., :-1]], axis=-1)
        values += jnp.concatenate([down[..., 1:], last], axis=-1)
    return values


def log_exposure(outline: Outline, axes: tuple[Axis, ...], binning: str) -> Float[Array, "*grid"]:
    inside = pixels_of(outline, tuple(axis.size for axis in axes)).astype(float)
    return jnp.log(jnp.maximum(collected(inside, axes, binning), _UNSEEN))


def _edges(vertices: Vertices) -> Float[Array, "vertices 2 2"]:
    return jnp.stack([vertices, jnp.roll(vertices, -1, axis=0)], axis=1)


def _crossing(edge: Array, x: Array) -> tuple[Array, Array]:
    """Whether an edge passes over x, and at what height."""
    (x0, y0), (x1, y1) = edge
    return (x0 <= x) != (x1 <= x), y0 + (x - x0) / jnp.where(x0 == x1, 1, x1 - x0) * (y1 - y0)


def crossings(vertices: Vertices, axis: int, value: Array) -> tuple[Array, Array]:
    """For each edge: its direction over the line on which an axis has `value`, or 0; and where."""
    edges = jnp.moveaxis(_edges(vertices[:, ::-1] if axis else vertices), 0, -1)
    passes, place = _crossing(edges, value)
    return passes * jnp.sign(edges[1, 0] - edges[0, 0]), place


def swapped(outline: Outline, shape: tuple[int, ...]) -> Outline:
    """With its two axes exchanged."""
    vertices = None if outline.vertices is None else outline.vertices[:, ::-1]
    return packed(pixels_of(outline, shape).T, vertices)


def filled(vertices: Vertices, axes: tuple[Axis, ...]) -> Bool[Array, "rows columns"]:
    """The pixels whose middles a polygon holds, by counting the edges below each."""
    (across, up), parts = axes, PARTS[2]
    rows, columns = across.size * parts, up.size * parts
    x = across.from_cells((jnp.arange(rows, dtype=vertices.dtype) + 0.5) / parts)
    passes, y = _crossing(jnp.moveaxis(_edges(vertices), 0, -1), x[:, None])
    first = jnp.floor(up.to_cells(jnp.clip(y, up.low, up.high)) * parts + 0.5).astype(jnp.int32)
    flips = jnp.zeros((rows, columns + 1), jnp.int32)
    flips = flips.at[jnp.arange(rows)[:, None], jnp.clip(first, 0, columns)].add(passes)
    return jnp.cumsum(flips[:, :-1], axis=1) % 2 == 1


def in_polygon(vertices: Vertices, x: Sequence[Array], edges: bool) -> Bool[Array, "*shape"]:
    """With `edges`, points that rounding may have moved off an edge are inside too."""
    vertices, x = lax.stop_gradient((vertices, jnp.broadcast_arrays(*x)))
    sizes = jnp.max(vertices, axis=0) - jnp.min(vertices, axis=0)
    slack = _ON_EDGE + 2 * jnp.finfo(sizes.dtype).eps * jnp.max(jnp.abs(vertices) / sizes)

    def count(state: tuple[Array, Array], edge: Array) -> tuple[tuple[Array, Array], None]:
        (odd, near), (passes, y) = state, _crossing(edge, x[0])
        if edges:
            (dx, dy), (px, py) = (
                (edge[1] - edge[0]) / sizes,
                ((x[a] - edge[0, a]) / sizes[a] for a in (0, 1)),
            )
            part = jnp.clip((px * dx + py * dy) / (dx * dx + dy * dy + 1e-30), 0, 1)
            near |= (px - part * dx) ** 2 + (py - part * dy) ** 2 <= slack**2
        return (odd ^ (passes & (y <= x[1])), near), None

    none = jnp.zeros(x[0].shape, bool)
    odd, near = lax.scan(count, (none, none), _edges(vertices))[0]
    return odd | near


def is_inside(
    outline: Outline, axes: tuple[Axis, ...], x: Sequence[Array], edges: bool = True
) -> Bool[Array, "*shape"]:
    """For points in the box."""
    if outline.vertices is not None:
        return in_polygon(outline.vertices, x, edges)
    sizes = [axis.size * PARTS[len(axes)] for axis in axes]
    places = (
        jnp.clip(axis.to_cells(one) * PARTS[len(axes)], 0, size - 1).astype(jnp.int32)
        for axis, one, size in zip(axes, x, sizes)
    )
    pixel = functools.reduce(jnp.add, (i * math.prod(sizes[a + 1 :]) for a, i in enumerate(places)))
    return outline.pixels[pixel // 8] & jnp.array(_BITS, jnp.uint8)[pixel % 8] > 0


@compiled()
def is_simple(vertices: Vertices) -> Bool[Array, ""]:
    """Whether a polygon is finite, has an area, and does not cross itself."""
    vertices = lax.stop_gradient(vertices)
    low, high = jnp.min(vertices, axis=0), jnp.max(vertices, axis=0)
    starts, ends = jnp.moveaxis(_edges((vertices - low) / (high - low)), 1, 0)

    def turn(a: Array, b: Array, c: Array) -> Array:
        """The side of the line from a to b on which c lies, or 0 if rounding could decide it."""
        along, to = b - a, c - a
        cross = along[..., 0] * to[..., 1] - along[..., 1] * to[..., 0]
        return jnp.sign(cross) * (jnp.abs(cross) > _ON_EDGE * jnp.sum(jnp.abs(along), axis=-1))

    def crosses(edge: tuple[Array, Array]) -> Array:
        a, b = edge
        parted = turn(a, b, starts) * turn(a, b, ends) < 0
        return jnp.any(parted & (turn(starts, ends, a) * turn(starts, ends, b) < 0))

    area = jnp.sum(starts[:, 0] * ends[:, 1] - starts[:, 1] * ends[:, 0]) / 2
    return (jnp.abs(area) > 10 * _ON_EDGE) & ~jnp.any(lax.map(crosses, (starts, ends)))


@compiled()
def holds(vertices: Vertices, points: Float[Array, "n 2"]) -> Bool[Array, " n"]:
    return in_polygon(vertices, list(points.T), True)
