"""The solvers: a solve, a log determinant and a square root of H = βΔ + diag(m).

`Banded` and `Tree` serve one open axis, `Cyclic` the plain model on a periodic one, and `Spectral`
all else. All are lineax solvers.
"""

from .banded import Banded
from .base import FINE, ROUGH, Field, Solver, Symmetric, final_tolerance, forcing
from .basis import Basis, Pairs, Spectrum, along_axes, basis_for, bell
from .coupled import Coupled, Factor, Iterative
from .cyclic import Cyclic
from .dense import cholesky, contract, solve_factored, solve_lower, steady_cholesky
from .exact import Exact
from .spectral import Spectral
from .tree import OPEN_SOLVERS

__all__ = [
    "FINE",
    "OPEN_SOLVERS",
    "ROUGH",
    "Banded",
    "Basis",
    "Coupled",
    "Cyclic",
    "Exact",
    "Factor",
    "Field",
    "Iterative",
    "Pairs",
    "Solver",
    "Spectral",
    "Spectrum",
    "Symmetric",
    "along_axes",
    "basis_for",
    "bell",
    "cholesky",
    "contract",
    "final_tolerance",
    "forcing",
    "solve_factored",
    "solve_lower",
    "steady_cholesky",
]
