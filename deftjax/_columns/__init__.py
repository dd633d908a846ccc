"""What the columns hold, and from that a `Histogram`: a grid and the counts on it.

It takes out point masses, chooses the box and the warp, undoes rounding, and discounts repeated
rows. Unusable data get a status, never an error.
"""

from .atoms import LEVELS, SLOTS, SPARE, matches
from .binning import bin_points
from .chain import chain_sums
from .chunks import count_chunk, spread_chunks
from .counting import from_blocks, from_samples
from .edges import infer as infer_edges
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
    Surveyed,
    finish,
    from_counts,
    usable,
)
from .layout import Layout
from .observed import Groups, Levels, Noise, Observed, Outline, Response
from .ordinary import WHOLE, pared_down, survey_needed
from .ranks import MAX_ROWS, Ranks, interpolate, rank, thinned
from .rounding import find_step
from .rows import LEAST_SIZE, Rows, blur_of, in_base, scatter
from .ruler import Ruler
from .screening import TOO_FEW, Extent, Samples, Screened
from .survey import SampleCdf, Survey, no_sample_cdf, sift, survey
from .ties import distinct
from .untie import Ties

__all__ = [
    "Axis",
    "BRANCHES",
    "Branch",
    "Chart",
    "Counted",
    "Extent",
    "Findings",
    "Frame",
    "Grid",
    "Groups",
    "Histogram",
    "LEAST_SIZE",
    "Layout",
    "Levels",
    "MAX_ROWS",
    "Noise",
    "Observed",
    "Outline",
    "PointMasses",
    "Ranks",
    "Response",
    "Rows",
    "Ruler",
    "LEVELS",
    "SLOTS",
    "SPARE",
    "SampleCdf",
    "Samples",
    "Screened",
    "Survey",
    "Surveyed",
    "TOO_FEW",
    "Ties",
    "WHOLE",
    "aligned",
    "along",
    "bin_points",
    "blur_of",
    "chain_sums",
    "count_chunk",
    "density_of",
    "distinct",
    "find_step",
    "finish",
    "from_blocks",
    "from_counts",
    "from_origin",
    "from_samples",
    "in_base",
    "infer_edges",
    "interpolate",
    "log_volumes",
    "matches",
    "no_sample_cdf",
    "pared_down",
    "rank",
    "scatter",
    "sift",
    "spread_chunks",
    "survey",
    "survey_needed",
    "thinned",
    "to_origin",
    "usable",
]
