"""The solvers: a solve, a log determinant and a square root of H = βΔ + diag(m).

`Banded` and `Tree` serve one open axis, and `Spectral` all else. `Exact` and `Filtered` build on
them, for data that couple the cells. All are lineax solvers.
"""

from .banded import Banded
from .base import FINE, ROUGH, Field, Solver
from .coupled import Coupled, Origins, Table
from .exact import Exact
from .filtered import Filtered
from .spectral import Spectral
from .tree import OPEN_SOLVERS
from .varying import Varying

__all__ = [
    "Banded",
    "Coupled",
    "Exact",
    "FINE",
    "Field",
    "Filtered",
    "OPEN_SOLVERS",
    "Origins",
    "ROUGH",
    "Solver",
    "Spectral",
    "Table",
    "Varying",
]
