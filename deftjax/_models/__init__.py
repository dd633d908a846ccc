"""The models: which priors to try on a histogram, and how the evidence weighs them.

Each returns a `Mixture` of fitted priors or a `Modal`, which `fit_histogram` reports in data units.
"""

from .check import has_left_the_box, is_grid_limited, misfit
from .fit import Result, fit_histogram, lengths_at
from .lines import for_each_line, to_fit
from .local import occam
from .masses import held_down, neighbours, spread_factor, to_log_mass
from .mixture import Mixture
from .modal import Modal

__all__ = [
    "Mixture",
    "Modal",
    "Result",
    "fit_histogram",
    "for_each_line",
    "has_left_the_box",
    "held_down",
    "is_grid_limited",
    "lengths_at",
    "misfit",
    "neighbours",
    "occam",
    "to_fit",
    "to_log_mass",
    "spread_factor",
]
