"""The models: which priors to try on a histogram, and how the evidence weighs them.

Each returns a `Mixture` of fitted priors, which `fit_grid` reports as a `Result` in data units.
"""

from .local import occam
from .mixture import Mixture
from .model import Model, Scale
from .report import Result, evidence_offset, fit_grid, lengths_at, to_log_mass

__all__ = [
    "Mixture",
    "Model",
    "Result",
    "Scale",
    "evidence_offset",
    "fit_grid",
    "lengths_at",
    "occam",
    "to_log_mass",
]
