"""From samples to one number, with a small program and no rule that jumps."""

from .measures import entropy, from_function, from_samples, information
from .rows import Code, screen, untied, verdict
from .transport import area_between, as_masses, discretise

__all__ = [
    "Code",
    "area_between",
    "as_masses",
    "discretise",
    "entropy",
    "from_function",
    "from_samples",
    "information",
    "screen",
    "untied",
    "verdict",
]
