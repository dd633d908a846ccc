"""Send a call with concrete arguments to NumPy, to a cached executable, or to `jit`.

The choice between NumPy and XLA depends on shapes and options alone, never on what has run before,
so the same call always gives the same bits.
"""

import contextlib
import functools
import gc
import inspect
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

from .._jax import for_cpu, is_cpu
from . import cache
from .host import Unsupported
from .memory_maps import make_room
from .notice import waiting
from .runners import Courier, OnHost, Stored
from .threads import one_blas_thread

Run = Callable[[Sequence[Any]], Any]
Question = Callable[..., Any]

# Signatures whose programs are kept.
_MOST_RUNS = 512
_runs: dict[Any, Run] = {}
_config: Any = jax.config
_one_at_a_time = threading.RLock()
with eval_context():
    _NO_TRANSFORM = get_opaque_trace_state()


def is_staging() -> bool:
    """Whether one of JAX's transforms is under way."""
    return get_opaque_trace_state() != _NO_TRANSFORM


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


@contextlib.contextmanager
def _preparing() -> Iterator[None]:
    """Tracing makes millions of objects and next to no garbage, so collecting only slows it."""
    make_room(_runs.clear)
    collecting = gc.isenabled()
    gc.disable()
    try:
        with waiting():
            yield
    finally:
        if collecting:
            gc.enable()


def _label(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}" if inspect.isfunction(value) else repr(value)


class Habits(NamedTuple):
    """The options of `_boundary.kernel`."""

    host: Question | None
    blas: Question | None
    options: Question | None
    settled: int


class Dispatcher:
    """`function` under `jit`, or eagerly by the quickest way."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[str, ...],
        rules: Callable[[Any], Any],
        habits: Habits,
    ):
        names = list(inspect.signature(function).parameters)
        self.static = [names.index(name) for name in static]
        # The name keys the cache, so no two kernels may share one.
        self.name, self.rules = _label(function), rules
        self.habits = habits

        @functools.wraps(function)
        def traced(*args: Any) -> Any:
            # This Python runs only when something is about to be compiled.
            make_room(_runs.clear)
            return function(*args)

        self.jit = functools.partial(jax.jit, traced, static_argnums=self.static)
        self.by_jit = rules(self.jit())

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
            self.name,
            structure,
            *[args[i] for i in self.static],
            home,
            for_cpu.value,
            _config.jax_default_device,
            _config.jax_enable_x64,
            _config.jax_default_matmul_precision,
            _config.jax_threefry_partitionable,
            *[(x.shape, x.dtype) for x in leaves],
        )
        if (run := _runs.get(key)) is not None:
            return run(leaves)
        with _one_at_a_time, _preparing():
            if (run := _runs.get(key)) is not None:
                return run(leaves)
            if len(_runs) >= _MOST_RUNS:
                _runs.clear()
            _runs[key], result = self._prepare(args, leaves, structure, home, key)
        return result

    def _prepare(
        self, args: tuple, leaves: list[Any], structure: Any, home: Any, key: tuple
    ) -> tuple[Run, Any]:
        """How to run calls like this one, and its result."""
        fixed = {i: args[i] for i in self.static}
        device = home or _config.jax_default_device or jax.local_devices()[0]
        on_cpu = is_cpu(device)
        with for_cpu(on_cpu):
            host = self.habits.host and self.habits.host(*args)
        blas = (host or on_cpu) and self.habits.blas and self.habits.blas(*args)
        options = self.habits.options(*args) if self.habits.options and on_cpu else None
        jitted = self.jit(compiler_options=options)
        calmly, call = _calmly if blas else lambda run: run, self.rules(jitted)
        label = " ".join(map(_label, key[1:]))

        def by_jit(leaves: Sequence[Any]) -> Any:
            given = enumerate(structure.unflatten(leaves))
            with for_cpu(on_cpu):
                return call(*[fixed.get(i, x) for i, x in given])

        def by_executable(compiled: Callable[..., Any], leaves: Sequence[Any]) -> Any:
            given = enumerate(structure.unflatten(leaves))
            return compiled(*[x for i, x in given if i not in fixed])

        def trace() -> Any:
            with for_cpu(bool(host or on_cpu)):
                return self.rules(jitted.trace)(*args)

        if host:
            settled = len(jax.tree.leaves(structure.unflatten(leaves)[: self.habits.settled]))
            run = calmly(self._on_host(label, lambda: OnHost(trace(), settled), home, by_jit))
            return run, run(leaves)
        if cache.store() and home is None and _config.jax_default_device is None:
            for compiled in self._executables(label, trace):
                run = calmly(functools.partial(by_executable, self.rules(compiled)))
                with contextlib.suppress(Exception):
                    return run, jax.block_until_ready(run(leaves))
        return calmly(by_jit), calmly(by_jit)(leaves)

    def _executables(self, label: str, trace: Callable[[], Any]) -> Iterator[Callable[..., Any]]:
        """The cache's, and then a new one if the caller finds that the first does not run."""
        stored = None
        # JAX raises many kinds of error for a platform or a program that it cannot store.
        with contextlib.suppress(Exception):
            stored = cache.load(label).load()
        if stored is not None:
            yield stored
        if cache.is_writable():
            compiled = trace().lower().compile()
            with contextlib.suppress(Exception):
                cache.save(label, Stored(compiled))
            yield compiled

    def _on_host(self, label: str, make: Callable[[], OnHost], home: Any, by_jit: Run) -> Run:
        runner = cache.load(label) if cache.store() else None
        if runner is None:
            runner = make()
            with contextlib.suppress(Unsupported, pickle.PicklingError):
                if cache.is_writable():
                    cache.save(label, runner)

        deliver = Courier(home)

        def run(leaves: Sequence[Any]) -> Any:
            try:
                return runner.results.unflatten(deliver(runner(leaves)))
            except Unsupported:
                return by_jit(leaves)

        return self.rules(run)


def _calmly(run: Run) -> Run:
    def call(leaves: Sequence[Any]) -> Any:
        with one_blas_thread():
            return jax.block_until_ready(run(leaves))

    return call
