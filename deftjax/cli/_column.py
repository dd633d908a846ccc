"""One column of text as values. A cell is a value, a marker of a missing one, or an error."""

import argparse
import contextlib
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._intake import DATES, DURATIONS, dates_in, time_unit, to_numbers
from . import _dates
from ._numbers import MISSING, Exact, as_number, choose_mark, tidy


class Column(NamedTuple):
    values: np.ndarray  # NaN where missing
    unit: str | None = None
    sides: np.ndarray | None = None  # −1 or 1 where the value is a limit, if any is


def is_value(cell: str) -> bool:
    return as_number(cell) is not None or _dates.is_time(cell)


def missing_texts(options: argparse.Namespace) -> set[str]:
    return MISSING | {tidy(marker).lower() for marker in options.na}


def without_markers(column: Column, options: argparse.Namespace, mark: str = ".") -> Column:
    """Markers compare as numbers, so that -999 finds -999.0."""
    numbers = filter(None, (as_number(tidy(marker)) for marker in options.na))
    markers = [x.value(x.marks[0] if len(x.marks) == 1 else mark) for x in numbers]
    values = column.values
    if not markers:
        return column
    with np.errstate(over="ignore"):
        absent = np.isin(values, np.array(markers, values.dtype)) & ~np.isnan(values)
    return column._replace(values=np.where(absent, np.nan, values))


class Cells(NamedTuple):
    name: str
    texts: list[str]
    lines: Any  # the number of each

    def refuse(self, row: int, problem: str, remedy: str = "") -> NoReturn:
        cell = self.texts[row][:80]
        remedy = remedy or f"Correct it, or pass --na {cell!r} if it marks a missing value."
        raise ValueError(
            f"Line {self.lines[row]}: {cell!r} in column {self.name!r} {problem}. {remedy}"
        )


def _numbers(cells: Cells, rows: list[int], mark: str) -> Column:
    values, sides = np.full(len(cells.texts), np.nan), np.zeros(len(cells.texts), np.int8)
    symbol = ""
    for row in rows:
        cell = cells.texts[row]
        number, own = as_number(cell), "." if type(cell) is Exact else mark
        if number is None or (value := number.value(own)) is None:
            cells.refuse(row, "is not a number")
        symbol = symbol or number.symbol
        if number.symbol not in ("", symbol):
            cells.refuse(
                row, f"is not in {symbol}, unlike those above", "Convert them to one unit."
            )
        values[row], sides[row] = value, number.side
    if symbol in ("%", "‰"):
        bare = (row for row in rows if values[row] and not cells.texts[row].endswith((symbol, ")")))
        if (row := next(bare, None)) is not None:
            cells.refuse(row, f"has no {symbol}, unlike others")
    return Column(values, symbol or None, sides if sides.any() else None)


def _times(cells: Cells, rows: list[int], order: str | None) -> Column:
    distinct = list(dict.fromkeys(cells.texts[row] for row in rows))
    days = _dates.day_first(distinct, order, cells.name)
    times = {cell: _dates.as_time(cell, days) for cell in distinct}
    kinds = {cell: time_unit(time) for cell, time in times.items()}
    first, *others = dict.fromkeys(filter(None, kinds.values())) or [DATES]
    # Summer and winter time have different offsets.
    unit = dates_in("UTC") if others and first not in (DATES, DURATIONS) else first
    values, numbers = np.full(len(cells.texts), np.nan), {}
    for cell, time in times.items():
        with contextlib.suppress(ValueError, OverflowError):
            numbers |= {} if time is None else {cell: to_numbers("", time, unit)}
    for row in rows:
        if cells.texts[row] not in numbers:
            cells.refuse(row, f"is not a {'time' if unit == DURATIONS else 'date'} like the others")
        values[row] = numbers[cells.texts[row]]
    return Column(values, unit)


def parse(
    cells: Cells, others: list[str], delimiter: str | None, options: argparse.Namespace
) -> Column:
    """`others` are cells from the rest of the table, which may show its decimal mark."""
    missing = missing_texts(options)
    rows = [row for row, cell in enumerate(cells.texts) if cell.lower() not in missing]
    present = [cells.texts[row] for row in rows]
    if sum(map(_dates.is_time, present[:101])) > len(present[:101]) / 2:
        return _times(cells, rows, options.date_order)
    mark = options.decimal or choose_mark(present, others, delimiter, cells.name)
    return without_markers(_numbers(cells, rows, mark), options, mark)
