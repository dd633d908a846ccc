"""Whether and where two samples differ.

Given the pooled rows, each row's label is a logistic regression on the log ratio of the densities.
The density that they share drops out, and so does any box.
"""

from .comparison import Comparison, on_points, parts_of_comparison
from .fit import Fitted, Sample, fit_ratio
from .scores import CELLS, Scorer
from .text import describe

__all__ = [
    "CELLS",
    "Comparison",
    "Fitted",
    "Sample",
    "Scorer",
    "describe",
    "fit_ratio",
    "on_points",
    "parts_of_comparison",
]
