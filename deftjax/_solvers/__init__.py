"""Two lineax solvers for the Hessian H = βΔ + diag(m), behind one interface."""

from .banded import Banded
from .base import FINE, ROUGH, Field, Solver
from .spectral import Spectral

__all__ = ["FINE", "ROUGH", "Banded", "Field", "Solver", "Spectral"]
