"""Intake: turn what users pass into checked options and padded arrays.

It runs on the host, and is the only stage that raises on what it is given.
"""

from .arrays import array_module, as_floats, cast, floating
from .checks import MAX_DIMENSIONS, check_level, one_of, whole_number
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
from .packing import given_box, least_survey, pack, padded_length, reader
from .ragged import Datasets
from .samples import as_bounds, as_factors, as_points, column_names
from .units import Units, in_units, plain_arguments, units_of, units_of_box

__all__ = [
    "Binning",
    "Datasets",
    "GridSize",
    "Lengths",
    "MAX_DIMENSIONS",
    "Periodic",
    "Plan",
    "SolverName",
    "Units",
    "Warps",
    "array_module",
    "as_bounds",
    "as_factors",
    "as_floats",
    "as_points",
    "cast",
    "check_level",
    "column_names",
    "documents_options",
    "floating",
    "given_box",
    "in_units",
    "make_plan",
    "least_survey",
    "one_of",
    "pack",
    "padded_length",
    "plain_arguments",
    "reader",
    "units_of",
    "units_of_box",
    "whole_number",
]
