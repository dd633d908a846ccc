"""Keep a long process within Linux's limit on memory maps, past which XLA crashes.

Every compiled CPU kernel takes a few maps, and the survey of a column has a thousand kernels.
"""

import functools
import gc
import threading
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax

from ._tree import is_traced

P = ParamSpec("P")
R = TypeVar("R")

# The share of the limit at which compiled code is dropped. The rest must hold the next compilation.
_FULL = 0.75
_compiled = threading.Event()


def notes_compiling(function: Callable[P, R]) -> Callable[P, R]:
    """For a function under `jit`, whose Python runs only when it is about to be compiled."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        _compiled.set()
        return function(*args, **kwargs)

    return call


def make_room(args: object) -> None:
    """Clear JAX's caches if the last compilation left few maps, unless `args` are being traced."""
    if not _compiled.is_set() or is_traced(args):
        return
    _compiled.clear()
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _FULL * limit:
        jax.clear_caches()
        gc.collect()
