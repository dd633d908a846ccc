"""The solvers: a solve, a log determinant and a square root of H = βΔ + diag(m).

`Banded` and `Tree` serve one open axis, and `Spectral` all else. They are lineax solvers.
"""

from .banded import Banded
from .base import FINE, ROUGH, Field, Solver
from .coupled import Coupled, Exact, Filtered, Origins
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
    "Varying",
]
