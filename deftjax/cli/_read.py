"""From the bytes of a file to the columns that were asked for."""

import argparse
import contextlib
import functools
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .._intake import DURATIONS, is_time, time_unit, to_numbers
from ._binary import Typed, typed_table, workbook_rows
from ._body import counted, data_rows, split_units, without_row_names
from ._bulk import Dialect, middle_of, read_middle
from ._column import Cells, Column, is_value, missing_texts, parse, without_markers
from ._decode import decode
from ._header import find_header
from ._layout import PREVIEW, Row, choose_delimiter, split_rows
from ._numbers import Exact, as_number, choose_mark, tidy
from ._table import Choice, Table, as_text, assemble, choose, groups_of, wanted_names
from ._unpack import ZIP, unpack

_NUMBERS = int, float, Decimal


def _from_typed(table: Typed, options: argparse.Namespace) -> Table:
    header = list(map(tidy, table.names))
    choice = choose(header, options)

    def read(a: int) -> Column:
        values = table.column(a)
        if unit := time_unit(values):
            return Column(to_numbers(header[a], values, unit), unit)
        if values.ndim > 1 or values.dtype.kind not in "biufOUS":
            raise ValueError(f"Column {header[a]!r} holds {values.dtype}, not real numbers.")
        if values.dtype.kind in "OUS":
            texts = [Exact(x) if type(x) in _NUMBERS else as_text(x) for x in values.tolist()]
            return parse(Cells(header[a], texts, range(1, len(texts) + 1)), [], None, options)
        return without_markers(
            Column(values if values.dtype.kind == "f" else 1.0 * values), options
        )

    by = choice.by
    groups = None if by is None else groups_of(header[by], *table.labels(by), options)
    return assemble(header, choice, read, groups, [])


class _Body(NamedTuple):
    """The rows of data, and what those above them say."""

    header: list[str]
    choice: Choice
    rows: list[Row]
    units: list[str] | None
    delimiter: str | None

    @property
    def others(self) -> list[str]:
        return [x for _, cells in self.rows[:PREVIEW] for x in cells]

    def cells(self, a: int) -> Cells:
        return Cells(self.header[a], [x[a] for _, x in self.rows], [line for line, _ in self.rows])

    def column(self, a: int, options: argparse.Namespace) -> Column:
        column, units = parse(self.cells(a), self.others, self.delimiter, options), self.units
        known = units and units[a].lower() not in missing_texts(options)
        unit = units[a].strip("()[] ") if units and known else None
        unit = "s" if unit == DURATIONS else None if is_time(unit) else unit
        return column._replace(unit=column.unit or unit)


def _body_of(
    rows: list[Row], delimiter: str | None, options: argparse.Namespace, notes: list[str]
) -> _Body:
    if not rows:
        raise ValueError("The file is empty.")
    missing, spaced = missing_texts(options), delimiter == " "
    wanted = [x for x in wanted_names(options) if x != options.by or not x.isdecimal()]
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
    choice = choose(header, options)
    units = split_units(rows, choice.measured, missing) if given else None
    notes += [f"Skipped line {rows[0][0]} as a row of units."] if units else []
    body = data_rows(rows[bool(units) :], header if given else [""] * len(header), spaced, notes)
    return _Body(header, choice, body, units, delimiter)


def _from_body(body: _Body, options: argparse.Namespace, notes: list[str]) -> Table:
    by, header = body.choice.by, body.header
    groups = (
        None if by is None else groups_of(header[by], slice(None), body.cells(by).texts, options)
    )
    return assemble(header, body.choice, lambda a: body.column(a, options), groups, notes)


def _text_body(data: bytes, options: argparse.Namespace, notes: list[str]) -> _Body:
    text, guess = decode(data, options.encoding, wanted_names(options))
    notes += [f"Read as {guess}; pass --encoding if names look wrong."] if guess else []
    text, delimiter = choose_delimiter(text, options, wanted_names(options))
    return _body_of(list(split_rows(text, delimiter, options.quotes)), delimiter, options, notes)


def _in_bulk(data: bytes, middle: slice, options: argparse.Namespace) -> Table | None:
    """If the chosen columns hold plain numbers, and no row between the ends is left out."""
    notes, missing = [], missing_texts(options)
    body = _text_body(data[: middle.start] + data[middle.stop :], options, notes)
    header, choice, delimiter = body.header, body.choice, str(body.delimiter)
    ends = {a: body.column(a, options) for a in choice.measured}
    # The probe is refused wherever a number like it in the middle would be.
    marks = {
        options.decimal or choose_mark([*body.cells(a).texts, "1.234"], body.others, delimiter, "")
        for a in ends
    }
    plain = not any(x.unit or x.sides is not None for x in ends.values()) and len(marks) == 1
    # A name that reads as a number would hide a repeated header.
    hidden = any(is_value(header[a]) or header[a].lower() in missing for a in ends)
    plain &= not hidden or all(map(is_value, header))
    if not plain or delimiter == " " or choice.by in ends or any("totals" in x for x in notes):
        return None
    dialect = Dialect(delimiter, options.quotes, mark := marks.pop(), missing, len(header))
    if (found := read_middle(data, middle, dialect, list(ends), choice.by)) is None:
        return None
    first = data.count(b"\n", 0, middle.start)
    before, groups = sum(line <= first for line, _ in body.rows), None

    def read(a: int) -> Column:
        own = ends[a].values
        values = np.concatenate([own[:before], *found[0].pop(a), own[before:]])
        return without_markers(Column(values), options, mark)

    if choice.by is not None:
        (places, labels), texts = found[1], body.cells(choice.by).texts
        own = np.arange(len(texts), dtype=places.dtype)
        places = np.concatenate([own[:before], places + len(texts), own[before:]])
        labels = [x and x.replace("\ufeff", "") for x in labels]
        groups = groups_of(header[choice.by], places, texts + labels, options)
    return assemble(header, choice, functools.cache(read), groups, notes)


def read(data: bytes, options: argparse.Namespace) -> Table:
    data, notes = unpack(data, options.max_size), []
    if typed := typed_table(data, options.max_size):
        return _from_typed(typed, options)
    if data.startswith(ZIP):
        rows = workbook_rows(data, options.sheet, options.max_size, notes)
        return _from_body(_body_of(rows, None, options, notes), options, notes)
    if options.encoding is None and (middle := middle_of(data)):
        # An error is told by the reading of all lines, which knows their numbers.
        with contextlib.suppress(ValueError):
            if (table := _in_bulk(data, middle, options)) is not None:
                return table
    return _from_body(_text_body(data, options, notes), options, notes)
