"""Indirect data: noisy, censored, smeared, selected or confined.

Rows become a `Histogram` whose `observed` sums them up in a fixed size. From that come the
likelihood, the solvers for it, and the counts that a fit is checked against. A base, and rows
that are kept beyond the bounds, join a histogram here too.
"""

from .base import centred
from .beyond import folded, with_kept
from .counting import count_observed, exposed
from .likelihood import (
    as_observed,
    depth_past_rows,
    likelihood_of,
    past_censoring_of,
    respread,
    to_compare,
)
from .outline import coverage, crossings, is_inside, pixels_of, swapped
from .smeared import count_smeared

__all__ = [
    "as_observed",
    "centred",
    "count_observed",
    "count_smeared",
    "coverage",
    "crossings",
    "depth_past_rows",
    "exposed",
    "folded",
    "is_inside",
    "likelihood_of",
    "past_censoring_of",
    "pixels_of",
    "respread",
    "swapped",
    "to_compare",
    "with_kept",
]
