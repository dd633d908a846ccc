"""Keep programs between runs, so that a second process neither traces nor compiles them."""

import contextlib
import functools
import hashlib
import io
import math
import os
import pickle
import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, cast

import equinox as eqx
import jax

from .notice import silence_notice
from .store import Store

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "diffrax", "lineax", "optax", "equinox")
_store: Store | None = None


def _default_folder() -> str | Path:
    if folder := os.environ.get("DEFTJAX_CACHE"):
        return folder
    from platformdirs import user_cache_path

    return user_cache_path("deftjax", appauthor=False)


def keep_in(directory: str | os.PathLike | None) -> Store:
    """Cache deftjax's own programs, and change no setting of JAX's."""
    global _store
    folder = os.path.expanduser(_default_folder() if directory is None else directory)
    # A user with no home gets a cache that holds nothing.
    wanted = Store(Path(os.devnull if folder.startswith("~") else folder).absolute())
    # The programs in memory are keyed by their store.
    if _store is None or _store.folder != wanted.folder:
        _store = wanted
    silence_notice()
    return _store


def use_cache(directory: str | os.PathLike | None = None) -> None:
    """Keep compiled code between runs. It covers the calls that follow it.

    It also turns on JAX's own cache, for fits inside your `jit`, unless you have set that up. That
    one stores any arrays that your functions close over.

    Args:
        directory: by default `$DEFTJAX_CACHE`, or else the user's cache folder. If it is damaged
            or cannot be written, calls only take longer.
    """
    from jax.experimental.compilation_cache import compilation_cache

    kept, config = keep_in(directory), cast(Any, jax.config)
    kept.trim()
    theirs = config.jax_compilation_cache_dir
    if kept.writable and (not theirs or Path(theirs).parent.name == kept.folder.name):
        folder = kept.folder / f"jax-{_installation()[:16]}"
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            if theirs != str(folder):
                compilation_cache.reset_cache()
                compilation_cache.set_cache_dir(str(folder))


def _processor() -> str:
    """Code is compiled for the instructions that this one has."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.processor()


@functools.cache
def _installation() -> str:
    facts = [sys.version, sys.platform, platform.machine(), _processor()]
    digest = hashlib.sha256(repr([*facts, *map(metadata.version, _LIBRARIES)]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _key(call: str) -> str:
    device = jax.local_devices()[0]
    hardware = device.platform, device.device_kind, device.id, device.client.platform_version
    return repr((_installation(), hardware, os.environ.get("XLA_FLAGS"), call))


def _structure(outer: Any, parts: list[Any]) -> Any:
    return jax.tree.structure(outer.unflatten(parts))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """An equinox module survives pickling, and its tree structure does not."""
        if type(value) is jax.tree_util.PyTreeDef:
            example = value.unflatten([0] * value.num_leaves)
            parts, outer = jax.tree.flatten(example, lambda x: isinstance(x, eqx.Module))
            if outer != value:
                return _structure, (outer, parts)
        return NotImplemented


def store() -> Store | None:
    return _store


def is_writable() -> bool:
    return _store is not None and _store.writable


@contextlib.contextmanager
def ours_alone() -> Iterator[None]:
    """Keep what is compiled out of JAX's cache. A program from there cannot be saved again."""
    name = "jax_persistent_cache_min_compile_time_secs"
    theirs = getattr(jax.config, name)
    jax.config.update(name, math.inf)
    try:
        yield
    finally:
        jax.config.update(name, theirs)


def load(call: str) -> Any:
    """What was saved for this call, or None."""
    data = _store and _store.get(_key(call))
    return None if data is None else pickle.loads(data)


def save(call: str, value: Any) -> None:
    _Pickler(data := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    assert _store is not None
    _store.put(_key(call), data.getvalue())
