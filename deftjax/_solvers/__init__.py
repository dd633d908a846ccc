"""The solvers: a solve, a log determinant and a square root of H = βΔ + diag(m).

`Banded` serves one open axis and `Spectral` all else. Both are lineax solvers behind `Solver`.
"""

from .banded import Banded
from .base import FINE, ROUGH, Field, Solver
from .spectral import Spectral
from .varying import Varying

__all__ = ["Banded", "FINE", "Field", "ROUGH", "Solver", "Spectral", "Varying"]
