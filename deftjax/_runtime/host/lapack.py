"""The core's dense primitives on NumPy arrays. Each returns a list, and NaN where XLA would."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

# The columns that QR takes at a time.
_PANEL = 16


@functools.cache
def _routine(name: str, dtype: np.dtype) -> Any:
    from scipy.linalg import blas, lapack

    name = ("s" if dtype == np.float32 else "d") + name
    return getattr(blas, name, None) or getattr(lapack, name)


def _each(function: Callable[..., list]) -> Callable[..., list]:
    """For matrices with any leading axes."""

    @functools.wraps(function)
    def call(*args: Any) -> list[np.ndarray]:
        if args[0].ndim == 2:
            return function(*args)
        members = ([x[i] if np.ndim(x) else x for x in args] for i in range(len(args[0])))
        return [np.stack(parts) for parts in zip(*(call(*one) for one in members))]

    return call


@_each
def cholesky(a: np.ndarray) -> list[np.ndarray]:
    lower, failed = _routine("potrf", a.dtype)(a, lower=True)
    return [np.full_like(a, np.nan) if failed else lower]


@_each
def qr(rows: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    return [_routine("tpqrt", rows.dtype)(0, min(len(upper), _PANEL), upper, rows)[0]]


@_each
def solve_lower(a: np.ndarray, b: np.ndarray, transposed: bool) -> list[np.ndarray]:
    # A matrix that is stored by rows is its own transpose stored by columns.
    lower = a.flags.f_contiguous
    a, transposed = (a, transposed) if lower else (a.T, not transposed)
    if b.shape[1] == 1:
        return [_routine("trsv", a.dtype)(a, b[:, 0], lower=lower, trans=transposed)[:, None]]
    return [_routine("trsm", a.dtype)(1, a, b, lower=lower, trans_a=transposed)]
