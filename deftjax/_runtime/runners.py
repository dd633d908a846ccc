"""The two ways in which an eager call runs. Both take the leaves of its arguments."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from .forks import is_orphaned
from .host import Program

# After so many calls, a compiled copy pays for itself. It takes a sixth of `device_put`'s time.
_OFTEN = 16


class OnHost:
    """A traced function in NumPy. It returns the leaves of its results.

    The work that needs only the first `constant` leaves is kept for a next call with the same ones.
    """

    def __init__(self, traced: Any, constant: int):
        self.program = Program(traced.jaxpr, constant=constant)
        self.dtypes = [aval.dtype for aval in traced.jaxpr.in_avals]
        self.results, self.constant = jax.tree.structure(traced.out_info), constant
        self.last: tuple[Sequence[Any], Sequence[Any]] | None = None

    def __call__(self, leaves: Sequence[Any]) -> Any:
        fixed, last = leaves[: self.constant], self.last
        with np.errstate(all="ignore"):
            if last is None or not all(map(operator.is_, fixed, last[0])):
                last = fixed, self.program.precompute(list(map(np.asarray, fixed, self.dtypes)))
                # A NumPy array may change, though it stays the same object.
                self.last = last if all(isinstance(x, jax.Array) for x in fixed) else None
            rest = map(np.asarray, leaves[self.constant :], self.dtypes[self.constant :])
            return self.program.steps(*last[1], *rest)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"last": None}


_copy = jax.jit(lambda *arrays: arrays)


class ToDevice:
    """Puts a host program's results on the device, which can take longer than the program."""

    def __init__(self, home: Any):
        self.home, self.calls = home, 0

    def __call__(self, results: Sequence[Any]) -> Sequence[jax.Array]:
        self.calls += 1
        if self.home is None and self.calls > _OFTEN and not is_orphaned():
            return _copy(*results)
        return jax.device_put(list(results), self.home)


class SerializedExecutable:
    """An XLA executable in the form that a file holds."""

    def __init__(self, compiled: Any):
        self.parts = serialize_executable.serialize(compiled)

    def load(self) -> Callable[..., Any]:
        # Loading binds LAPACK's routines, which JAX prepares only when it lowers a call to one.
        from jaxlib import lapack

        if b"lapack_" in self.parts[0]:
            lapack.prepare_lapack_call("potrf_ffi", np.dtype("float32"))
        return serialize_executable.deserialize_and_load(
            *self.parts, execution_devices=jax.local_devices()[:1]
        )
