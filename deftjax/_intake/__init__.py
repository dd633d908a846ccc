"""Intake: turn what users pass into checked options and padded arrays.

It runs on the host, and is the only stage that raises on what it is given.
"""

from .arrays import array_module, as_floats, cast, floating
from .checks import MAX_DIMENSIONS, check_level, one_of, whole_number
from .observations import (
    Observing,
    as_intervals,
    as_noise,
    as_observing,
    as_response,
    chances_at,
    is_censored,
    simplest,
    values_at,
)
from .options import (
    Binning,
    GridSize,
    Lengths,
    Periodic,
    Plan,
    SolverName,
    Warps,
    documents_options,
    make_plan,
)
from .packing import choose_origin, given_box, least_survey, pack, pad, padded_length, reader, shift
from .ragged import Datasets
from .samples import as_bounds, as_factors, as_points, as_query, column_names
from .units import Units, in_units, plain_arguments, units_of, units_of_box

__all__ = [
    "Binning",
    "Datasets",
    "GridSize",
    "Lengths",
    "MAX_DIMENSIONS",
    "Observing",
    "Periodic",
    "Plan",
    "SolverName",
    "Units",
    "Warps",
    "array_module",
    "as_bounds",
    "as_factors",
    "as_floats",
    "as_intervals",
    "as_noise",
    "as_observing",
    "as_points",
    "as_query",
    "as_response",
    "cast",
    "chances_at",
    "check_level",
    "choose_origin",
    "column_names",
    "documents_options",
    "floating",
    "given_box",
    "in_units",
    "is_censored",
    "least_survey",
    "make_plan",
    "one_of",
    "pack",
    "pad",
    "padded_length",
    "plain_arguments",
    "reader",
    "shift",
    "simplest",
    "units_of",
    "units_of_box",
    "values_at",
    "whole_number",
]
