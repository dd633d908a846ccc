"""JAX's elementwise primitives in NumPy, with XLA's meaning where the two differ."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .steps import Node, Shape, Unsupported, Writer


def _quotient(a: Any, b: Any) -> Any:
    """Of integers, towards zero. Division by zero sets every bit."""
    return np.where(b == 0, ~a.dtype.type(0), (a - np.fmod(a, b)) // b)[()]


def _remainder(a: Any, b: Any) -> Any:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))[()]


def _shift_right(x: Any, by: Any) -> Any:
    """Filling with zeros, also for a negative number."""
    unsigned = f"u{x.dtype.itemsize}"
    return (x.view(unsigned) >> by.view(unsigned)).view(x.dtype)


def _to_integer(x: Any, dtype: np.dtype, least: Any, most: Any) -> Any:
    """Saturating, with NaN as 0."""
    if abs(x).max(initial=0) < most and (least or x.min(initial=0) >= 0):
        return x.astype(dtype)
    return np.where(x == x, np.minimum(np.maximum(x, least), most), 0).astype(dtype)


def _cast(x: Any, dtype: np.dtype) -> Any:
    return x.astype(dtype)


def _view(x: Any, dtype: np.dtype) -> Any:
    return x.view(dtype)


def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    return if_true if condition else if_false


def _power(x: Any, y: Any) -> Any:
    return np.power(x, y, dtype=x.dtype)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(low, x), high)


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _logistic(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


def _complex(real: Any, imaginary: Any) -> Any:
    whole = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    whole.real, whole.imag = real, imaginary
    return whole


def _sorts_before(a: Any, b: Any) -> Any:
    return (a < b) | (b != b) & (a == a)


def _sorts_no_later(a: Any, b: Any) -> Any:
    return (a <= b) | (b != b)


# Python's operators are ten times faster than NumPy's functions on scalars.
_SAME = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("sin", "cos", "sinh", "cosh", "tanh", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sign", "nextafter", "real", "imag", "conj")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_right_logical": _shift_right,
    "shift_right_arithmetic": operator.rshift,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": _clamp,
    "rem": _remainder,
    "atan2": np.arctan2,
    "asinh": np.arcsinh,
    "is_finite": np.isfinite,
    "pow": _power,
    "rsqrt": _rsqrt,
    "logistic": _logistic,
    "complex": _complex,
    "lt_to": _sorts_before,
    "le_to": _sorts_no_later,
}


def _common(args: Any) -> Shape:
    shapes = {arg.shape for arg in args} - {()}
    return tuple(min(sizes) and max(sizes) for sizes in zip(*shapes))


def _apply(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda w, eqn, *args: w.call(_common(args), function, *args)


def _special(name: str) -> Callable[..., Any]:
    def rule(w: Writer, eqn: Any, x: Any) -> Any:
        import scipy.special

        return w.call(x.shape, getattr(scipy.special, name), x)

    return rule


def _divide(w: Writer, eqn: Any, x: Any, y: Any) -> Any:
    if eqn.outvars[0].aval.dtype.kind in "iu":
        return w.call(_common((x, y)), _quotient, x, y)
    if type(x) is Node and type(y) is not Node and not y.shape:
        # As XLA does. It rounds differently, which can decide a tie.
        return w.call(x.shape, operator.mul, x, 1 / y)
    return w.call(_common((x, y)), operator.truediv, x, y)


def _integer_power(w: Writer, eqn: Any, x: Any) -> Any:
    if (y := eqn.params["y"]) == 2:
        return w.call(x.shape, operator.mul, x, x)
    return w.call(x.shape, _power, x, y)


def _round(w: Writer, eqn: Any, x: Any) -> Any:
    return w.call(x.shape, {"TO_NEAREST_EVEN": np.rint}[eqn.params["rounding_method"].name], x)


def _convert(w: Writer, eqn: Any, x: Any) -> Any:
    old, new = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
    if old.kind == "c" and new.kind != "c":
        x, old = w.call(x.shape, np.real, x), np.finfo(old).dtype
    if old == new:
        return x
    if old.kind != "f" or new.kind not in "iu":
        return w.call(x.shape, _cast, x, new)
    limits = np.iinfo(new)
    ends = np.float64(limits.min), np.nextafter(limits.max + 1.0, 0)
    return w.call(x.shape, _to_integer, x, new, *ends)


def _bitcast(w: Writer, eqn: Any, x: Any) -> Any:
    old, new = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
    if old.itemsize != new.itemsize:
        raise Unsupported("a cast to another number of bits")
    return w.call(x.shape, _view, x, new)


def _select(w: Writer, eqn: Any, condition: Any, if_false: Any, if_true: Any) -> Any:
    if type(condition) is not Node and (condition.all() or not condition.any()):
        return if_true if condition.any() else if_false
    shape = _common((condition, if_true, if_false))
    if condition.shape:
        return w.call(shape, np.where, condition, if_true, if_false)
    return w.call(shape, _choose, condition, w.spread(if_true, shape), w.spread(if_false, shape))


def _broadcast(w: Writer, eqn: Any, x: Any) -> Any:
    sizes = dict(zip(eqn.params["broadcast_dimensions"], x.shape))
    return w.reshape(x, x.shape and tuple(sizes.get(a, 1) for a in range(eqn.outvars[0].aval.ndim)))


def _unchanged(w: Writer, eqn: Any, *args: Any) -> Any:
    return args if eqn.primitive.multiple_results else args[0]


# These take operands whose broadcasts are still put off.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _apply(function) for name, function in _SAME.items()},
    **dict.fromkeys(("copy", "stop_gradient", "optimization_barrier", "nonbatchable"), _unchanged),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
    "div": _divide,
    "integer_pow": _integer_power,
    "round": _round,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "select_n": _select,
    "select_if_vmap": lambda w, eqn, condition, if_true, if_false: if_true,
    "broadcast_in_dim": _broadcast,
}
