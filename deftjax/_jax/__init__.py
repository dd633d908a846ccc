"""Helpers that need nothing but JAX: pytrees, platforms, mapping, and hints to XLA."""

from .arithmetic import clip, log_sum, product, ratio, rounded_once, steady_log, total
from .checks import with_default_checks
from .fusion import SHORT, fused_scan, one_kernel
from .mapping import in_lanes_on_cpu
from .platform import by_platform, expects_cpu, for_cpu, is_cpu, is_resident
from .search import count_below, count_up_to
from .shares import distribute, highest, is_spread
from .tree import (
    Scalar,
    are_alike,
    each_of,
    holds_values,
    if_needed,
    in_float32,
    is_traced,
    map_batch,
    pick,
    put,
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
    "are_alike",
    "by_platform",
    "clip",
    "count_below",
    "count_up_to",
    "distribute",
    "each_of",
    "expects_cpu",
    "for_cpu",
    "fused_scan",
    "highest",
    "holds_values",
    "if_needed",
    "in_float32",
    "in_lanes_on_cpu",
    "is_cpu",
    "is_resident",
    "is_spread",
    "is_traced",
    "log_sum",
    "map_batch",
    "one_kernel",
    "pick",
    "product",
    "put",
    "pytree",
    "ratio",
    "rounded_once",
    "select",
    "stacked",
    "static",
    "steady_log",
    "take",
    "total",
    "transient",
    "with_default_checks",
    "zeros_from",
    "zeros_unless",
]
