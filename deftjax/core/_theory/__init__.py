"""The theory: one likelihood under one family of priors, which together are a `Problem`.

It finds the best field at each length scale, follows the flow to the peak of the evidence,
differentiates the result, and draws from the posterior. Everything is in cell units.
"""

from . import implicit
from .flow import Velocity
from .general import General, general
from .likelihood import Counts, Likelihood
from .mode import find_mode
from .newton import Point, reach, stride, walk
from .peak import Optimum, at_peak, at_time, follow, or_placeholder
from .prior import (
    BEYOND,
    MARGIN,
    T_START,
    banded_problem,
    log_length,
    log_softest,
    spectral_problem,
    spectral_solver,
    time_at,
)
from .problem import CoupledProblem, Problem
from .sampler import (
    CHAINS,
    RUNGS,
    Leaning,
    by_chains,
    draw_laplace,
    gaussian_step,
    resample,
    rungs_of,
)

__all__ = [
    "BEYOND",
    "CHAINS",
    "MARGIN",
    "RUNGS",
    "T_START",
    "Counts",
    "CoupledProblem",
    "General",
    "Leaning",
    "Likelihood",
    "Optimum",
    "Point",
    "Problem",
    "Velocity",
    "at_peak",
    "at_time",
    "banded_problem",
    "by_chains",
    "draw_laplace",
    "find_mode",
    "follow",
    "gaussian_step",
    "general",
    "implicit",
    "log_length",
    "log_softest",
    "or_placeholder",
    "reach",
    "resample",
    "rungs_of",
    "spectral_problem",
    "spectral_solver",
    "stride",
    "time_at",
    "walk",
]
