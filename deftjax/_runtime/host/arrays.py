"""JAX's primitives that reshape, join, reduce, sort and transform, in NumPy."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .steps import Node, Shape, Unsupported, Writer

_ALL = slice(None)
# So many float32 terms can be added one by one with an error of a few parts in a million.
_SHORT_SUM = 128


def shape_of(eqn: Any) -> Shape:
    return eqn.outvars[0].aval.shape


def _index(w: Writer, shape: Shape, x: Any, index: tuple) -> Any:
    return w.call(shape, operator.getitem, x, index)


def _slice(w: Writer, eqn: Any, x: Any) -> Any:
    p = eqn.params
    ranges = zip(p["start_indices"], p["limit_indices"], p["strides"] or itertools.repeat(1))
    return _index(w, shape_of(eqn), x, tuple(slice(*map(int, one)) for one in ranges))


def _squeeze(w: Writer, eqn: Any, x: Any) -> Any:
    index: list[Any] = [slice(0, None)] * len(x.shape)
    sliced = type(x) is Node and x.function is operator.getitem and isinstance(x.args[1], tuple)
    if sliced and all(isinstance(part, slice) and part.start is not None for part in x.args[1]):
        x, index = x.args[0], list(x.args[1])
    for a in eqn.params["dimensions"]:
        index[a] = index[a].start
    return _index(w, shape_of(eqn), x, tuple(index))


def _reshape(w: Writer, eqn: Any, x: Any) -> Any:
    if (order := eqn.params["dimensions"]) is not None:
        x = transposed(w, x, order)
    return w.reshape(x, shape_of(eqn))


def transposed(w: Writer, x: Any, order: Any) -> Any:
    if list(order) == sorted(order):
        return x
    return w.call(tuple(x.shape[a] for a in order), np.ndarray.transpose, x, tuple(order))


def _reverse(w: Writer, eqn: Any, x: Any) -> Any:
    steps = (-1 if a in eqn.params["dimensions"] else 1 for a in range(len(x.shape)))
    return _index(w, x.shape, x, tuple(slice(None, None, step) for step in steps))


def _joined(axis: int, *parts: Any) -> np.ndarray:
    return np.concatenate(parts, axis)


def _stacked(*parts: Any) -> np.ndarray:
    return np.array(parts)


def _stack(w: Writer, eqn: Any, *parts: Any) -> Any:
    shape, axis = shape_of(eqn), eqn.params["axis"]
    if axis == 0:
        return w.call(shape, _stacked, *parts)
    thin = (*shape[:axis], 1, *shape[axis + 1 :])
    return w.call(shape, _joined, axis, *(w.reshape(part, thin) for part in parts))


def _split(w: Writer, eqn: Any, x: Any) -> Any:
    ends = [0, *itertools.accumulate(map(int, eqn.params["sizes"]))]
    return _pieces(w, eqn, x, itertools.starmap(slice, itertools.pairwise(ends)))


def _pieces(w: Writer, eqn: Any, x: Any, places: Any) -> Any:
    before = (_ALL,) * eqn.params["axis"]
    pairs = zip(eqn.outvars, places)
    return [_index(w, var.aval.shape, x, (*before, place, ...)) for var, place in pairs]


def _padded(x: Any, value: Any, shape: Shape, inside: tuple) -> np.ndarray:
    whole = np.empty(shape, x.dtype)
    whole[...] = value
    whole[inside] = x
    return whole


def _pad(w: Writer, eqn: Any, x: Any, value: Any) -> Any:
    inside, kept, wide = [], [], []
    for (low, high, gap), size in zip(eqn.params["padding_config"], shape_of(eqn)):
        wide.append(int(size + max(-low, 0) + max(-high, 0)))
        inside.append(slice(int(max(low, 0)), int(wide[-1] - max(high, 0)), int(gap + 1)))
        kept.append(slice(int(max(-low, 0)), int(max(-low, 0) + size)))
    whole = w.call(tuple(wide), _padded, x, value, tuple(wide), tuple(inside))
    return whole if whole.shape == shape_of(eqn) else _index(w, shape_of(eqn), whole, tuple(kept))


def _iota(w: Writer, eqn: Any) -> Any:
    shape, axis = shape_of(eqn), eqn.params["dimension"]
    line = np.arange(shape[axis], dtype=eqn.outvars[0].aval.dtype)
    return line.reshape([n if a == axis else 1 for a, n in enumerate(shape)])


def _reduced(x: Any, function: np.ufunc, axes: tuple[int, ...]) -> Any:
    return function.reduce(x, axes, x.dtype)


def _long_sum(x: Any, _: np.ufunc, axes: tuple[int, ...]) -> Any:
    """NumPy adds by halves only along the axis that is last in memory, and one by one elsewhere."""
    pairwise = x.flags.c_contiguous and axes == tuple(range(x.ndim - len(axes), x.ndim))
    return np.add.reduce(x, axes, x.dtype if pairwise else np.float64).astype(x.dtype)


def _reduction(function: np.ufunc) -> Callable[..., Any]:
    def rule(w: Writer, eqn: Any, x: Any) -> Any:
        axes = tuple(eqn.params.get("axes", range(len(x.shape))))
        terms, single = math.prod(x.shape[a] for a in axes), eqn.invars[0].aval.dtype == np.float32
        if not terms and function.identity is None:
            raise Unsupported("an extreme of nothing")
        reduce = _long_sum if function is np.add and single and terms > _SHORT_SUM else _reduced
        return w.call(shape_of(eqn), reduce, x, function, axes) if axes else x

    return rule


def _running(x: Any, function: np.ufunc, axis: int, reverse: bool) -> Any:
    # One by one in float32 would round more than XLA's tree does.
    dtype = np.float64 if x.dtype.kind == "f" and function is np.add else x.dtype
    order = (_ALL,) * axis + (slice(None, None, -1 if reverse else 1),)
    return function.accumulate(x[order], axis, dtype)[order].astype(x.dtype)


def _cumulative(function: np.ufunc) -> Callable[..., Any]:
    return lambda w, eqn, x: w.call(
        x.shape, _running, x, function, eqn.params["axis"], eqn.params["reverse"]
    )


def _place(x: Any, function: Callable[..., Any], axis: int, dtype: np.dtype) -> Any:
    return function(x, axis).astype(dtype)


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda w, eqn, x: w.call(
        shape_of(eqn), _place, x, function, *eqn.params["axes"], eqn.outvars[0].aval.dtype
    )


def _sorted(axis: int, keys: int, *arrays: np.ndarray) -> list[np.ndarray]:
    if len(arrays) == 1:
        return [np.sort(arrays[0], axis)]
    order = np.lexsort(arrays[keys - 1 :: -1], axis)
    return [np.take_along_axis(x, order, axis) for x in arrays]


def _sort(w: Writer, eqn: Any, *arrays: Any) -> Any:
    whole = w.call((), _sorted, eqn.params["dimension"], eqn.params["num_keys"], *arrays)
    return w.parts([x.shape for x in arrays], whole)


def _highest(x: np.ndarray, count: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
    keys = x
    if x.dtype.kind == "f":
        # XLA orders floats by their bits, so that −NaN < −inf, −0 < 0 and inf < NaN.
        bits = x.view(f"i{x.dtype.itemsize}")
        keys = np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    if x.ndim == 1 and count:
        among = np.flatnonzero(keys >= np.partition(keys, -count)[-count])
        order = among[np.argsort(~keys[among], stable=True)[:count]]
    else:
        order = np.argsort(~keys, axis, stable=True).take(np.arange(count), axis)
    return np.take_along_axis(x, order, axis), order.astype(np.int32)


def _top(w: Writer, eqn: Any, x: Any) -> Any:
    whole = w.call((), _highest, x, eqn.params["k"], eqn.params["axis"])
    return w.parts([shape_of(eqn)] * 2, whole)


def _dot(w: Writer, eqn: Any, *pair: Any) -> Any:
    if {var.aval.dtype for var in eqn.invars} != {eqn.outvars[0].aval.dtype}:
        raise Unsupported("a product of mixed types")
    matrices = []
    for side, (x, summed, batch) in enumerate(zip(pair, *eqn.params["dimension_numbers"])):
        free = [a for a in range(len(x.shape)) if a not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        sizes = tuple(math.prod(x.shape[a] for a in group) for group in groups)
        matrices.append(w.reshape(transposed(w, x, [*itertools.chain(*groups)]), sizes))
    shape = *matrices[0].shape[:2], matrices[1].shape[2]
    return w.reshape(w.call(shape, np.matmul, *matrices), shape_of(eqn))


def _fft(w: Writer, eqn: Any, x: Any) -> Any:
    import scipy.fft

    function = getattr(scipy.fft, f"{eqn.params['fft_type'].name.lower()}n")
    return w.call(shape_of(eqn), function, x, tuple(eqn.params["fft_lengths"]))


RULES: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "squeeze": _squeeze,
    "reshape": _reshape,
    "transpose": lambda w, eqn, x: transposed(w, x, eqn.params["permutation"]),
    "rev": _reverse,
    "concatenate": lambda w, eqn, *parts: w.call(
        shape_of(eqn), _joined, eqn.params["dimension"], *parts
    ),
    "stack": _stack,
    "split": _split,
    "unstack": lambda w, eqn, x: _pieces(w, eqn, x, itertools.count()),
    "tile": lambda w, eqn, x: w.call(shape_of(eqn), np.tile, x, tuple(eqn.params["reps"])),
    "pad": _pad,
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), lambda w, eqn: eqn.outvars[0].aval.dtype.type(0)),
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "unvmap_any": _reduction(np.bitwise_or),
    "cumsum": _cumulative(np.add),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
    "argmax": _extreme(np.ndarray.argmax),
    "argmin": _extreme(np.ndarray.argmin),
    "sort": _sort,
    "top_k": _top,
    "dot_general": _dot,
    "fft": _fft,
}
