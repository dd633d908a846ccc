"""The kinds of density that an estimate is a mixture of. Each is a `Component`."""

from .aligned import Aligned
from .blend import Blend, Part, expect
from .cells import cell_of, held, is_in, log_of, onto, within
from .clusters import ClusterDensity
from .framed import Framed, frame_for, summed
from .inset import Inset
from .interpolate import Cumulative, Curve
from .protocol import NOWHERE, Component, Nodes
from .spikes import Spikes
from .strokes import Strokes

__all__ = [
    "NOWHERE",
    "Aligned",
    "Blend",
    "ClusterDensity",
    "Component",
    "Cumulative",
    "Curve",
    "Framed",
    "Inset",
    "Nodes",
    "Part",
    "Spikes",
    "Strokes",
    "cell_of",
    "expect",
    "frame_for",
    "held",
    "is_in",
    "log_of",
    "onto",
    "summed",
    "within",
]
