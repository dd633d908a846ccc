"""Gaussian clusters beside the field, for detail that is finer than its cells.

They are fitted to the rows themselves, and are cut off at the box one by one.
"""

from .boxed import Boxed
from .fit import Candidate, Clusters, draw_clusters, find_clusters
from .gaussians import SLOTS, Gaussians

__all__ = ["Boxed", "Candidate", "Clusters", "Gaussians", "SLOTS", "draw_clusters", "find_clusters"]
