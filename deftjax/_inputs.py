"""Turn what users pass into arrays, on the host and in full precision where it is not traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._box import HEAVY
from ._fit_grid import Scale
from ._histogram import Samples
from ._options import MAX_DIMENSIONS, Layout, per_axis
from ._rounding import TIE, TIED_SHARE
from ._tree import is_traced

# Data this many spreads from zero are centred before the cast, or float32 would round them to
# more than 1e-5 of their spread.
_FAR = 128
# The spread is judged from about this many rows.
_PROBE = 64


def working_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def _number(value: Any) -> float:
    if isinstance(value, str | bytes):
        raise TypeError(value)
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return np.nan
    return float(value)


def as_floats(name: str, value: Any) -> Any:
    """A floating array, with NaN for anything missing. NumPy's, unless `value` is traced."""
    if type(value) is not np.ndarray and is_traced(value):
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise ValueError(f"`{name}` must be real numbers; got {array.dtype}.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = np.array([_number(v) for v in array.flat]).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of numbers ({error}). Convert text first, and "
            "use `fit_many` for datasets of different lengths."
        ) from None
    if array.dtype.kind in "biu":
        array = array.astype(np.float64)
    elif array.dtype.kind != "f" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(
            f"`{name}` must be real numbers; got {array.dtype}. Convert them first: dates and "
            "durations, for instance, to seconds."
        )
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def cast(array: Any) -> Any:
    if array.dtype == working_dtype():
        return array
    with np.errstate(over="ignore"):
        return array.astype(working_dtype())


