"""What the columns hold, and from that a `Histogram`: a grid and the counts on it.

It takes out point masses, chooses the box and the warp, undoes rounding, and discounts repeated
rows. Unusable data get a status, never an error.
"""

from .atoms import LEAST_SPIKE, LEVELS, LINES, SLOTS, SPARE, Removals
from .axis_map import AxisMap
from .binning import ValueSlots, bin_points
from .blocks import selection
from .chain import chain_sums, long_run_variance
from .choices import Choices, Recording, Rounding
from .chunks import count_chunk, spread_chunks
from .copies import copies_in, copies_in_two
from .counting import from_blocks, from_samples
from .curves import BEYOND, Curves, fit_curves
from .edges import infer as infer_edges
from .frame import Chart, Frame, FramePoints, aligned
from .framing import OPTIMISM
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
from .heaps import Heaps
from .histogram import (
    Counted,
    Findings,
    Histogram,
    Lines,
    PointMasses,
    Surveyed,
    finish,
    from_counts,
    point_masses,
    usable,
)
from .layout import Layout
from .lines import LEAST_OF_A_PART, borrowed, line_axis, line_size
from .observed import Groups, Levels, Noise, Observed, Outline, Response
from .outside import Outside, tail_cost
from .parting import Discrete
from .ranks import MAX_ROWS, Ranks, best, interpolate, rank, thinned, true_first
from .reader import Cells
from .rounding import Lattice
from .rows import LEAST_SIZE, Rows, blur_of, in_base, left_out_rise, scatter, summary
from .screening import TOO_FEW, Extent, Samples, Screened, screen
from .shared import Joint, SharedCounting, Tally, joint_of_blocks, joint_of_samples, tally
from .shear import KNOTS, STRAIGHT, Bends, Shear, inner_of, on_curve
from .spacing import TIED_BY_CHANCE, Glance, Spacing, before_gaps, glance, has_ties
from .survey import SampleCdf, Survey, find_ties, no_sample_cdf, survey
from .ties import distinct, fewest_ties, locate, matches, noise
from .untie import Ties

__all__ = [
    "BEYOND",
    "BRANCHES",
    "KNOTS",
    "LEAST_OF_A_PART",
    "LEAST_SIZE",
    "LEAST_SPIKE",
    "LEVELS",
    "LINES",
    "MAX_ROWS",
    "OPTIMISM",
    "SLOTS",
    "SPARE",
    "STRAIGHT",
    "TIED_BY_CHANCE",
    "TOO_FEW",
    "Axis",
    "AxisMap",
    "Bends",
    "Branch",
    "Cells",
    "Chart",
    "Choices",
    "Counted",
    "Curves",
    "Discrete",
    "Extent",
    "Findings",
    "Frame",
    "FramePoints",
    "Glance",
    "Grid",
    "Groups",
    "Heaps",
    "Histogram",
    "Joint",
    "Lattice",
    "Layout",
    "Levels",
    "Lines",
    "Noise",
    "Observed",
    "Outline",
    "Outside",
    "PointMasses",
    "Ranks",
    "Recording",
    "Removals",
    "Response",
    "Rounding",
    "Rows",
    "SampleCdf",
    "Samples",
    "Screened",
    "SharedCounting",
    "Shear",
    "Spacing",
    "Survey",
    "Surveyed",
    "Tally",
    "Ties",
    "ValueSlots",
    "aligned",
    "along",
    "before_gaps",
    "best",
    "bin_points",
    "blur_of",
    "borrowed",
    "chain_sums",
    "copies_in",
    "copies_in_two",
    "count_chunk",
    "density_of",
    "distinct",
    "fewest_ties",
    "find_ties",
    "finish",
    "fit_curves",
    "from_blocks",
    "from_counts",
    "from_origin",
    "from_samples",
    "glance",
    "has_ties",
    "in_base",
    "infer_edges",
    "inner_of",
    "interpolate",
    "joint_of_blocks",
    "joint_of_samples",
    "left_out_rise",
    "line_axis",
    "line_size",
    "locate",
    "log_volumes",
    "long_run_variance",
    "matches",
    "no_sample_cdf",
    "noise",
    "on_curve",
    "point_masses",
    "rank",
    "scatter",
    "screen",
    "selection",
    "spread_chunks",
    "summary",
    "survey",
    "tail_cost",
    "tally",
    "thinned",
    "to_origin",
    "true_first",
    "usable",
]
