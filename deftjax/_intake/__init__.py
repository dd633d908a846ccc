"""Intake: turn what users pass into checked options and padded arrays.

It runs on the host, and is the only stage that raises on what it is given.
"""

from .along import Along, as_along
from .arrays import array_module, as_floats, cast, floating
from .checks import MAX_DIMENSIONS, check_level, one_of, whole_number
from .functions import chances_at, log_densities_at, log_density_of, values_at
from .given import UNTIED, least_survey, pared_down, shortened, underflows
from .groups import Labels
from .model import FEW_SAMPLES, Model, Scale
from .naming import axis_number, axis_numbers, by_position, split_columns
from .observations import (
    Observing,
    as_intervals,
    as_noise,
    as_observing,
    as_response,
    simplest,
    with_entry,
)
from .options import (
    Binning,
    GridSize,
    Lengths,
    Outside,
    Periodic,
    Plan,
    SolverName,
    Warps,
    as_grid_size,
    documents_options,
    make_plan,
)
from .packing import choose_origin, given_box, pack, pad, padded_length, reader, shift
from .ragged import Datasets
from .samples import as_bounds, as_factors, as_points, as_query
from .tables import Names, by_name, column_names, unwrap
from .times import (
    DATES,
    DAY,
    DURATIONS,
    Times,
    dates_in,
    duration_scale,
    is_date,
    is_time,
    time_text,
    time_unit,
    to_numbers,
    to_times,
    zone_of,
)
from .units import Units, as_given, in_units, plain_arguments, units_of, units_of_box

__all__ = [
    "Along",
    "Binning",
    "DATES",
    "DAY",
    "DURATIONS",
    "Datasets",
    "FEW_SAMPLES",
    "GridSize",
    "Labels",
    "Lengths",
    "MAX_DIMENSIONS",
    "Model",
    "Names",
    "Observing",
    "Outside",
    "Periodic",
    "Plan",
    "Scale",
    "SolverName",
    "Times",
    "UNTIED",
    "Units",
    "Warps",
    "array_module",
    "as_along",
    "as_bounds",
    "as_factors",
    "as_floats",
    "as_given",
    "as_grid_size",
    "as_intervals",
    "as_noise",
    "as_observing",
    "as_points",
    "as_query",
    "as_response",
    "axis_number",
    "axis_numbers",
    "by_name",
    "by_position",
    "cast",
    "chances_at",
    "check_level",
    "choose_origin",
    "column_names",
    "dates_in",
    "documents_options",
    "duration_scale",
    "floating",
    "given_box",
    "in_units",
    "is_date",
    "is_time",
    "least_survey",
    "log_densities_at",
    "log_density_of",
    "make_plan",
    "one_of",
    "pack",
    "pad",
    "padded_length",
    "pared_down",
    "plain_arguments",
    "reader",
    "shift",
    "shortened",
    "simplest",
    "split_columns",
    "time_text",
    "time_unit",
    "to_numbers",
    "to_times",
    "underflows",
    "units_of",
    "units_of_box",
    "unwrap",
    "values_at",
    "whole_number",
    "with_entry",
    "zone_of",
]
