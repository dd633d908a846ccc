"""Helpers that need nothing but JAX: pytrees, platforms, mapping, and hints to XLA."""

from .arithmetic import log_sum, ratio, steady_log, total
from .deferred import deferred
from .fusion import SHORT, one_kernel, short_array_options
from .mapping import distribute, in_lanes_on_cpu, is_spread, unsplittable
from .platform import by_platform, for_cpu, is_cpu, is_resident
from .rules import own_rules
from .search import count_below, count_up_to
from .tree import (
    Scalar,
    holds_values,
    if_needed,
    in_float32,
    is_traced,
    map_batch,
    pytree,
    select,
    stacked,
    static,
    take,
    transient,
    zeros_from,
    zeros_unless,
)

__all__ = [
    "SHORT",
    "Scalar",
    "by_platform",
    "count_below",
    "count_up_to",
    "deferred",
    "distribute",
    "for_cpu",
    "holds_values",
    "if_needed",
    "in_float32",
    "in_lanes_on_cpu",
    "is_cpu",
    "is_resident",
    "is_spread",
    "is_traced",
    "short_array_options",
    "log_sum",
    "map_batch",
    "one_kernel",
    "own_rules",
    "pytree",
    "ratio",
    "select",
    "stacked",
    "static",
    "steady_log",
    "take",
    "total",
    "transient",
    "unsplittable",
    "zeros_from",
    "zeros_unless",
]
