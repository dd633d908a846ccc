"""The public calls: fits, batches, streams and distances."""

from .batch import fit_many
from .distance import geodesic_distance
from .single import fit, fit_counts, fit_intervals, tune
from .streaming import Accumulator

__all__ = [
    "Accumulator",
    "fit",
    "fit_counts",
    "fit_intervals",
    "fit_many",
    "geodesic_distance",
    "tune",
]
