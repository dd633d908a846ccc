"""Send an eager call to its compiled program, and any other call to `jit`.

The program depends on shapes and options alone, so the same call always gives the same bits.
"""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

from .._jax import for_cpu, is_cpu, with_default_checks
from . import cache
from .effort import Effort, compiler_options
from .forks import check_threads
from .memory_maps import make_room
from .notice import waiting
from .program import Program, build

_programs: dict[Any, Program] = {}
_jitted: list[Any] = []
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
            if x.sharding.num_devices > 1 or isinstance(x.sharding, jax.sharding.NamedSharding):
                return False
            if home not in (None, x.device):
                return False
            home = x.device
    return home


def _forget() -> None:
    _programs.clear()
    for jitted in _jitted:
        jitted.clear_cache()


def _label(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}" if inspect.isfunction(value) else repr(value)


class Dispatcher:
    """`function`, whose arguments at the `static` places are no arrays."""

    def __init__(self, function: Callable[..., Any], static: list[int], effort: Effort):
        @functools.wraps(function)
        def traced(*args: Any) -> Any:
            # This runs only as it is traced. Inside an eager call, room has been made already.
            if for_cpu.value is None:
                make_room(_forget)
            return function(*args)

        _jitted.append(jax.jit(traced, static_argnums=static))
        self.function, self.by_jit = function, with_default_checks(_jitted[-1])
        self.static = static
        self.effort: Effort = effort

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
            home or _config.jax_default_device,
            home is None,
            for_cpu.value,
            _config.jax_enable_x64,
            _config.jax_default_matmul_precision,
            _config.jax_threefry_partitionable,
            *[(x.shape, x.dtype) for x in leaves],
        )
        if (program := _programs.get(key)) is None:
            check_threads()
            with _one_at_a_time, waiting():
                if (program := _programs.get(key)) is None:
                    make_room(_forget)
                    # The function's name keys the cache on disk, so no two may share one.
                    label = " ".join(map(_label, (self.function, self.effort, *key[2:])))
                    _programs[key], result = self._first_run(args, leaves, structure, home, label)
                    return result
        return program(leaves)

    def _first_run(
        self, args: tuple, leaves: list, structure: Any, home: Any, label: str
    ) -> tuple[Program, Any]:
        """The program from the cache on disk, or else a new one, and its result."""
        device = home or _config.jax_default_device
        # JAX raises many kinds of error for a program that it cannot store, load or run.
        with contextlib.suppress(Exception):
            if device is None and (stored := cache.load(label)) is not None:
                return stored, jax.block_until_ready(stored(leaves))
        fixed, on_cpu = {i: args[i] for i in self.static}, is_cpu(device or jax.local_devices()[0])

        def of_leaves(*leaves: Any) -> Any:
            given = enumerate(structure.unflatten(leaves))
            return self.function(*[fixed.get(i, x) for i, x in given])

        of_leaves.__name__ = self.function.__name__
        options = compiler_options(self.effort, leaves) if on_cpu else {}
        kept = device is None and cache.is_writable()
        with for_cpu(on_cpu), cache.ours_alone() if kept else contextlib.nullcontext():
            program = build(of_leaves, leaves, options)
        with contextlib.suppress(Exception):
            if kept:
                cache.save(label, program)
        return program, program(leaves)
