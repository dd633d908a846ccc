"""Counting: from samples to a `Histogram`, which is a grid and the counts on it.

It takes out point masses, chooses the box and the warp, undoes rounding, and discounts repeated
rows. Unusable data get a status, never an error.
"""

from .atoms import SLOTS, SPARE
from .chunks import count_chunk, settle_chunks
from .grid import (
    BRANCHES,
    Axis,
    Branch,
    Grid,
    along,
    density_of,
    from_origin,
    log_volumes,
    to_origin,
)
from .histogram import (
    Counted,
    Findings,
    Histogram,
    Marks,
    PointMasses,
    from_counts,
    from_samples,
    no_marks,
)
from .layout import Layout
from .ordinary import is_ordinary
from .screening import Samples

__all__ = [
    "Axis",
    "BRANCHES",
    "Branch",
    "Counted",
    "Findings",
    "Grid",
    "Histogram",
    "Layout",
    "Marks",
    "PointMasses",
    "SLOTS",
    "SPARE",
    "Samples",
    "along",
    "count_chunk",
    "density_of",
    "from_counts",
    "from_origin",
    "from_samples",
    "is_ordinary",
    "log_volumes",
    "no_marks",
    "settle_chunks",
    "to_origin",
]
