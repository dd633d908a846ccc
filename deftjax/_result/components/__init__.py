"""The kinds of density that an estimate is a mixture of. Each is a `Component`."""

from .aligned import Aligned, held, same_cells, within
from .bells import Bells
from .blend import Blend, Part, expect
from .framed import Framed, frame_for, summed
from .interpolate import Cumulative, Curve
from .protocol import NOWHERE, Component, Nodes
from .spikes import Spikes

__all__ = [
    "NOWHERE",
    "Aligned",
    "Bells",
    "Blend",
    "Component",
    "Cumulative",
    "Curve",
    "Framed",
    "Nodes",
    "Part",
    "Spikes",
    "expect",
    "frame_for",
    "held",
    "same_cells",
    "summed",
    "within",
]
