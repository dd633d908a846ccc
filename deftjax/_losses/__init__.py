"""From samples to one number, with a small program and no rule that jumps."""

from .measures import Target, entropy, from_function, from_samples, information
from .normalising import Spline, spline_of
from .rows import Code, screen, verdict
from .transport import area_between, as_masses, discretise

__all__ = [
    "Code",
    "Spline",
    "Target",
    "area_between",
    "as_masses",
    "discretise",
    "entropy",
    "from_function",
    "from_samples",
    "information",
    "screen",
    "spline_of",
    "verdict",
]
