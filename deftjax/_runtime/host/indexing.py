"""JAX's gathers and scatters in NumPy. Each goes by flat positions, which are often fixed."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arrays import shape_of
from .steps import Node, Shape, Unsupported, Writer

# The dimension numbers of `matrix[rows]`.
_BY_ROWS = ((1,), (0,), (0,), (), ())
# Fewer columns than this are added to one by one.
_FEW = 8


def _held(index: Any, most: int) -> Any:
    return np.minimum(np.maximum(index, 0), most)


def _fits(index: Any, most: int) -> Any:
    return (index >= 0) & (index <= most)


def _positions(
    w: Writer,
    indices: Any,
    source: Shape,
    window: Sequence[int],
    shape: Shape,
    numbers: Sequence[Sequence[int]],
) -> tuple[Any, Any]:
    """For each entry of an array of `shape`, its place in `source`, and whether that was inside."""
    window_axes, collapsed, indexed, batching, index_batching = numbers
    strides = [math.prod(source[a + 1 :]) for a in range(len(source))]
    batch_axes = [a for a in range(len(shape)) if a not in window_axes]
    slid = [a for a in range(len(source)) if a not in (*collapsed, *batching)]
    ramps = [*zip(window_axes, slid), *zip((batch_axes[b] for b in index_batching), batching)]
    offsets = np.zeros((1,) * len(shape), np.intp)
    for axis, along in ramps:
        ramp = np.arange(shape[axis]) * strides[along]
        offsets = offsets + ramp.reshape([-1 if a == axis else 1 for a in range(len(shape))])
    thin = tuple(1 if a in window_axes else n for a, n in enumerate(shape))
    starts, checks = [], []
    for k, a in enumerate(indexed):
        index = w.reshape(w.call(indices.shape[:-1], operator.getitem, indices, (..., k)), thin)
        start = w.call(thin, _held, index, source[a] - window[a])
        starts.append(start if strides[a] == 1 else w.call(thin, operator.mul, start, strides[a]))
        checks.append(w.call(thin, _fits, index, source[a] - window[a]))
    first, inside = (
        functools.reduce(functools.partial(w.call, thin, function), parts or [empty])
        for function, parts, empty in (
            (operator.add, starts, np.zeros(thin, np.intp)),
            (operator.and_, checks, np.ones(thin, bool)),
        )
    )
    positions = w.call(shape, operator.add, first, offsets) if ramps else first
    # NumPy would convert any other type in every call.
    return positions if type(positions) is Node else positions.astype(np.intp), inside


def _take(x: Any, positions: Any) -> Any:
    # They are all in range, and this mode checks that the fastest.
    return x.take(positions, mode="wrap")


def _take_rows(x: Any, rows: Any) -> Any:
    return x.take(rows[:, 0], axis=0, mode="clip")


def _gather(w: Writer, eqn: Any, x: Any, indices: Any) -> Any:
    p, shape = eqn.params, shape_of(eqn)
    numbers, sizes, fill = p["dimension_numbers"], p["slice_sizes"], p["fill_value"]
    fills = p["mode"].name == "FILL_OR_DROP"
    if not fills and (numbers, sizes, len(shape)) == (_BY_ROWS, (1, *x.shape[1:]), 2):
        return w.call(shape, _take_rows, x, indices)
    positions, inside = _positions(w, indices, x.shape, sizes, shape, numbers)
    taken = w.call(shape, _take, x, positions)
    if not fills:
        return taken
    return w.call(shape, np.where, inside, taken, eqn.outvars[0].aval.dtype.type(fill))


def _scattered(x: Any, positions: Any, updates: Any, function: np.ufunc | None) -> np.ndarray:
    # What is dropped goes to one entry past the end.
    flat = np.zeros(x.size + 1, x.dtype)
    flat[:-1] = x.ravel()
    if function is None:
        flat[positions] = updates
    else:
        function.at(flat, positions.ravel(), updates.ravel())
    return flat[:-1].reshape(x.shape)


def _add_rows(x: Any, rows: Any, updates: Any) -> np.ndarray:
    columns, rows = x.T.copy(), _held(rows[:, 0], len(x) - 1).astype(np.intp)
    for column, values in zip(columns, updates.T):
        np.add.at(column, rows, values)
    return columns.T


def _scatter(function: np.ufunc | None) -> Callable[..., Any]:
    def rule(w: Writer, eqn: Any, x: Any, indices: Any, updates: Any) -> Any:
        if function is None and eqn.params["update_jaxpr"] is not None:
            raise Unsupported("a scatter that applies a function")
        numbers, shape = eqn.params["dimension_numbers"], updates.shape
        by_rows = (numbers, shape[1:], len(shape)) == (_BY_ROWS, x.shape[1:], 2)
        if by_rows and function is np.add and eqn.params["mode"].name == "CLIP" and shape[1] < _FEW:
            return w.call(x.shape, _add_rows, x, indices, updates)
        sizes, single = (shape[a] for a in numbers[0]), (*numbers[1], *numbers[3])
        window = [1 if a in single else next(sizes) for a in range(len(x.shape))]
        positions, inside = _positions(w, indices, x.shape, window, shape, numbers)
        if eqn.params["mode"].name != "CLIP":
            positions = w.call(shape, np.where, inside, positions, math.prod(x.shape))
        return w.call(x.shape, _scattered, x, positions, updates, function)

    return rule


def _window(source: Shape, sizes: Shape, *starts: Any) -> tuple[slice, ...]:
    slices = []
    for start, length, size in zip(starts, source, sizes):
        start = 0 if size == length or start < 0 else min(int(start), length - size)
        slices.append(slice(start, start + size))
    return tuple(slices)


def _updated(x: np.ndarray, window: tuple[slice, ...], update: Any) -> np.ndarray:
    x = x.copy()
    x[window] = update
    return x


def _read(w: Writer, eqn: Any, x: Any, *starts: Any) -> Any:
    window = w.call((), _window, x.shape, shape_of(eqn), *starts)
    return w.call(shape_of(eqn), np.ndarray.__getitem__, x, window)


def _write(w: Writer, eqn: Any, x: Any, update: Any, *starts: Any) -> Any:
    return w.call(x.shape, _updated, x, w.call((), _window, x.shape, update.shape, *starts), update)


RULES: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-min": _scatter(np.minimum),
    "scatter-max": _scatter(np.maximum),
    "dynamic_slice": _read,
    "dynamic_update_slice": _write,
}
