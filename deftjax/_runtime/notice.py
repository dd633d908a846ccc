"""Tell someone who has waited long for a first call, once, how not to wait again."""

import contextlib
import threading
import time
from collections.abc import Iterator

from .progress import is_watched, say

# Seconds of tracing and compiling, over all calls.
_PATIENCE = 2.5
_MESSAGE = (
    "deftjax is compiling, which only a first call needs. Call deftjax.use_cache() beforehand to "
    "keep the result for later runs."
)
_waited: list[float] = []
_said = threading.Event()


def silence_notice() -> None:
    _said.set()


def _say() -> None:
    if not _said.is_set():
        _said.set()
        say(_MESSAGE)


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    if _said.is_set() or not is_watched():
        yield
        return
    start, timer = time.monotonic(), threading.Timer(max(_PATIENCE - sum(_waited), 0), _say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _waited.append(time.monotonic() - start)
