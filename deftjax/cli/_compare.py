"""The command's comparison of two groups."""

import argparse
import dataclasses
import warnings
from typing import Any

import numpy as np

from .. import Comparison, FitWarning, compare
from .._compare import describe, on_points
from ._modes import refuse
from ._output import printable, saved_figure, write_table
from ._table import Table

_FIT_ONLY = ("errors", "periodic", "alpha", "grid_size", "rounding", "warp")


def check_comparison(options: argparse.Namespace) -> None:
    if options.by is None:
        raise ValueError("--compare needs --by, the column that holds the two groups.")
    refuse(options, _FIT_ONLY, "--compare does")


def compared(
    table: Table, groups: dict[Any, np.ndarray], bounds: Any, chain: bool
) -> tuple[Comparison, str]:
    """Also its summary."""
    if len(groups) != 2:
        raise ValueError(
            f"--compare takes two groups, and --by gives {len(groups)}. Leave the others out, by "
            "naming each with --na."
        )
    if table.sides is not None:
        raise ValueError(
            "--compare cannot take censored values. Leave out --compare, or those rows."
        )
    a, b = (table.values[rows] for rows in groups.values())
    weights = None if table.weights is None else [table.weights[rows] for rows in groups.values()]
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        result = compare(a, b, bounds, weights=weights, chain=chain)
    result = dataclasses.replace(result, names=tuple(table.names), units=table.units)
    first, second = (printable(str(group)) for group in groups)
    return result, "\n".join(
        [describe(result, (first, second)), *(str(x.message) for x in caught or ())]
    )


def write_ratio(result: Comparison, options: argparse.Namespace) -> None:
    points = [x / np.timedelta64(1, "s") if x.dtype.kind == "m" else x for x in result.points]
    columns = [*np.meshgrid(*points, indexing="ij"), on_points(result)[0]]
    columns += result.band(options.band) if options.band else ()
    names = ["log_ratio", *("lower", "upper") * bool(options.band)]
    write_table(list(result.names or ()), names, {None: columns}, options.output)


def plot_ratio(result: Comparison, labels: list[Any], options: argparse.Namespace) -> None:
    saved_figure(
        lambda: result.plot(labels=labels, level=options.band or 0.9)[0].figure, options.plot
    )
