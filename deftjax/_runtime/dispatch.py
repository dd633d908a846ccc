"""Send a call with concrete arguments to NumPy, to a cached executable, or to `jit`.

The choice between NumPy and XLA depends on shapes and options alone, never on what has run before,
so the same call always gives the same bits.
"""

import contextlib
import dataclasses
import functools
import inspect
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

from .._jax import for_cpu, is_cpu, with_default_checks
from . import cache
from .forks import check_threads, is_orphaned, note_start
from .host import Unsupported
from .memory_maps import make_room
from .notice import waiting
from .runners import OnHost, SerializedExecutable, ToDevice
from .threads import one_blas_thread

Run = Callable[[Sequence[Any]], Any]
Question = Callable[..., Any]

# The versions of JAX whose primitives `host` is tested against.
_TESTED = ((0, 10), (0, 11), (0, 12))
# Signatures whose programs are kept.
_MOST_RUNS = 512
_runs: dict[Any, Run] = {}
_jitted: list[Any] = []
_config: Any = jax.config
_one_at_a_time = threading.RLock()
with eval_context():
    _NO_TRANSFORM = get_opaque_trace_state()


def is_staging() -> bool:
    """Whether one of JAX's transforms is under way."""
    return get_opaque_trace_state() != _NO_TRANSFORM


def _may_use_numpy() -> bool:
    return os.environ.get("DEFTJAX_NUMPY") != "0" and jax.__version_info__[:2] in _TESTED


def _placement(leaves: Sequence[Any]) -> Any:
    """The one device that the leaves were placed on, None if they are loose, else False."""
    home = None
    for x in leaves:
        if type(x) is np.ndarray or isinstance(x, np.generic):
            continue
        if isinstance(x, Tracer) or not isinstance(x, jax.Array):
            return False
        if x.committed:
            if not isinstance(x.sharding, jax.sharding.SingleDeviceSharding):
                return False
            if home not in (None, x.device):
                return False
            home = x.device
    return home


def _forget() -> None:
    _runs.clear()
    for jitted in _jitted:
        jitted.clear_cache()


def _label(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}" if inspect.isfunction(value) else repr(value)


@dataclasses.dataclass(eq=False)
class Dispatcher:
    """`function` under `jit`, or eagerly by the quickest way. `kernel` explains the options."""

    function: Callable[..., Any]
    static: list[int]
    host: Question | None
    blas: Question | None
    options: Question | None
    constant: int
    passed_on: bool

    def __post_init__(self) -> None:
        # The name keys the cache on disk, so no two kernels may share one.
        self.name = _label(self.function)
        _jitted.append(self.jit())
        self.by_jit = with_default_checks(_jitted[-1])

    def jit(self, compiler_options: dict[str, Any] | None = None) -> Any:
        """Of a new function each time, since JAX keeps a program for as long as that lives."""

        @functools.wraps(self.function)
        def traced(*args: Any) -> Any:
            # This Python runs only when something is about to be compiled.
            make_room(_forget)
            return self.function(*args)

        return jax.jit(traced, static_argnums=self.static, compiler_options=compiler_options)

    def __call__(self, *args: Any) -> Any:
        if is_staging() or _config.jax_disable_jit or not jax.sharding.get_abstract_mesh().empty:
            return self.by_jit(*args)
        arrays = list(args)
        for i in self.static:
            arrays[i] = None
        leaves, structure = jax.tree_util.tree_flatten(arrays)
        home = _placement(leaves)
        if home is False:
            return self.by_jit(*args)
        key = (
            cache.store(),
            self,
            structure,
            *[args[i] for i in self.static],
            home,
            for_cpu.value,
            _may_use_numpy(),
            _config.jax_default_device,
            _config.jax_enable_x64,
            _config.jax_default_matmul_precision,
            _config.jax_threefry_partitionable,
            *[(x.shape, x.dtype) for x in leaves],
        )
        if (run := _runs.get(key)) is not None:
            return run(leaves)
        with _one_at_a_time, waiting():
            if (run := _runs.get(key)) is not None:
                return run(leaves)
            if len(_runs) >= _MOST_RUNS:
                _runs.clear()
            route = _Route(
                self, args, structure, home, " ".join([self.name, *map(_label, key[2:])])
            )
            _runs[key], result = route.first_run(args, leaves)
        return result


