"""Keep a long process within Linux's limit on memory maps, past which XLA crashes.

Every compiled CPU kernel takes a few maps, and a fit has hundreds of kernels.
"""

from collections.abc import Callable
from pathlib import Path

# The share of the free maps that may fill. The rest must hold the next compilation.
_FULL = 0.6
# The share of the limit that was still in use after the last time: the user's own.
_others = 0.0


def _in_use() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0


def make_room(forget: Callable[[], None]) -> None:
    """If few maps are left, `forget` deftjax's own programs."""
    global _others
    if _in_use() > _others + _FULL * (1 - _others):
        forget()
        _others = _in_use()
