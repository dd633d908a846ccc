"""How an eager call runs a kernel that solves for fields, by its grid and its model."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .._columns import Grid
from .._intake import Model
from .._jax import SHORT, short_array_options
from .._runtime import kernel

F = TypeVar("F", bound=Callable[..., Any])


def _first(kind: type, args: tuple) -> Any:
    parts = jax.tree.leaves(args, lambda x: isinstance(x, kind))
    return next(part for part in parts if isinstance(part, kind))


def _uses_lapack(*args: Any) -> bool:
    return _first(Model, args).uses_lapack


def _is_short(*args: Any) -> bool:
    shape = _first(Grid, args).shape
    return len(shape) == 1 and shape[0] <= SHORT and _first(Model, args).solver != "tree"


def _suits_host(*args: Any) -> bool:
    """In 2D and 3D the time goes to FFTs and LAPACK, which a CPU runs nearly as fast uncompiled."""
    return _first(Grid, args).ndim > 1


def field_kernel(
    *static: str, compiled: bool = False, compile_quickly: bool = False
) -> Callable[[F], F]:
    """`kernel`, for arguments that hold a `Grid` and include a static `model`."""
    return kernel(  # pyright: ignore[reportReturnType]
        "model",
        *static,
        host=None if compiled else _suits_host,
        blas=_uses_lapack,
        options=lambda *args: short_array_options(compile_quickly) if _is_short(*args) else None,
    )