class _Route:
    """The ways to run the calls of one signature. It keeps none of their arrays."""

    def __init__(self, kernel: Dispatcher, args: tuple, structure: Any, home: Any, label: str):
        self.kernel, self.structure, self.home, self.label = kernel, structure, home, label
        self.fixed = {i: args[i] for i in kernel.static}
        self.on_cpu = is_cpu(home or _config.jax_default_device or jax.local_devices()[0])
        self.blas = self.on_cpu and kernel.blas and kernel.blas(*args)
        options = None
        if kernel.options and self.on_cpu and not is_orphaned():  # asking for them compiles
            options = kernel.options(*args)
        self.jitted = kernel.jit(options)

    def first_run(self, args: tuple, leaves: list[Any]) -> tuple[Run, Any]:
        """How to run calls like this one, and its result."""
        host = self.kernel.host
        note_start()
        if self.on_cpu and _may_use_numpy() and host and host(*args):
            run = self._guarded(self._in_numpy(args))
            return run, run(leaves)
        check_threads()
        if cache.store() and self.home is None and _config.jax_default_device is None:
            for compiled in self._executables(args):
                run = self._guarded(functools.partial(self._by_executable, compiled))
                with contextlib.suppress(Exception):
                    return run, jax.block_until_ready(run(leaves))
        run = self._guarded(self._by_jit)
        return run, run(leaves)

    def _guarded(self, run: Run) -> Run:
        def with_one_blas_thread(leaves: Sequence[Any]) -> Any:
            with one_blas_thread():
                return jax.block_until_ready(run(leaves))

        return with_default_checks(with_one_blas_thread if self.blas else run)

    def _trace(self, args: tuple) -> Any:
        with for_cpu(self.on_cpu):
            return with_default_checks(self.jitted.trace)(*args)

    def _by_jit(self, leaves: Sequence[Any]) -> Any:
        check_threads()
        given = enumerate(self.structure.unflatten(leaves))
        with for_cpu(self.on_cpu):
            return self.jitted(*[self.fixed.get(i, x) for i, x in given])

    def _by_executable(self, compiled: Callable[..., Any], leaves: Sequence[Any]) -> Any:
        check_threads()
        given = enumerate(self.structure.unflatten(leaves))
        return compiled(*[x for i, x in given if i not in self.fixed])

    def _executables(self, args: tuple) -> Iterator[Callable[..., Any]]:
        """The cache's, and then a new one if the caller finds that the first does not run."""
        stored = None
        # JAX raises many kinds of error for a platform or a program that it cannot store.
        with contextlib.suppress(Exception):
            stored = cache.load(self.label).load()
        if stored is not None:
            yield stored
        if cache.is_writable():
            compiled = self._trace(args).lower().compile()
            with contextlib.suppress(Exception):
                cache.save(self.label, SerializedExecutable(compiled))
            yield compiled

    def _in_numpy(self, args: tuple) -> Run:
        runner = cache.load(self.label) if cache.store() else None
        if runner is None:
            runner = OnHost(self._trace(args), len(jax.tree.leaves(args[: self.kernel.constant])))
            with contextlib.suppress(Unsupported, pickle.PicklingError):
                if cache.is_writable():
                    cache.save(self.label, runner)
        # Only an array on the device can tell the next kernel where its result belongs.
        deliver = list if self.kernel.passed_on and self.home is None else ToDevice(self.home)

        def run(leaves: Sequence[Any]) -> Any:
            try:
                return runner.results.unflatten(deliver(runner(leaves)))
            except Unsupported:
                return self._by_jit(leaves)

        return run
