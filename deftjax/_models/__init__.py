"""The models: which priors to try on a histogram, and how the evidence weighs them.

Each returns a `Mixture` of fitted priors, which `fit_grid` reports as a `Result` in data units.
"""

from .check import misfit
from .kernels import field_kernel
from .local import occam
from .masses import to_log_mass
from .mixture import Mixture
from .model import Model, Scale
from .observed import cramped_of, respread
from .report import Result, fit_grid, lengths_at

__all__ = [
    "Mixture",
    "Model",
    "Result",
    "Scale",
    "cramped_of",
    "field_kernel",
    "fit_grid",
    "lengths_at",
    "misfit",
    "occam",
    "respread",
    "to_log_mass",
]
