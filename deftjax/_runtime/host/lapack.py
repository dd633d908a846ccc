"""The core's dense factors and solves on NumPy arrays, with NaN where XLA would give it."""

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


def _cholesky(a: np.ndarray) -> np.ndarray:
    lower, failed = _routine("potrf", a.dtype)(a, lower=True)
    return np.full_like(a, np.nan) if failed else lower


def _qr(rows: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return _routine("tpqrt", rows.dtype)(0, min(len(upper), _PANEL), upper, rows)[0]


def _solve_lower(a: np.ndarray, b: np.ndarray, transposed: bool = False) -> np.ndarray:
    # A matrix that is stored by rows is its own transpose stored by columns.
    lower = a.flags.f_contiguous
    a, transposed = (a, transposed) if lower else (a.T, not transposed)
    if b.shape[1] == 1:
        return _routine("trsv", a.dtype)(a, b[:, 0], lower=lower, trans=transposed)[:, None]
    return _routine("trsm", a.dtype)(1, a, b, lower=lower, trans_a=transposed)


BY_NAME: dict[Any, Callable[..., np.ndarray]] = {
    "_lower_factor": _cholesky,
    "_upper_factor": _qr,
    "_substitute_down": _solve_lower,
    "_substitute_up": functools.partial(_solve_lower, transposed=True),
}
