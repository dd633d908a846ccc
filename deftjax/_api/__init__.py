"""The public calls: fits, batches, streams, distances and losses."""

from .batch import fit_many
from .comparing import compare
from .distance import geodesic_distance
from .losses import divergence, entropy, mutual_information
from .single import fit, fit_counts, fit_intervals, tune
from .streaming import Accumulator

__all__ = [
    "Accumulator",
    "compare",
    "divergence",
    "entropy",
    "fit",
    "fit_counts",
    "fit_intervals",
    "fit_many",
    "geodesic_distance",
    "mutual_information",
    "tune",
]
