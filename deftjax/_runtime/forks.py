"""A process that was forked after XLA had started lacks its threads, and would wait for them."""

import os

_started = _orphaned = False


def _after_fork() -> None:
    global _orphaned
    _orphaned = _started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def note_start() -> None:
    global _started
    _started = True


def is_orphaned() -> bool:
    return _orphaned


def check_threads() -> None:
    """Before anything compiled runs."""
    if _orphaned:
        raise RuntimeError(
            "This process was forked after deftjax had run, so compiled code cannot run in it. "
            "Start workers by `multiprocessing.get_context('spawn')`, or use `fit_many`."
        )
