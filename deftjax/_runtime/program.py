"""One compiled program of an eager call: how it is built, run, and written to a file."""

import contextlib
import copyreg
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from .._jax import with_default_checks
from .forks import check_threads
from .threads import one_blas_thread


class Program(NamedTuple):
    executable: Any  # of the leaves of the arguments
    uses_lapack: bool

    @with_default_checks
    def __call__(self, leaves: Sequence[Any]) -> Any:
        check_threads()
        if not self.uses_lapack:
            return self.executable(*leaves)
        with one_blas_thread():
            return jax.block_until_ready(self.executable(*leaves))

    def __reduce__(self) -> tuple:
        with _layout_by_name():
            return _load, (serialize_executable.serialize(self.executable), self.uses_lapack)


@with_default_checks
def build(function: Callable[..., Any], leaves: Sequence[Any], options: dict[str, Any]) -> Program:
    lowered = jax.jit(function).lower(*leaves)
    return Program(lowered.compile(options), "lapack_" in lowered.as_text())


def _load(parts: tuple, uses_lapack: bool) -> Program:
    if uses_lapack:
        # Loading binds LAPACK's routines, which JAX prepares only when it lowers a call to one.
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
    devices = jax.local_devices()[:1]
    executable = serialize_executable.deserialize_and_load(*parts, execution_devices=devices)
    return Program(executable, uses_lapack)


@contextlib.contextmanager
def _layout_by_name() -> Iterator[None]:
    """JAX 0.12 compares an array's default layout by identity, and pickles a copy of it.

    The results of a loaded executable would then match no other array's type, as in a `cond`.
    """
    layout = getattr(jax.typeof(0.0), "layout", None)
    table: dict[type, Any] = copyreg.dispatch_table  # pyright: ignore[reportAssignmentType]
    if needed := getattr(inspect.getmodule(layout), "AutoLayout", ()) is layout:
        table[type(layout)] = lambda _: "AutoLayout"
    try:
        yield
    finally:
        if needed:
            del table[type(layout)]