def array_module(*arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


def column_names(samples: Any) -> tuple[str, ...] | None:
    names: Any = getattr(samples, "columns", [getattr(samples, "name", None)])
    return tuple(names) if all(isinstance(name, str) for name in names) else None


def as_points(samples: Any, batch: int = 0) -> Any:
    """Samples with shape (*batch, N, D)."""
    points = as_floats("samples", samples)
    if points.ndim == batch + 1:
        return points[..., None]
    if points.ndim != batch + 2:
        raise ValueError(
            f"Samples must have shape (N,) or (N, D); got {points.shape[batch:]}. "
            "Use `fit_many` for a stack of datasets."
        )
    rows, dim = points.shape[-2:]
    if 0 < rows <= MAX_DIMENSIONS < dim:
        raise ValueError(
            f"Samples of shape {(rows, dim)} look like SciPy's (D, N) layout. deftjax takes one "
            "sample per row: transpose them, with `samples.T`."
        )
    if not 1 <= dim <= MAX_DIMENSIONS:
        raise ValueError(
            f"The samples have {dim} columns, and the limit is {MAX_DIMENSIONS} dimensions. "
            "Select columns, or use `fit_many` to fit each on its own."
        )
    return points


def as_factors(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Weights or repeats, one per sample."""
    if value is None:
        return None
    factors = as_floats(name, value)
    if factors.shape == (*shape, 1):
        factors = factors[..., 0]
    if factors.shape != shape:
        raise ValueError(f"`{name}` must have shape {shape}, one per sample; got {factors.shape}.")
    if name == "weights" and isinstance(factors, np.ndarray) and factors.dtype != working_dtype():
        # Weights are relative, and may be far outside float32's range.
        finite = np.where(np.isfinite(factors), np.abs(factors), 0)
        largest = np.max(finite, axis=-1, keepdims=True, initial=0)
        factors = factors / np.where(largest > 0, largest, 1)
    return cast(factors)


def _fill_ends(bounds: Any, end: float) -> Any:
    """Nested pairs with None as the infinite `end`, and a pair of None for a None among pairs."""
    if not isinstance(bounds, list | tuple):
        return end if bounds is None else bounds
    if any(isinstance(item, list | tuple) or getattr(item, "ndim", 0) for item in bounds):
        return [_fill_ends((None, None) if item is None else item, end) for item in bounds]
    return [_fill_ends(item, np.inf if i else -np.inf) for i, item in enumerate(bounds)]


def as_bounds(bounds: Any, dim: int, batch: int | None = None) -> Any:
    """Shape (D, 2), or (batch, D, 2) if they differ by dataset. Automatic ends are infinite."""
    if (
        bounds is None
        or isinstance(bounds, list | tuple)
        and len(bounds) in (2, dim)
        and all(b is None for b in bounds)
    ):
        return np.full((dim, 2), (-np.inf, np.inf))
    array = as_floats("bounds", _fill_ends(bounds, np.inf))
    shape, xp = array.shape, array_module(array)
    if shape in ((2,), (dim, 2)):
        return array.reshape(-1, 2).repeat(2 * dim // array.size, axis=0)
    if batch is not None and shape in ((batch, 2), (batch, dim, 2)):
        return xp.broadcast_to(array.reshape(batch, -1, 2), (batch, dim, 2))
    each = "" if batch is None else f", or such bounds for each of the {batch} datasets"
    raise ValueError(
        f"`bounds` must be (low, high), or one such pair per axis ({dim}){each}; got shape {shape}."
    )


def _numbers_per_axis(name: str, value: Any, dim: int) -> Any:
    numbers = as_floats(name, [np.nan if v is None else v for v in per_axis(name, value, dim)])
    if numbers.shape != (dim,):
        raise ValueError(f"`{name}` must be one number, or one per axis ({dim}).")
    return cast(numbers)


def as_rounding(rounding: Any, layout: Layout) -> Any:
    """One step per axis: NaN to detect it, and 0 for none."""
    dim = len(layout.shape)
    if rounding is None:
        return np.full(dim, np.nan if layout.binning == "linear" else 0, working_dtype())
    if layout.binning == "nearest":
        raise ValueError("`rounding` needs binning='linear'. Leave out one or the other.")
    return _numbers_per_axis("rounding", rounding, dim)


def as_scale(length_scale: Any, correlation: Any, dim: int) -> Scale | None:
    if length_scale is None:
        if correlation is not None:
            raise ValueError("`correlation` needs a `length_scale`. Use `tune` to learn both.")
        return None
    matrix = as_floats("correlation", 0.0 if correlation is None else correlation)
    if matrix.ndim == 0:
        matrix = np.eye(dim) + matrix * (1 - np.eye(dim))
    if matrix.shape != (dim, dim):
        raise ValueError(f"`correlation` must be a number or a {dim}×{dim} matrix.")
    return Scale(_numbers_per_axis("length_scale", length_scale, dim), cast(matrix))


def is_ordinary(points: Any, bounds: Any, layout: Layout) -> bool:
    """Whether a small sample plainly has no rounding, heavy tail or offset to deal with.

    A sort in NumPy settles that in microseconds. It spares an eager call the compiled survey,
    which would find nothing, and takes a quarter of the time of both a fit and its compilation.
    """
    rows = len(points)
    if is_traced((points, bounds)) or not 8 <= rows <= 2**12 or {"log", "asinh"} & {*layout.warps}:
        return False
    for column, (low, high), warp in zip(points.T, bounds.tolist(), layout.warps):
        x = np.sort(column).astype(np.float64, copy=False)
        # Rounding the quartiles inwards errs on the side of a survey.
        least, lower, upper, most = x[[0, rows // 4 + 1, 3 * rows // 4 - 2, -1]].tolist()
        if not (low <= least and most <= high and most - least < 1e30):
            return False
        ties = np.count_nonzero(x[1:] - x[:-1] <= 2 * TIE * (x[3 * rows // 4] - x[rows // 4 - 1]))
        heavy = warp == "auto" and most - least > 0.99 * HEAVY * (upper - lower)
        if heavy or 2 * ties >= TIED_SHARE * rows or abs(lower) > _FAR * (upper - lower):
            return False
    return True


def choose_origin(points: Any, bounds: Any, layout: Layout, masks: tuple = ()) -> np.ndarray:
    """Where to measure positions from, as two working floats per axis. Nearly always zero."""
    dtype = working_dtype()
    origin = np.zeros((*points.shape[:-2], 2, points.shape[-1]), dtype)
    narrowed = not is_traced(points) and points.dtype.itemsize > dtype.itemsize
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
    size = np.abs(middle)
    far = (size > _FAR * (upper - lower)) & (size < np.finfo(dtype).max)
    if far.any():
        if not is_traced(bounds):
            middle = np.clip(middle, bounds[..., 0], bounds[..., 1])
        middle = np.where(far & [warp != "log" for warp in layout.warps], np.nan_to_num(middle), 0)
        origin[..., 0, :] = middle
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


def _pad(array: Any, axis: int, length: int) -> Any:
    """Cast, and add rows of zeros."""
    if is_traced(array):
        spare = length - array.shape[axis]
        return jnp.pad(cast(array), [(0, spare * (a == axis)) for a in range(array.ndim)])
    shape = list(array.shape)
    rows, shape[axis] = shape[axis], length
    padded = np.empty(shape, working_dtype())
    view = padded.swapaxes(0, axis)
    with np.errstate(over="ignore"):
        view[:rows] = array.swapaxes(0, axis)
    view[rows:] = 0
    return padded


def pack(
    points: Any,
    weights: Any,
    repeats: Any,
    bounds: Any,
    rounding: Any,
    layout: Layout,
    origin: np.ndarray | None = None,
) -> Samples:
    """Centre, cast and pad converted inputs, which may share leading batch axes."""
    dtype, batch, rows = working_dtype(), points.shape[:-2], points.shape[-2]
    narrower = points.dtype.itemsize < dtype.itemsize
    slack = float(jnp.finfo(points.dtype).eps) / 2 if narrower else 0
    if origin is None:
        origin = choose_origin(points, bounds, layout, (weights, repeats))
    bounds = shift(bounds.swapaxes(-1, -2), origin).swapaxes(-1, -2)
    if origin.any():
        points = shift(points, origin)
    points, weights, repeats = (
        None if x is None else _pad(x, len(batch), padded_length(rows))
        for x in (points, weights, repeats)
    )
    if batch:
        bounds = array_module(bounds).broadcast_to(bounds, (*batch, *bounds.shape[-2:]))
        rounding = array_module(rounding).broadcast_to(rounding, (*batch, *rounding.shape))
    rows, slack = np.full(batch, rows, np.int32), np.full(batch, slack, dtype)
    return Samples(points, weights, repeats, rows, bounds, slack, rounding, origin)  # pyright: ignore


def given_box(bounds: Any, layout: Layout) -> tuple[Any, np.ndarray]:
    """The box of a ready histogram, and the origin that it is measured from."""
    box = as_bounds(bounds, len(layout.shape))
    if not is_traced(box) and np.isinf(box).any():
        raise ValueError("A histogram needs both ends of its box. Give `bounds` as (low, high).")
    ends = box.T[np.array([0, 0, 1, 1, 1])]  # as samples whose quartiles are the ends
    origin = choose_origin(ends, box, layout)
    return shift(box.T, origin).T, origin
