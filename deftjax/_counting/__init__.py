"""Counting: from samples to a `Histogram`, which is a grid and the counts on it.

It chooses the box and the warp, and undoes rounding. Unusable data get a status, never an error.
"""

from .box import HEAVY
from .chunks import count_chunk, settle_chunks
from .grid import Axis, Grid, along, density_of, from_origin, log_volumes, to_origin
from .histogram import Histogram, Samples, from_counts, from_samples
from .layout import Layout
from .rounding import TIE, TIED_SHARE

__all__ = [
    "Axis",
    "Grid",
    "HEAVY",
    "Histogram",
    "Layout",
    "Samples",
    "TIE",
    "TIED_SHARE",
    "along",
    "count_chunk",
    "density_of",
    "from_counts",
    "from_origin",
    "from_samples",
    "log_volumes",
    "settle_chunks",
    "to_origin",
]
