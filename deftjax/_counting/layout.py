"""The static choices that say how samples become counts."""

from typing import NamedTuple


class Layout(NamedTuple):
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    warps: tuple[str, ...]
    binning: str
    # Whether to sort the samples and look for rounding and heavy tails. False where the host has
    # already seen that there are none.
    survey: bool = True
