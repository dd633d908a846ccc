"""From the bytes of a file to the columns that were asked for."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._intake import DURATIONS, Times, Units, is_time, time_unit, to_numbers, to_times
from ._binary import Typed, typed_table, workbook_rows
from ._body import counted, data_rows, split_units, without_row_names
from ._column import Cells, Column, missing_texts, parse, without_markers
from ._decode import decode
from ._header import find_header
from ._layout import PREVIEW, Row, choose_delimiter, split_rows
from ._numbers import as_number, tidy
from ._unpack import ZIP, unpack


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray  # (rows, columns), with NaN where missing
    groups: list[str | None] | None
    notes: list[str]
    units: Units = None
    sides: np.ndarray | None = None  # −1 or 1 where the value is a limit
    weights: np.ndarray | None = None
    errors: np.ndarray | None = None  # like `values`
    along: np.ndarray | None = None


class Choice(NamedTuple):
    """The positions of the columns that the options name."""

    columns: list[int]
    by: int | None
    weights: int | None
    errors: list[int | float]  # a column, or one value for all rows
    along: int | None

    @property
    def measured(self) -> list[int]:
        named = *self.columns, self.weights, self.along, *self.errors
        return [a for a in named if isinstance(a, int)]


def _locate(name: str, header: list[str]) -> int:
    name = tidy(name)
    same = [a for a, cell in enumerate(header) if cell == name]
    same = same or [a for a, cell in enumerate(header) if cell.casefold() == name.casefold()]
    if len(same) > 1:
        raise ValueError(f"{len(same)} columns are called {name!r}. Give its number instead.")
    if same:
        return same[0]
    if name.isdecimal() and 1 <= int(name) <= len(header):
        return int(name) - 1
    raise ValueError(f"There is no column {name!r}. The columns are: {_listing(header)}.")


def _listing(header: list[str]) -> str:
    return ", ".join(repr(name[:60]) for name in header[:30]) + ", …" * (len(header) > 30)


def _is_constant(error: str) -> bool:
    """A whole number is a column's, as everywhere else."""
    number = as_number(error)
    return (
        number is not None
        and number.value(".") is not None
        and not error.isdecimal()
        and not number.symbol
    )


def _choose(header: list[str], options: argparse.Namespace) -> Choice:
    named = options.by, options.weights, options.along
    by, weights, along = (None if x is None else _locate(x, header) for x in named)
    errors = [float(x) if _is_constant(x) else _locate(x, header) for x in options.errors]
    columns = [_locate(name, header) for name in options.column or ()]
    taken = [a for a in (*{by, along}, weights, *set(errors)) if isinstance(a, int)]
    others = [a for a in range(len(header)) if a not in taken]
    # pandas writes its index without a name.
    others = others[1:] if len(others) == 2 and others[0] == 0 and not header[0] else others
    if not columns and len(others) != 1:
        raise ValueError(f"Choose with --column. The columns are: {_listing(header)}.")
    if len({*columns, *taken}) < len(columns) + len(taken):
        raise ValueError(
            "A column is named twice. Give each once, in --column or in another option."
        )
    if len(errors) not in (0, 1, len(columns)):
        raise ValueError("Give --errors once, or once for each --column.")
    return Choice(columns or others, by, weights, errors, along)


def _assemble(
    header: list[str], choice: Choice, read: Callable[[int], Column], groups: Any, notes: list[str]
) -> Table:
    found = {a: read(a) for a in choice.measured}
    own = [found[a] for a in choice.columns]
    for a, column in found.items():
        if column.sides is not None and choice.columns != [a]:
            raise ValueError(
                f"Column {header[a]!r} holds limits such as <0.5. Those can be fitted only as the "
                "one --column. Fit it alone, or correct them."
            )
    values = np.column_stack([column.values for column in own]).astype(float)
    errors = np.empty_like(values) if choice.errors else None
    for i, a in enumerate(choice.errors * len(own) if len(choice.errors) == 1 else choice.errors):
        error = found[a] if isinstance(a, int) else Column(np.array(a))
        if error.unit == DURATIONS:
            error = Column(to_numbers("errors", Times(error.values, DURATIONS), own[i].unit, True))
        elif error.unit in ("%", "‰") and error.unit != own[i].unit:
            raise ValueError(
                f"--errors must be in the units of the values, and not in {error.unit}."
            )
        errors[:, i] = error.values  # pyright: ignore[reportOptionalSubscript]
    units = tuple(column.unit for column in own)
    weights, along = (
        None if a is None else found[a].values for a in (choice.weights, choice.along)
    )
    names = [header[a] for a in choice.columns]
    beside = own[0].sides, weights, errors, along
    return Table(names, values, groups, notes, units if any(units) else None, *beside)


