"""The result: an `Estimate`, and everything that can be asked of it.

That is its distribution, its statistics, its posterior draws, its path and its text.
"""

from .advice import numbers
from .atoms import Atoms, in_use, mix
from .confined import confine
from .derived import Source, View
from .estimate import (
    Estimate,
    continuous_part,
    distribution_of,
    in_numbers,
    matching_axes,
    parts_of,
    ties_of,
)
from .observation import is_censored
from .path import Path
from .posterior import Posterior
from .quadrature import quadrature
from .queries import steep_logpdf
from .stacking import stack, unselected
from .summary import Summary
from .surface import support_pixels, surface

__all__ = [
    "Atoms",
    "Estimate",
    "Path",
    "Posterior",
    "Source",
    "Summary",
    "View",
    "confine",
    "continuous_part",
    "distribution_of",
    "in_numbers",
    "in_use",
    "is_censored",
    "matching_axes",
    "mix",
    "numbers",
    "parts_of",
    "quadrature",
    "stack",
    "steep_logpdf",
    "support_pixels",
    "surface",
    "ties_of",
    "unselected",
]
