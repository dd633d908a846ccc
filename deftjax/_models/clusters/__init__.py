"""Gaussian clusters beside the field, for detail that is finer than its cells.

They are fitted to the rows themselves, and are cut off at the box one by one.
"""

from .boxed import Boxed, Clusters
from .draws import draw_clusters
from .fit import Candidate, find_clusters
from .gaussians import SLOTS, UNUSED, Gaussians

__all__ = [
    "SLOTS",
    "UNUSED",
    "Boxed",
    "Candidate",
    "Clusters",
    "Gaussians",
    "draw_clusters",
    "find_clusters",
]
