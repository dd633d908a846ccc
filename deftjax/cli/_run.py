"""Read, fit, print, and write what was asked for."""

import argparse
import dataclasses
import functools
import os
import re
import sys
import unicodedata
import warnings
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa

from .. import DataError, Estimate, FitWarning, fit, fit_intervals
from .._intake import DAY, DURATIONS, check_level, in_units, is_time
from .._runtime import keep_in, silence_notice
from ._compare import check_comparison, compared, plot_ratio, write_ratio
from ._dates import Reading, as_time
from ._output import MAX_DRAWN, Fits, figure_of, saved_figure, summary, write_csv
from ._pool import check_pooling, pooled
from ._read import read
from ._table import Table
from ._unpack import load

# More groups than this are identifiers, or a column of measurements given by mistake.
_MAX_GROUPS = 10_000


def _check_paths(options: argparse.Namespace) -> None:
    """Before any work, so that none is lost."""
    taken = {Path(options.file).resolve()}
    for name in filter(None, (options.output != "-" and options.output, options.plot)):
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"Writing {name} would overwrite another file of this run. Rename it.")
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"Cannot write {name}: name a file in a folder that exists.")
        taken.add(path)


def _split(table: Table) -> dict[str | None, np.ndarray]:
    """The usable rows of each group. Groups keep the file's order, unless numbers give one."""
    beside = [x for x in (table.weights, table.errors, table.along) if x is not None]
    usable = np.column_stack([np.isfinite(x) for x in (table.values, *beside)]).all(axis=1)
    if table.groups is not None:
        usable &= table.groups.places >= 0
    table.notes.append(
        f"{usable.sum()} rows used, {(~usable).sum()} skipped for missing or infinite values."
    )
    if table.sides is not None:
        below, above = (np.sum(usable & (table.sides == side)) for side in (-1, 1))
        table.notes.append(f"Of those, {below} are censored below a limit and {above} above one.")
    rows = np.arange(len(table.values), dtype=np.int32)[usable]
    if table.groups is None or not rows.size:
        return {None: rows} if rows.size else {}
    sizes = np.bincount(places := table.groups.places[rows])
    if (count := np.count_nonzero(sizes)) > _MAX_GROUPS:
        raise ValueError(f"--by gives {count} groups, over the limit of {_MAX_GROUPS}.")
    parts = np.split(rows[np.argsort(places, stable=True)], np.cumsum(sizes[sizes > 0])[:-1])
    labels = (table.groups.labels[i] for i in np.flatnonzero(sizes))
    members: dict[Any, np.ndarray] = dict(sorted(zip(labels, parts), key=lambda item: item[1][0]))
    spellings: dict[str, Any] = {}
    for group in filter(None, members):
        key = unicodedata.normalize("NFKC", group).casefold().rstrip(".")
        if (first := spellings.setdefault(key, group)) != group:
            table.notes.append(f"{first!r} and {group!r} look alike, and are kept as two groups.")
    if (along := table.along) is not None:
        return dict(sorted(members.items(), key=lambda item: along[item[1]].mean()))
    if all(group and re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", group) for group in members):
        return dict(sorted(members.items(), key=lambda item: Decimal(str(item[0]))))
    return members


def _bounds(table: Table, options: argparse.Namespace) -> Any:
    """As numbers. Times of day that are periodic go round the clock."""
    units, given = table.units or (None,) * len(table.names), options.bounds
    if not given:
        clock = (
            options.periodic
            and set(units) == {DURATIONS}
            and 0 <= np.nanmin(table.values) <= np.nanmax(table.values) <= DAY
        )
        return (0, DAY) if clock else None
    if len(given) not in (1, len(units)):
        raise ValueError("Give --bounds once, or once for each --column.")
    pairs = list(zip(given * len(units) if len(given) == 1 else given, units))
    for pair, unit in pairs:
        if not is_time(unit) and any(isinstance(end, str) for end in pair):
            raise ValueError("--bounds must be numbers for a column of numbers.")
    # They are written as the column is.
    clock = Reading(minutes_first=options.clock == "m:s")

    def as_in_column(end: Any, unit: str | None) -> Any:
        time = as_time(end, clock) if unit == DURATIONS and isinstance(end, str) else None
        return end if time is None else time

    return [
        in_units("--bounds", [as_in_column(end, unit) for end in pair], (unit,))
        for pair, unit in pairs
    ]


def _fit_rows(table: Table, rows: np.ndarray, settings: dict[str, Any]) -> Estimate:
    values = table.values if len(rows) == len(table.values) else table.values[rows]
    given = {"weights": table.weights, "errors": table.errors}
    settings = settings | {name: x[rows] for name, x in given.items() if x is not None}
    # What a warning would say is in the summary.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if table.sides is None:
            estimate = fit(values, **settings)
        else:
            x, sides = values[:, 0], table.sides[rows]
            estimate = fit_intervals(
                np.where(sides < 0, -np.inf, x), np.where(sides > 0, np.inf, x), **settings
            )
    return dataclasses.replace(estimate, names=tuple(table.names), units=table.units)


def _fit_all(
    table: Table, groups: dict[str | None, np.ndarray], options: argparse.Namespace
) -> Fits:
    """Those that succeed."""
    keys = ("alpha", "grid_size", "periodic", "rounding", "warp", "chain")
    settings = {key: getattr(options, key) for key in keys} | {"bounds": _bounds(table, options)}
    fits, members = {}, pooled(table, groups, settings) if options.pool else None
    for i, (group, rows) in enumerate(groups.items()):
        try:
            one = members[i] if members else _fit_rows(table, rows, settings)
            if not one.ok:
                raise DataError(one.status, one.message)  # pyright: ignore[reportArgumentType]
            fits[group] = one
        except DataError as error:
            if group is None:
                raise
            print(
                f"deftjax: {options.by} = {group} is left out ({len(rows)} rows). {error}",
                file=sys.stderr,
            )
    if not fits:
        raise ValueError("No group could be fitted.")
    return fits


def _say(text: str, file: TextIO) -> None:
    """A reader that stops early, as `head` does, must not cost the files."""
    try:
        print(text, file=file, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())


def run(options: argparse.Namespace) -> int:
    _check_paths(options)
    if options.band:
        check_level("--band", options.band)
    if options.along is not None:
        options.pool, options.by = True, options.by or options.along
    if options.pool:
        check_pooling(options)
    if options.compare:
        check_comparison(options)
    silence_notice()
    if not options.no_cache:
        keep_in(None)
    say = functools.partial(_say, file=sys.stderr if options.output == "-" else sys.stdout)
    table = read(load(options.file, options.max_size), options)
    pa.default_memory_pool().release_unused()  # the cells' texts, before the fit needs room
    groups, dim = _split(table), len(table.names)
    if table.groups is not None:
        options.by = table.groups.name or options.by
    say("\n".join(table.notes))
    if not groups:
        raise ValueError("No row has a number in every chosen column.")
    if options.compare:
        result, text = compared(table, groups, _bounds(table, options), options.chain)
        say(f"\n{text}")
        try:
            if options.output:
                write_ratio(result, options)
        finally:
            if options.plot:
                plot_ratio(result, list(groups), options)
        return 0
    if options.plot and len(groups) > MAX_DRAWN.get(dim, np.inf):
        raise ValueError(
            f"--plot draws up to {MAX_DRAWN[dim]} groups in {dim}D, and there are {len(groups)}. "
            "Use --output."
        )
    fits = _fit_all(table, groups, options)
    say(f"\n{summary(fits, options.by)}")
    try:
        if options.output:
            write_csv(fits, table.names, options)
    finally:
        if options.plot:
            saved_figure(lambda: figure_of(fits, dim, options), options.plot)
    return int(len(fits) < len(groups))
