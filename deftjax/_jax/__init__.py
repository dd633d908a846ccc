"""Helpers that need nothing but JAX: pytrees, platforms, mapping, and hints to XLA."""

from .fusion import lean, lean_options, one_kernel, one_kernel_if_lean
from .mapping import in_turn_on_cpu, is_spread, unsplittable
from .platform import by_platform, for_cpu, is_cpu
from .rules import own_rules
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
    steady_log,
    take,
    transient,
    zeros_from,
)

__all__ = [
    "Scalar",
    "by_platform",
    "for_cpu",
    "holds_values",
    "if_needed",
    "in_float32",
    "in_turn_on_cpu",
    "is_cpu",
    "is_spread",
    "is_traced",
    "lean",
    "lean_options",
    "map_batch",
    "one_kernel",
    "one_kernel_if_lean",
    "own_rules",
    "pytree",
    "select",
    "stacked",
    "static",
    "steady_log",
    "take",
    "transient",
    "unsplittable",
    "zeros_from",
]
