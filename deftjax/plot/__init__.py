"""Plots, which need the `plot` extra.

Each takes `ax` where one axes serves, returns the axes it drew on, and never calls `show`.
Densities are per unit of the axis as it is drawn, so that area is mass on any scale.
"""

try:
    from ._flow import evidence, flow
except ModuleNotFoundError as error:
    raise ImportError("Plots need Matplotlib. Install deftjax's `plot` extra.") from error

from ._comparison import comparison
from ._lines import curve, ridge
from ._overlay import estimate, overlay
from ._planes import contours, corner

__all__ = [
    "comparison",
    "contours",
    "corner",
    "curve",
    "estimate",
    "evidence",
    "flow",
    "overlay",
    "ridge",
]
