"""The result: an `Estimate`, and everything that can be asked of it.

That is its distribution, its statistics, its posterior draws, its path and its text.
"""

from .estimate import Estimate, parts_of
from .path import Path
from .posterior import Posterior, Summary
from .statistics import enclosing_levels

__all__ = ["Estimate", "Path", "Posterior", "Summary", "enclosing_levels", "parts_of"]
