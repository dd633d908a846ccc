"""Estimates of samples too near zero for float32, which keep float64 whatever JAX is set to."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .boundary import to_host, working_dtype
from .dispatch import is_staging

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Cells any finer than this hold densities that float32 does not.
_FINEST = 1e-35


def is_too_fine(*numbers: Any) -> bool:
    """Whether JAX is set to float32, and any of these concrete ones would be lost in it."""
    wide = [x for x in numbers if getattr(x, "dtype", None) == np.float64]
    if not wide or working_dtype() == np.float64 or is_staging():
        return False
    return any(np.any((size > 0) & (size < _FINEST)) for size in map(abs, map(to_host, wide)))


def in_float64(needed: bool) -> Any:
    return jax.enable_x64(True) if needed else contextlib.nullcontext()


def widened(fit: Callable[[bool], T], underflows: bool) -> T:
    """`fit(True)` in float64, if the samples underflow and the cells turn out to follow them."""
    if underflows:
        with jax.enable_x64(True):
            result: Any = fit(True)
        if result._too_fine:  # noqa: SLF001
            return result
    return fit(False)


def _has_precision(x: Any) -> bool:
    return hasattr(type(x), "_too_fine")


def _as_numpy(x: Any) -> Any:
    return to_host(x) if isinstance(x, jax.Array) and x.dtype == np.float64 else x


def keeps_precision(function: F) -> F:
    """Run it in float64 if an argument is `_too_fine`, and then answer in NumPy."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not any(_has_precision(x) and x._too_fine for x in args):  # noqa: SLF001
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return jax.tree.map(_as_numpy, function(*args, **kwargs), is_leaf=_has_precision)

    return call  # pyright: ignore[reportReturnType]


def methods_keep_precision(cls: type[Any]) -> None:
    """`keeps_precision` for its public methods and properties."""
    for name, member in inspect.getmembers_static(cls):
        if not name.startswith("_"):
            if isinstance(member, property) and member.fget:
                setattr(cls, name, property(keeps_precision(member.fget)))
            elif inspect.isfunction(member):
                setattr(cls, name, keeps_precision(member))
