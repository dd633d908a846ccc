"""What the command gives: summaries, a table of the density, and a figure."""

import argparse
import contextlib
import csv
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import Estimate, Status
from .._intake import is_date, is_time, time_text, to_times
from .._result import in_numbers, parts_of

Fits = dict[str | None, Estimate]  # by group

# Up to so many groups are drawn over one another. More get a row or a panel each.
_OVERLAID = {1: 6, 2: 4, 3: 6}
MAX_DRAWN = {1: 1000, 2: 64, 3: 6}


def _texts(fit: Estimate, values: Any, length: bool = False) -> list[str]:
    """One value for each axis, with the digits that its spread calls for."""
    spreads, units = np.ravel(in_numbers(fit).std()).tolist(), fit.units or (None,) * fit.grid.ndim
    return [
        time_text(x, str(unit), spread or 1, length)
        if is_time(unit)
        else f"{x:.{4 + int(np.log10(max(abs(x) / (spread or np.inf), 1)))}g}"
        for x, spread, unit in zip(np.ravel(values).tolist(), spreads, units)
    ]


def _moments(fit: Estimate) -> dict[str, list[str]]:
    """Around a circle, the usual ones would depend on where it is cut."""
    plain = in_numbers(fit)
    if any(fit.grid.periodic):
        return {"circular mean": _texts(fit, plain.circular_mean())}
    return {"mean": _texts(fit, plain.mean()), "sd": _texts(fit, plain.std(), length=True)}


def _summary_row(fit: Estimate) -> dict[str, str]:
    row = {"samples": f"{float(parts_of(fit)[1].size):.6g}", "dropped": str(fit.num_dropped)}
    for title, texts in _moments(fit).items():
        row |= {title + f" {n}" * (len(texts) > 1): x for n, x in zip(fit.names or (), texts)}
    levels = {"5%": 0.05, "median": 0.5, "95%": 0.95} if fit.grid.periodic == (False,) else {}
    row |= {name: _texts(fit, in_numbers(fit).ppf(q))[0] for name, q in levels.items()}
    return row | {"status": Status(fit.status).name}


def printable(text: str) -> str:
    return "".join(x if x.isprintable() else " " for x in text)


def summary(fits: Fits, by: str | None) -> str:
    """One fit in full, or one table with a row for each group."""
    if None in fits:
        moments = _moments(fits[None])
        texts = ", ".join(map(" ± ".join, zip(*moments.values())))
        return f"{fits[None]}\n  {' ± '.join(moments):<13} {texts}"
    rows = {str(group): _summary_row(fit) for group, fit in fits.items()}
    table = [
        [str(by), *next(iter(rows.values()))],
        *([group, *row.values()] for group, row in rows.items()),
    ]
    table = [list(map(printable, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*table)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]])
        for row in table
    ]
    doubts = [f"{by} = {g}: {fit.message}" for g, fit in fits.items() if fit.status != Status.OK]
    return "\n".join([*lines, *[""] * bool(doubts), *map(printable, doubts)])


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    plain_number = name[1:].replace(".", "", 1).isdecimal() and name[0] in "+-"
    return "'" + name if name.startswith(tuple("=+-@\t\r")) and not plain_number else name


def _places(fit: Estimate) -> list[np.ndarray]:
    """The cells' centres. Dates are written as such, and durations in seconds."""
    units = fit.units or (None,) * fit.grid.ndim
    centers = [
        to_times(x, str(u)) if is_date(u) else np.asarray(x)
        for x, u in zip(fit.grid.centers, units)
    ]
    return list(np.meshgrid(*centers, indexing="ij"))


def write_csv(fits: Fits, names: list[str], options: argparse.Namespace) -> None:
    added = ["density", *("lower", "upper") * bool(options.band), *["cdf"] * (len(names) == 1)]
    tables = {}
    for group, fit in fits.items():
        band = fit.band(level=options.band) if options.band else ()
        cdf = [fit.cdf(fit.grid.centers[0])] if len(names) == 1 else []
        tables[group] = [*_places(fit), fit.density, *band, *cdf]
    write_table([options.by] * (options.by is not None) + names, added, tables, options.output)


def write_table(header: list[str], added: list[str], tables: dict[Any, list], path: str) -> None:
    """Each group's columns. The `added` names give way to those of the file, in the `header`."""
    for name in added:
        while name in header:
            name += "_"
        header.append(name)
    with contextlib.ExitStack() as stack:
        piped = path == "-"
        file = (
            sys.stdout
            if piped
            else stack.enter_context(open(path, "w", newline="", encoding="utf-8"))
        )
        if piped and hasattr(file, "reconfigure"):
            file.reconfigure(encoding="utf-8")  # pyright: ignore
        writer = csv.writer(file, lineterminator="\n" if piped else "\r\n")
        writer.writerow(map(_as_text, header))
        for group, columns in tables.items():
            label = [] if group is None else [_as_text(group)]
            writer.writerows(
                [*label, *map(str, row)] for row in zip(*(np.asarray(x).ravel() for x in columns))
            )


def _panels(fits: Fits, by: str) -> Any:
    """A plane for each group, all on the same axes."""
    import matplotlib.pyplot as plt

    across = int(np.ceil(np.sqrt(len(fits))))
    down, side = -(-len(fits) // across), max(1.7, 8 / across)
    size = side * across + 1, side * down + 1
    figure, axes = plt.subplots(
        down, across, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (group, fit) in zip(axes.flat, fits.items()):
        fit.plot(ax, marginals=False, legend=False)
        ax.set_title(str(group), parse_math=False, fontsize="medium")
    labels = axes[0, 0].get_xlabel(), axes[0, 0].get_ylabel()
    for index, ax in enumerate(axes.flat):
        ax.set(xlabel="", ylabel="", visible=index < len(fits))
        ax.tick_params(labelbottom=index + across >= len(fits), labelsize="small")
    figure.supxlabel(labels[0], parse_math=False)
    figure.supylabel(labels[1], parse_math=False)
    figure.suptitle(f"By {by}: contours around 50, 80 and 95% of the mass", parse_math=False)
    return figure


def saved_figure(draw: Callable[[], Any], path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = draw()
    figure.savefig(path, dpi=150, format=Path(path).suffix[1:] or "png")
    plt.close(figure)


def figure_of(fits: Fits, dim: int, options: argparse.Namespace) -> Any:
    from .. import plot

    figure: Any
    band: Any = {"band": options.band or None} if dim == 1 else {}
    if None in fits:
        figure = np.ravel(fits[None].plot(**band))[0].figure
    elif len(fits) <= _OVERLAID[dim]:
        figure = np.ravel(plot.overlay(fits, **band))[0].figure
        for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
            legend.set_title(options.by)
            legend.get_title().set_parse_math(False)
    elif dim == 1:
        ax = plot.ridge(fits, overlap=2.5)
        figure = ax.set_ylabel(options.by, parse_math=False).figure
    else:
        figure = _panels(fits, options.by)
    return figure
