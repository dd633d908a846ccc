"""Bayesian density estimation by field theory (DEFT), in JAX."""

import importlib
import os
import types

from . import core
from ._api import (
    Accumulator,
    compare,
    divergence,
    entropy,
    fit,
    fit_counts,
    fit_intervals,
    fit_many,
    geodesic_distance,
    mutual_information,
    tune,
)
from ._columns import Grid
from ._compare import Comparison
from ._result import Atoms, Estimate, Path, Posterior, Summary
from ._runtime import one_blas_thread, use_cache
from ._status import DataError, FitWarning, Status
from ._storage import FormatError, load, save

# Stored pickles name modules that have since moved.
__path__.append(os.path.join(__path__[0], "_old_pickles"))


def __getattr__(name: str) -> types.ModuleType:
    """The modules that need an extra are imported when first used."""
    if name not in ("numpyro", "plot", "sklearn"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)


__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "Atoms",
    "Comparison",
    "DataError",
    "Estimate",
    "FitWarning",
    "FormatError",
    "Grid",
    "Path",
    "Posterior",
    "Status",
    "Summary",
    "compare",
    "core",
    "divergence",
    "entropy",
    "fit",
    "fit_counts",
    "fit_intervals",
    "fit_many",
    "geodesic_distance",
    "load",
    "mutual_information",
    "one_blas_thread",
    "save",
    "tune",
    "use_cache",
]
