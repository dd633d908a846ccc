"""The result: an `Estimate`, and everything that can be asked of it.

That is its distribution, its statistics, its posterior draws, its path and its text.
"""

from .advice import numbers
from .alone import are_narrow, fitted_alone
from .atoms import Atoms, in_use
from .confined import confine
from .derivation import Derivation
from .derived import View
from .estimate import (
    Estimate,
    continuous_part,
    in_numbers,
    labels_of,
    matching_axes,
    opened,
    reported,
)
from .fitted import Fitted
from .mixing import for_the_field, with_point_masses
from .observation import is_censored
from .parts import distribution_of, parts_of, provenance_of, worth_of
from .path import Path
from .pool import AT_ONCE, Pool, for_shares, no_rows, placed, tally_each
from .pooled import Pooled, members_of
from .posterior import Posterior
from .quadrature import quadrature
from .queries import exp, level_at
from .stacking import stack, unselected
from .summary import Summary
from .surface import support_pixels, surface

__all__ = [
    "AT_ONCE",
    "Atoms",
    "Derivation",
    "Estimate",
    "Fitted",
    "Path",
    "Pool",
    "Pooled",
    "Posterior",
    "Summary",
    "View",
    "are_narrow",
    "confine",
    "continuous_part",
    "distribution_of",
    "exp",
    "fitted_alone",
    "for_shares",
    "for_the_field",
    "in_numbers",
    "in_use",
    "is_censored",
    "labels_of",
    "level_at",
    "matching_axes",
    "members_of",
    "no_rows",
    "numbers",
    "opened",
    "parts_of",
    "placed",
    "provenance_of",
    "quadrature",
    "reported",
    "stack",
    "support_pixels",
    "surface",
    "tally_each",
    "unselected",
    "with_point_masses",
    "worth_of",
]
