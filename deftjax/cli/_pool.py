"""The command's pooled fit of all groups."""

import argparse
import dataclasses
import warnings
from typing import Any

import numpy as np

from .. import Estimate, FitWarning, fit_many
from ._modes import refuse
from ._table import Table

_APART_ONLY = ("compare", "errors", "alpha", "chain")


def check_pooling(options: argparse.Namespace) -> None:
    if options.by is None:
        raise ValueError("--pool needs --by, the column that holds the groups.")
    refuse(options, _APART_ONLY, "--pool and --along do")


def pooled(table: Table, groups: dict[Any, np.ndarray], settings: dict[str, Any]) -> list[Estimate]:
    """A group's place along the covariate is the mean of its rows'."""
    if table.sides is not None:
        raise ValueError("--pool cannot take censored values. Leave out --pool, or those rows.")
    values, weights, along = (
        None if x is None else [x[rows] for rows in groups.values()]
        for x in (table.values, table.weights, table.along)
    )
    along = along and list(map(np.mean, along))
    # What a warning would say is in the summary.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fits = fit_many(values, weights=weights, pool=True, along=along, **settings)
    return list(dataclasses.replace(fits, names=tuple(table.names), units=table.units))
