"""A process that was forked after XLA had started lacks its threads, and would wait for them."""

import os

# The process in which deftjax first ran.
_started: int | None = None


def check_threads() -> None:
    """Before anything is compiled or run."""
    global _started
    _started = _started or os.getpid()
    if _started != os.getpid():
        raise RuntimeError(
            "This process was forked after deftjax had run, so compiled code cannot run in it. "
            "Start workers by `multiprocessing.get_context('spawn')`, or use `fit_many`."
        )
