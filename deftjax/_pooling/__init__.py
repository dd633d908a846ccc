"""Related datasets: each member's ln Q is a shared field plus a deviation whose law is learned."""

from .along import OVERHANG, TRENDS, designs_at, knots_of
from .borrowed import Borrowed
from .crews import Eager, OnMesh, Traced
from .draws import draw_exactly, draw_laplace
from .modes import Modes, Shares, modes_for
from .population import Population
from .rounds import ROUNDS, Answer, Crew, learn, welcome

__all__ = [
    "OVERHANG",
    "ROUNDS",
    "TRENDS",
    "Answer",
    "Borrowed",
    "Crew",
    "Eager",
    "Shares",
    "Modes",
    "OnMesh",
    "Population",
    "Traced",
    "designs_at",
    "draw_exactly",
    "draw_laplace",
    "knots_of",
    "learn",
    "modes_for",
    "welcome",
]
