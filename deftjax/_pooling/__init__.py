"""Related datasets: each member's ln Q is a shared field plus a deviation whose law is learned."""

from .along import OVERHANG, TRENDS, designs_at, knots_of
from .borrowed import Borrowed
from .draws import draw_exactly, draw_laplace
from .modes import Modes, Shares, modes_for
from .population import Population
from .rounds import ROUNDS, Answer, MemberRunner, learn, welcome
from .runners import Eager, OnMesh, Traced

__all__ = [
    "OVERHANG",
    "ROUNDS",
    "TRENDS",
    "Answer",
    "Borrowed",
    "Eager",
    "MemberRunner",
    "Modes",
    "OnMesh",
    "Population",
    "Shares",
    "Traced",
    "designs_at",
    "draw_exactly",
    "draw_laplace",
    "knots_of",
    "learn",
    "modes_for",
    "welcome",
]
