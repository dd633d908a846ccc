"""The field of the default in 2D and 3D: a few hundred modes, and any detail that they leave.

Every loop has a fixed length, so the derivative is plain reverse mode. Everything is in cell units.
"""

from .detail import Detail, detail_of, draw_detail
from .field import Field, fit_modes, levelled, refit, root_of
from .posterior import Departures, departures_of
from .prior import USUAL, Prior, Search, parameters, shortened

__all__ = [
    "USUAL",
    "Departures",
    "Detail",
    "Field",
    "Prior",
    "Search",
    "departures_of",
    "detail_of",
    "draw_detail",
    "fit_modes",
    "levelled",
    "parameters",
    "refit",
    "root_of",
    "shortened",
]
