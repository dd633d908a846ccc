"""One column of text as values. A cell is a value, a marker of a missing one, or an error."""

import argparse
import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
from pyarrow import compute

from .._intake import DATES, DURATIONS, dates_in, time_unit, to_numbers
from . import _dates
from ._numbers import MISSING, as_number, choose_mark, tidy

_arrow: Any = compute
# Numbers that Arrow converts as they are, with a decimal mark to fill in.
_PLAIN = r"^-?[0-9]+([{}][0-9]+)?([eE][+-]?[0-9][0-9]?)?$"
# So many cells tell whether a column holds times.
_TELLING = 101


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


def encoded(column: pa.ChunkedArray) -> tuple[np.ndarray, list[Any]]:
    """An Arrow column as places among its distinct values, which end with None."""
    whole = column.dictionary_encode().unify_dictionaries().combine_chunks()
    return whole.indices.fill_null(-1).to_numpy(), [*whole.dictionary.to_pylist(), None]


class Cells(NamedTuple):
    name: str
    texts: pa.ChunkedArray
    lines: np.ndarray  # the number of each

    def matching(self, pattern: str) -> Iterator[str]:
        for chunk in self.texts.chunks:
            found = chunk.filter(_arrow.match_substring_regex(chunk, pattern))
            yield from map(tidy, found.to_pylist())

    def refuse(self, row: int, problem: str, remedy: str = "") -> NoReturn:
        cell = tidy(self.texts[row].as_py())[:80]
        remedy = remedy or f"Correct it, or pass --na {cell!r} if it marks a missing value."
        raise ValueError(
            f"Line {self.lines[row]}: {cell!r} in column {self.name!r} {problem}. {remedy}"
        )


def _plain_numbers(cells: Cells, mark: str, values: np.ndarray) -> Iterator[tuple[int, str]]:
    """Write them into `values`, and give the row and the text of each other cell."""
    start = 0
    for chunk in cells.texts.chunks:
        plain = _arrow.match_substring_regex(chunk, _PLAIN.format(mark))
        numbers = _arrow.if_else(plain, chunk, None)
        numbers = numbers if mark == "." else _arrow.replace_substring(numbers, mark, ".")
        values[start : start + len(chunk)] = numbers.cast(pa.float64()).to_numpy(False)
        others = np.flatnonzero(~plain.to_numpy(False))
        yield from zip((start + others).tolist(), map(tidy, chunk.take(others).to_pylist()))
        start += len(chunk)


def _numbers(cells: Cells, missing: set[str], mark: str) -> Column:
    values, symbol = np.empty(len(cells.lines)), ""
    sides, has_symbol = np.zeros(values.size, np.int8), np.zeros(values.size, bool)
    for row, cell in _plain_numbers(cells, mark, values):
        if cell.lower() in missing:
            continue
        if (number := as_number(cell)) is None:
            cells.refuse(row, "is not a number")
        if (value := number.value(mark)) is None:
            remedy = "Check --decimal, and whether the column mixes decimal points and commas."
            cells.refuse(row, f"is not a number with the decimal mark {mark!r}", remedy)
        symbol = symbol or number.symbol
        if number.symbol not in ("", symbol):
            cells.refuse(
                row, f"is not in {symbol}, unlike those above", "Convert them to one unit."
            )
        values[row], sides[row], has_symbol[row] = value, number.side, bool(number.symbol)
    if symbol in ("%", "‰") and (bare := (np.abs(values) > 0) & ~has_symbol).any():
        cells.refuse(int(bare.argmax()), f"has no {symbol}, unlike others")
    return Column(values, symbol or None, sides if sides.any() else None)


def _times(cells: Cells, missing: set[str], options: argparse.Namespace) -> Column:
    places, distinct = encoded(cells.texts)
    texts = [tidy(cell or "") for cell in distinct]
    present = [cell for cell in texts if cell.lower() not in missing]
    reading = _dates.reading_of(present, options, cells.name)
    times = {cell: _dates.as_time(cell, reading) for cell in present}
    first, *others = dict.fromkeys(filter(None, map(time_unit, times.values()))) or [DATES]
    # Summer and winter time have different offsets.
    unit = dates_in("UTC") if others and first not in (DATES, DURATIONS) else first
    numbers = {}
    for cell, time in times.items():
        with contextlib.suppress(ValueError, OverflowError):
            numbers |= {} if time is None else {cell: to_numbers("", time, unit)}
    if (wrong := np.array([cell in times and cell not in numbers for cell in texts])[places]).any():
        kind = "time" if unit == DURATIONS else "date"
        cells.refuse(int(wrong.argmax()), f"is not a {kind} like the others")
    return Column(np.array([numbers.get(cell, np.nan) for cell in texts])[places], unit)


def parse(
    cells: Cells, others: list[str], delimiter: str | None, options: argparse.Namespace
) -> Column:
    """`others` are cells from the rest of the table, which may show its decimal mark."""
    missing = missing_texts(options)
    present = (cell for cell in cells.matching(".") if cell.lower() not in missing)
    first = list(itertools.islice(present, _TELLING))
    if sum(map(_dates.is_time, first)) > len(first) / 2:
        return _times(cells, missing, options)
    marked = (cell for cell in cells.matching("[.,．]") if cell.lower() not in missing)
    mark = options.decimal or choose_mark(marked, others, delimiter, cells.name)
    return without_markers(_numbers(cells, missing, mark), options, mark)
