"""Counting: from samples to a `Histogram`, which is a grid and the counts on it.

It takes out point masses, chooses the box and the warp, undoes rounding, and discounts repeated
rows. Unusable data get a status, never an error.
"""

from .atoms import SLOTS, SPARE
from .binning import bin_points
from .blocks import from_blocks
from .chunks import count_chunk, settle_chunks
from .frame import Chart, Frame, aligned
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
    PointMasses,
    from_counts,
    from_samples,
)
from .layout import Layout
from .ordinary import WHOLE, pared_down, survey_needed
from .ranks import MAX_ROWS
from .rows import LEAST_SIZE, Rows, in_base, scatter
from .ruler import Ruler
from .screening import Samples
from .survey import Marks, no_marks

__all__ = [
    "Axis",
    "BRANCHES",
    "Branch",
    "Chart",
    "Counted",
    "Findings",
    "Frame",
    "Grid",
    "Histogram",
    "LEAST_SIZE",
    "Layout",
    "MAX_ROWS",
    "Marks",
    "PointMasses",
    "Rows",
    "Ruler",
    "SLOTS",
    "SPARE",
    "Samples",
    "WHOLE",
    "aligned",
    "along",
    "bin_points",
    "count_chunk",
    "density_of",
    "from_blocks",
    "from_counts",
    "from_origin",
    "from_samples",
    "in_base",
    "log_volumes",
    "no_marks",
    "pared_down",
    "scatter",
    "settle_chunks",
    "survey_needed",
    "to_origin",
]
