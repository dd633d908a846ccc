"""Show what a long call is doing, in a terminal or a notebook."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])

# Progress appears once a call has lasted this many seconds.
PATIENCE = 3.0
# Seconds between looks at a call, and without any call before the watcher's thread ends.
_TICK, _IDLE = 0.2, 5.0


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):
        return False


class _Watcher:
    """Of the main thread's call. A thread for each would cost a tenth of a small fit."""

    def __init__(self) -> None:
        self.lock, self.thread = threading.Lock(), None
        self.start: float | None = None  # of the call, while there is one
        self.stage, self.line = "", None

    def begin(self) -> None:
        with self.lock:
            self.start = time.monotonic()
            if self.thread is None or not self.thread.is_alive():
                self.thread = threading.Thread(target=self._watch, daemon=True)
                self.thread.start()

    def end(self) -> None:
        with self.lock:
            if self.line is not None:
                self.line.close()
            self.start = self.line = None

    def _watch(self) -> None:
        last = time.monotonic()
        while True:
            time.sleep(_TICK)
            with self.lock:
                now = time.monotonic()
                if self.start is not None:
                    last = now
                    if now - self.start > PATIENCE:
                        self._show(f"deftjax: {self.stage}, {now - self.start:.0f} s")
                elif now - last > _IDLE:
                    self.thread = None
                    return

    def _show(self, text: str) -> None:
        from tqdm import tqdm

        if self.line is None:
            self.line = tqdm(desc=text, bar_format="{desc}", leave=False)
        self.line.set_description_str(text)


_watcher = _Watcher()


def _in_main() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """Name a part of the call that is being watched, if any."""
    if _watcher.start is None or not _in_main():
        yield
        return
    outer, _watcher.stage = _watcher.stage, name
    try:
        yield
    finally:
        _watcher.stage = outer


def shows_progress(name: str) -> Callable[[F], F]:
    """For a public call. While it is watched, it also awaits its result."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if _watcher.start is not None or not is_watched() or not _in_main():
                return function(*args, **kwargs)
            _watcher.stage = name
            _watcher.begin()
            try:
                return jax.block_until_ready(function(*args, **kwargs))
            finally:
                _watcher.end()

        return call  # pyright: ignore[reportReturnType]

    return decorate


def say(message: str) -> None:
    """On a line of its own."""
    with _watcher.lock:
        if _watcher.line is not None:
            _watcher.line.clear()
        print(message, file=sys.stderr, flush=True)
