"""The theory: one likelihood under one family of priors, which together are a `Problem`.

It finds the best field at each length scale, follows the flow to the peak of the evidence,
differentiates the result, and draws from the posterior. Everything is in cell units.
"""

from .flow import stride
from .likelihood import Counts, Likelihood
from .newton import Point, correct, outset, walk
from .peak import CLOSE, Solution, or_placeholder, search, solve_at
from .prior import (
    BEYOND,
    T_START,
    banded_problem,
    log_length,
    spectral_problem,
    spectral_solver,
    time_at,
)
from .problem import Problem, left_by_noise
from .sampler import CHAINS, draw_laplace, hamiltonian, resample, rungs_of

__all__ = [
    "BEYOND",
    "CHAINS",
    "CLOSE",
    "Counts",
    "Likelihood",
    "Point",
    "Problem",
    "Solution",
    "T_START",
    "banded_problem",
    "correct",
    "draw_laplace",
    "hamiltonian",
    "left_by_noise",
    "log_length",
    "or_placeholder",
    "outset",
    "resample",
    "rungs_of",
    "search",
    "solve_at",
    "spectral_problem",
    "spectral_solver",
    "stride",
    "time_at",
    "walk",
]
