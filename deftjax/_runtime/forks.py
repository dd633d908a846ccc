"""A process that was forked after XLA had started lacks its threads, and would wait for them."""

import os

# The process in which deftjax first ran.
_started: int | None = None


def note_start() -> None:
    global _started
    _started = _started or os.getpid()


def is_orphaned() -> bool:
    return _started not in (None, os.getpid())


def check_threads() -> None:
    """Before anything compiled runs."""
    if is_orphaned():
        raise RuntimeError(
            "This process was forked after deftjax had run, so compiled code cannot run in it. "
            "Start workers by `multiprocessing.get_context('spawn')`, or use `fit_many`."
        )
