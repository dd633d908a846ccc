"""Tell someone who has waited long for a first call, once, how not to wait again."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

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


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):
        return False


def _say() -> None:
    if not _said.is_set():
        _said.set()
        print(_MESSAGE, file=sys.stderr, flush=True)


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    if _said.is_set() or not _is_watched():
        yield
        return
    start, timer = time.monotonic(), threading.Timer(max(_PATIENCE - sum(_waited), 0), _say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _waited.append(time.monotonic() - start)
