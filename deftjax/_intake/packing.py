"""Converted inputs as `Samples`: centred, cast, and padded to one of few lengths."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._columns import Layout, Samples
from .._jax import is_resident, is_traced
from .._runtime import compiled, working_dtype
from .arrays import array_module, cast, floating
from .options import Plan
from .samples import as_bounds

# Data this many spreads from zero are centred before the cast, or float32 would round them to
# more than 1e-5 of their spread.
FAR = 128
# The spread is judged from about this many rows.
_PROBE = 64


def choose_origin(points: Any, bounds: Any, layout: Layout, masks: tuple = ()) -> np.ndarray:
    """Where to measure positions from, as two working floats per axis. Nearly always zero."""
    dtype = working_dtype()
    origin = np.zeros((*points.shape[:-2], 2, points.shape[-1]), dtype)
    narrow = np.dtype(np.float32) if layout.centred else dtype
    narrowed = not is_traced(points) and points.dtype.itemsize > narrow.itemsize
    if not (narrowed and points.size and layout.survey):
        return origin
    rows = slice(None, None, max(1, points.shape[-2] // _PROBE))
    probe = points[..., rows, :]
    usable = np.isfinite(probe)
    for mask in masks:
        if isinstance(mask, np.ndarray):
            usable &= mask[..., rows, None] > 0
    probe = np.sort(np.where(usable, probe, np.nan), axis=-2)
    last = np.maximum(usable.sum(axis=-2, keepdims=True) - 1, 0)
    quartiles = np.take_along_axis(probe, last * np.arange(1, 4)[:, None] // 4, axis=-2)
    lower, middle, upper = quartiles[..., 0, :], quartiles[..., 1, :], quartiles[..., 2, :]
    size, spread = np.abs(middle), upper - lower
    if np.any(spread == 0):
        # Most rows are equal, so the nearest of the others tells the spread.
        apart = np.abs(points - middle[..., None, :])
        spread = np.where(spread > 0, spread, apart.min(-2, where=apart > 0, initial=np.inf))
    far = (size > FAR * spread) & (size < np.finfo(narrow).max)
    if far.any():
        if not is_traced(bounds):
            middle = np.clip(middle, bounds[..., 0], bounds[..., 1])
        middle = np.where(far & [warp != "log" for warp in layout.warps], np.nan_to_num(middle), 0)
        origin[..., 0, :] = middle.astype(narrow)
        origin[..., 1, :] = middle - origin[..., 0, :]
    return origin


def shift(positions: Any, origin: np.ndarray) -> Any:
    """Positions of shape (..., n, D), measured from the origin and cast to the working type."""
    if origin.any():
        positions = positions - origin[..., :1, :] - origin[..., 1:, :]
    return cast(positions)


def padded_length(rows: int) -> int:
    """One of few lengths, so that eager calls seldom compile: by fours, then by quarter octaves."""
    if rows <= 2**16:
        return 4 ** max(5, ((rows - 1).bit_length() + 1) // 2)
    grain = 2 ** ((rows - 1).bit_length() - (3 if rows > 2**20 else 0))
    return -(-rows // grain) * grain


@compiled("axis", "length")
def _pad_on_device(array: Array, axis: int, length: int) -> Array:
    spare = length - array.shape[axis]
    return jnp.pad(cast(array), [(0, spare * (a == axis)) for a in range(array.ndim)])


def pad(array: Any, axis: int, length: int) -> Any:
    """Cast, and add rows of zeros."""
    if is_resident(array):
        return _pad_on_device(array, axis, length)
    shape = list(array.shape)
    rows, shape[axis] = shape[axis], length
    padded = np.empty(shape, working_dtype())
    view = padded.swapaxes(0, axis)
    with np.errstate(over="ignore"):
        view[:rows] = array.swapaxes(0, axis)
    view[rows:] = 0
    # XLA's arithmetic takes denormal numbers for zero, and its sort of their bits would not.
    padded[np.abs(padded) < np.finfo(padded.dtype).tiny] = 0
    return padded


def pack(
    points: Any,
    factors: tuple,
    bounds: Any,
    rounding: Any,
    layout: Layout,
    origin: np.ndarray | None = None,
    atoms: Any = None,
    length: int | None = None,
) -> Samples:
    """Centre, cast and pad converted inputs, which may share leading batch axes.

    `factors` holds the weights and the repeats, or None for either.
    """
    dtype, batch, rows = working_dtype(), points.shape[:-2], points.shape[-2]
    narrower = points.dtype.itemsize < dtype.itemsize
    slack = float(jnp.finfo(points.dtype).eps) / 2 if narrower else 0
    if origin is None:
        origin = choose_origin(points, bounds, layout, factors)
    bounds = shift(bounds.swapaxes(-1, -2), origin).swapaxes(-1, -2)
    if origin.any():
        points = shift(points, origin)
    points, weights, repeats = (
        None if x is None else pad(x, len(batch), length or padded_length(rows))
        for x in (points, *factors)
    )
    if batch:
        bounds = array_module(bounds).broadcast_to(bounds, (*batch, *bounds.shape[-2:]))
        rounding = array_module(rounding).broadcast_to(rounding, (*batch, *rounding.shape))
    if atoms is not None:
        atoms = array_module(atoms).broadcast_to(atoms, (*batch, len(atoms)))
        atoms = shift(atoms[..., None], origin)[..., 0]
    rows, slack = np.full(batch, rows, np.int32), np.full(batch, slack, dtype)
    return Samples(points, weights, repeats, rows, bounds, slack, rounding, origin, atoms)  # pyright: ignore


def pack_like(points: Any, factors: tuple, plan: Plan, length: int | None = None) -> Samples:
    """`pack`, in the terms of the plan's choices. Those have the batch's axes too."""
    like, xp = plan.like, array_module(points, plan.like)
    assert like is not None
    origin = like.grid.origin
    if is_traced(origin) or origin.any():
        points = xp.asarray(points) - origin[..., :1, :] - origin[..., 1:, :]
    zeros = np.zeros(origin.shape, working_dtype())
    samples = pack(
        points, factors, zeros.swapaxes(-1, -2), plan.rounding, plan.layout, zeros, None, length
    )
    return samples._replace(bounds=like.bounds, origin=origin, like=like)


def reader(points: Any, factors: tuple, bounds: Any, plan: Plan) -> Callable[[Any, int], Samples]:
    """`pack` for some rows at a time, which copies no more than those."""
    probe = slice(None, None, len(points) // _PROBE)
    masks = tuple(None if f is None else f[probe] for f in factors)
    origin = choose_origin(floating(points[probe]), bounds, plan.layout, masks)
    weights = factors[0]
    heaviest = None if weights is None else weights.max(initial=0, where=np.isfinite(weights))

    def read(rows: Any, length: int) -> Samples:
        some = floating(points[rows]), tuple(None if f is None else f[rows] for f in factors)
        if plan.like is None:
            packed = pack(*some, bounds, plan.rounding, plan.layout, origin, plan.atoms, length)
        else:
            packed = pack_like(*some, plan, length)
        return packed._replace(heaviest=heaviest)

    return read


def given_box(bounds: Any, layout: Layout) -> tuple[Any, np.ndarray]:
    """The box of a ready histogram, and the origin that it is measured from."""
    box = as_bounds(bounds, len(layout.shape))
    if not is_traced(box) and np.isinf(box).any():
        raise ValueError("A histogram needs both ends of its box. Give `bounds` as (low, high).")
    ends = box.T[np.array([0, 0, 1, 1, 1])]  # as samples whose quartiles are the ends
    origin = choose_origin(ends, box, layout)
    return shift(box.T, origin).T, origin
