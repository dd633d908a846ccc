"""Indirect data: noisy, censored, smeared, selected or confined.

Rows become a `Histogram` whose `observed` sums them up in a fixed size. From that come the
likelihood, and the counts that a fit is checked against.
"""

from .exposure import fine_points, log_chance, with_outline, with_selection
from .intervals import count_intervals
from .kernel import efficiency, levels_below, matrix_of, separable_of
from .noisy import count_noisy
from .outline import (
    coverage,
    crossings,
    holds,
    is_inside,
    is_simple,
    log_exposure,
    pixels_of,
    swapped,
)
from .rows import Noise
from .smeared import count_smeared

__all__ = [
    "Noise",
    "count_intervals",
    "count_noisy",
    "count_smeared",
    "coverage",
    "crossings",
    "efficiency",
    "fine_points",
    "holds",
    "is_inside",
    "is_simple",
    "levels_below",
    "log_chance",
    "log_exposure",
    "matrix_of",
    "pixels_of",
    "separable_of",
    "swapped",
    "with_outline",
    "with_selection",
]