def _texts(values: Any) -> list[str]:
    if isinstance(values, Times):
        values = to_times(values.numbers, values.unit)
    items = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.tolist()]
    return ["" if x is None or x != x else tidy(str(x)) for x in items]


def _groups(labels: list[str], options: argparse.Namespace) -> list[str | None]:
    """NA may be a real group, such as North America, unless --na says otherwise."""
    absent = {"", *options.na}
    return [None if label in absent else label for label in labels]


def _from_typed(table: Typed, options: argparse.Namespace) -> Table:
    header = list(map(tidy, table.names))
    choice = _choose(header, options)

    def read(a: int) -> Column:
        values = table.column(a)
        if unit := time_unit(values):
            return Column(to_numbers(header[a], values, unit), unit)
        if values.ndim > 1 or values.dtype.kind not in "biufOUS":
            raise ValueError(f"Column {header[a]!r} holds {values.dtype}, not real numbers.")
        if values.dtype.kind in "OUS":
            return parse(
                Cells(header[a], _texts(values), range(1, len(values) + 1)), [], None, options
            )
        return without_markers(
            Column(values if values.dtype.kind == "f" else 1.0 * values), options
        )

    groups = None if choice.by is None else _groups(_texts(table.column(choice.by)), options)
    return _assemble(header, choice, read, groups, [])


def _wanted(options: argparse.Namespace) -> list[str]:
    errors = (x for x in options.errors if not _is_constant(x))
    named = *(options.column or ()), options.by, options.weights, options.along, *errors
    return [tidy(x) for x in named if x]


def _from_rows(
    rows: list[Row], delimiter: str | None, options: argparse.Namespace, notes: list[str]
) -> Table:
    if not rows:
        raise ValueError("The file is empty.")
    missing, spaced = missing_texts(options), delimiter == " "
    wanted = [x for x in _wanted(options) if x != options.by or not x.isdecimal()]
    header, above, start, given = find_header(rows, wanted, missing, spaced, options.header)
    notes += [f"Skipped {counted(above, 'line')} above the table."] * (above > 0)
    if given and options.header is None and all(map(as_number, filter(None, header))):
        notes.append(
            f"Line {rows[above][0]} is taken for the header; --no-header reads it as data."
        )
    rows = without_row_names(rows[start:], len(header), notes) if given else rows[start:]
    while (
        len(header) > 1 and not header[-1] and not any(any(c[len(header) - 1 :]) for _, c in rows)
    ):
        header = header[:-1]
    choice = _choose(header, options)
    units = split_units(rows, choice.measured, missing) if given else None
    notes += [f"Skipped line {rows[0][0]} as a row of units."] if units else []
    body = data_rows(rows[bool(units) :], header if given else [""] * len(header), spaced, notes)
    lines, others = [line for line, _ in body], [x for _, cells in body[:PREVIEW] for x in cells]

    def read(a: int) -> Column:
        column = parse(
            Cells(header[a], [cells[a] for _, cells in body], lines), others, delimiter, options
        )
        unit = units[a].strip("()[] ") if units and units[a].lower() not in missing else None
        unit = "s" if unit == DURATIONS else None if is_time(unit) else unit
        return column._replace(unit=column.unit or unit)

    groups = None if choice.by is None else _groups([c[choice.by] for _, c in body], options)
    return _assemble(header, choice, read, groups, notes)


def read(data: bytes, options: argparse.Namespace) -> Table:
    data, notes = unpack(data, options.max_size), []
    if typed := typed_table(data, options.max_size):
        return _from_typed(typed, options)
    if data.startswith(ZIP):
        return _from_rows(
            workbook_rows(data, options.sheet, options.max_size, notes), None, options, notes
        )
    text, guess = decode(data, options.encoding, _wanted(options))
    notes += [f"Read as {guess}; pass --encoding if names look wrong."] if guess else []
    text, delimiter = choose_delimiter(text, options, _wanted(options))
    return _from_rows(list(split_rows(text, delimiter, options.quotes)), delimiter, options, notes)
