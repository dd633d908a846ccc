"""Read, fit, print, and write what was asked for."""

import argparse
import csv
import dataclasses
import sys
import warnings
from pathlib import Path

import numpy as np

from .. import DataError, Estimate, FitWarning, fit
from .._eager import keep_in, never_mind
from ._table import Table, read

Fits = dict[str | None, Estimate]  # by group

# More groups than this are identifiers, or a column of measurements given by mistake.
_MAX_GROUPS = 10_000
_MAX_PANELS = 36


def _check_paths(options: argparse.Namespace) -> None:
    """Before any work, so that none is lost."""
    taken = {Path(options.file).resolve()}
    for name in filter(None, (options.output, options.plot)):
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"Writing {name} would overwrite another file of this run. Rename it.")
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"Cannot write {name}: name a file in a folder that exists.")
        taken.add(path)


def _split(table: Table) -> dict[str | None, np.ndarray]:
    usable = np.isfinite(table.values).all(axis=1)
    if table.groups is not None:
        usable &= np.array([group is not None for group in table.groups], bool)
    print(f"{usable.sum()} rows used, {(~usable).sum()} skipped for missing or infinite values.")
    if not usable.any():
        raise ValueError("No row has a number in every chosen column.")
    members: dict[str | None, list[int]] = {}
    for row in np.flatnonzero(usable).tolist():
        members.setdefault(table.groups and table.groups[row], []).append(row)  # pyright: ignore
    if len(members) > _MAX_GROUPS:
        raise ValueError(f"--by gives {len(members)} groups, over the limit of {_MAX_GROUPS}.")
    return {group: table.values[rows] for group, rows in members.items()}


def _fit_all(table: Table, options: argparse.Namespace) -> tuple[Fits, int]:
    """The fits that succeeded, and how many did not."""
    keys = ("alpha", "grid_size", "periodic", "rounding", "warp")
    settings = {key: getattr(options, key) for key in keys}
    bounds = options.bounds[0] if options.bounds and len(options.bounds) == 1 else options.bounds
    fits, groups = {}, _split(table)
    for group, values in groups.items():
        title = "" if group is None else f"{options.by} = {group}\n"
        try:
            # What a warning would say is in the summary.
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                estimate = fit(values, bounds, **settings)
            if not estimate.ok:
                raise DataError(estimate.status, estimate.message)  # pyright: ignore[reportArgumentType]
        except DataError as error:
            if group is None:
                raise
            print(f"deftjax: {options.by} = {group} is left out. {error}", file=sys.stderr)
            continue
        fits[group] = estimate = dataclasses.replace(estimate, names=tuple(table.names))
        mean, spread = np.ravel(estimate.mean()), np.sqrt(np.ravel(estimate.variance()))
        digits = 4 + np.log10(np.maximum(np.abs(mean) / spread, 1)).astype(int)
        moments = ", ".join(f"{m:.{d}g} ± {s:.4g}" for m, s, d in zip(mean, spread, digits))
        print(f"\n{title}{estimate}\n  {'mean ± sd':<13} {moments}")
    if not fits:
        raise ValueError("No group could be fitted.")
    return fits, len(groups) - len(fits)


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    plain_number = name[1:].replace(".", "", 1).isdecimal() and name[0] in "+-"
    return "'" + name if name.startswith(tuple("=+-@\t\r")) and not plain_number else name


def _write_csv(fits: Fits, names: list[str], options: argparse.Namespace) -> None:
    header = [options.by] * (options.by is not None) + names
    last = "density"
    while last in header:
        last += "_"
    with open(options.output, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, [*header, last]))
        for group, estimate in fits.items():
            columns = [
                *np.meshgrid(*map(np.asarray, estimate.grid.centers), indexing="ij"),
                estimate.density,
            ]
            label = [] if group is None else [_as_text(group)]
            writer.writerows(
                [*label, *map(str, row)] for row in zip(*(np.asarray(c).ravel() for c in columns))
            )


def _write_plot(fits: Fits, dim: int, options: argparse.Namespace) -> None:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    if None in fits:
        figure = np.ravel(fits[None].plot())[0].figure
    elif dim == 1:
        figure, ax = plt.subplots(layout="constrained")
        lines = [e.plot(ax, histogram=False).lines[-1] for e in fits.values()]
        legend = ax.legend(lines, [""] * len(lines), title=options.by, ncols=-(-len(lines) // 18))
        # Set afterwards, so that neither a dollar sign nor a leading underscore means anything.
        for text, name in zip([legend.get_title(), *legend.get_texts()], [options.by, *fits]):
            text.set(text=name, parse_math=False)
    else:
        across = int(np.ceil(np.sqrt(len(fits))))
        down = -(-len(fits) // across)
        figure = plt.figure(figsize=(3.6 * across, 3.4 * down), layout="constrained")
        for index, (group, estimate) in enumerate(fits.items(), start=1):
            ax = estimate.plot(figure.add_subplot(down, across, index), marginals=False)
            ax.set_title(f"{options.by} = {group}", parse_math=False)
    figure.savefig(options.plot, dpi=150, format=Path(options.plot).suffix[1:] or "png")
    plt.close(figure)


def run(options: argparse.Namespace) -> int:
    _check_paths(options)
    never_mind()
    if not options.no_cache:
        keep_in(None)
    data = sys.stdin.buffer.read() if options.file == "-" else Path(options.file).read_bytes()
    table = read(data, options)
    dim = len(table.names)
    if options.plot and table.groups and (dim > 2 or len(set(table.groups)) > _MAX_PANELS):
        raise ValueError(
            f"--plot with --by takes up to two columns and {_MAX_PANELS} groups. Use --output."
        )
    for note in table.notes:
        print(note)
    fits, failures = _fit_all(table, options)
    if options.output:
        _write_csv(fits, table.names, options)
    if options.plot:
        _write_plot(fits, dim, options)
    return 1 if failures else 0
