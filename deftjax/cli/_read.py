"""From the bytes of a file to the columns that were asked for."""

import argparse
import functools
import io
import itertools
from collections.abc import Callable, Iterator
from decimal import Decimal

import numpy as np
import pyarrow as pa

from .._intake import DURATIONS, is_time, time_unit, to_numbers
from ._body import Shape, counted, gather, has_row_names, split_units, without_row_name
from ._column import Cells, Column, encoded, missing_texts, parse, without_markers
from ._decode import LEGACY, encoding_of
from ._header import find_header
from ._layout import PREVIEW, choose_delimiter
from ._numbers import Exact, as_number, tidy, without_mark
from ._rows import BLOCK, Block, split_blocks, tidy_rows
from ._table import Table, as_text, assemble, choose, groups_of, wanted_names
from ._typed import Typed, typed_table
from ._unpack import ZIP, unpack
from ._workbook import read_sheet

_NUMBERS = int, float, Decimal
# The rows of a table from its start, in blocks of a given size.
Source = Callable[[int], Iterator[Block]]


def _from_typed(table: Typed, options: argparse.Namespace) -> Table:
    header = list(map(tidy, table.names))
    choice = choose(header, options)

    def read_text(a: int) -> Column:
        places, labels = table.labels(a)
        used, first, places = np.unique(places, return_index=True, return_inverse=True)
        items = (labels[i] for i in used)
        texts = [without_mark(Exact(x)) if type(x) in _NUMBERS else as_text(x) for x in items]
        cells = Cells(header[a], pa.chunked_array([texts], pa.string()), first + 1)
        values, unit, sides = parse(cells, [], None, options)
        return Column(values[places], unit, None if sides is None else sides[places])

    def read(a: int) -> Column:
        values = table.column(a)
        if unit := time_unit(values):
            return Column(to_numbers(header[a], values, unit), unit)
        if values.ndim > 1 or values.dtype.kind not in "biufOUS":
            raise ValueError(f"Column {header[a]!r} holds {values.dtype}, not real numbers.")
        if values.dtype.kind in "OUS":
            return read_text(a)
        return without_markers(
            Column(values if values.dtype.kind == "f" else 1.0 * values), options
        )

    by = choice.by
    groups = None if by is None else groups_of(header[by], *table.labels(by), options)
    return assemble(header, choice, read, groups, [])


def _unit(text: str, missing: set[str]) -> str | None:
    """From a row of units. The library's own names for times are no plain units."""
    unit = None if text.lower() in missing else text.strip("()[] ")
    return "s" if unit == DURATIONS else None if is_time(unit) else unit


def _from_rows(
    source: Source, delimiter: str | None, options: argparse.Namespace, notes: list[str]
) -> Table:
    if not (rows := list(itertools.islice(tidy_rows(source(1)), 2 * PREVIEW))):
        raise ValueError("The file is empty.")
    missing, spaced = missing_texts(options), delimiter == " "
    wanted = [x for x in wanted_names(options) if x != options.by or not x.isdecimal()]
    header, above, start, given = find_header(rows, wanted, missing, spaced, options.header)
    notes += [f"Skipped {counted(above, 'line')} above the table."] * (above > 0)
    if given and options.header is None and all(map(as_number, filter(None, header))):
        notes.append(
            f"Line {rows[above][0]} is taken for the header; --no-header reads it as data."
        )
    done, rows = rows[start - 1][0] if start else 0, rows[start:]
    if row_names := given and has_row_names(rows, len(header)):
        notes.append("The header is one name short, so the first column is taken for row names.")
        rows = [(line, list(without_row_name(cells, len(header)))) for line, cells in rows]
    while (
        len(header) > 1 and not header[-1] and not any(any(c[len(header) - 1 :]) for _, c in rows)
    ):
        header = header[:-1]
    choice = choose(header, options)
    if units := given and split_units(rows, choice.measured, missing):
        done = rows[0][0]
        notes.append(f"Skipped line {done} as a row of units.")

    shape = Shape(header if given else [""] * len(header), choice.measured, row_names, delimiter)
    blocks = (x if x.lines[0] > done else x.only(x.lines > done) for x in source(BLOCK))
    lines, columns = gather(blocks, shape, choice.by, notes)
    others = [cell for _, cells in rows for cell in cells]

    def read(a: int) -> Column:
        cells = Cells(header[a], columns[a], lines)
        column = parse(cells, others, delimiter if len(header) > 1 else None, options)
        return column._replace(unit=column.unit or (_unit(units[a], missing) if units else None))

    by = choice.by
    groups = None if by is None else groups_of(header[by], *encoded(columns[by]), options)
    return assemble(header, choice, read, groups, notes)


def _from_text(data: bytes, options: argparse.Namespace, hints: list[str]) -> Table:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted workbook. Save it as .xlsx or CSV.")
    encoding = options.encoding or encoding_of(data)
    try:
        lines = functools.partial(io.TextIOWrapper, encoding=encoding)
        if "\0" in (head := lines(io.BytesIO(data)).read(1_000_000)):
            raise ValueError("The file is not text. Save it as CSV UTF-8, or name its --encoding.")
        if options.encoding is None and encoding == LEGACY:
            hints.append(f"Read as {LEGACY}; pass --encoding if names look wrong.")
        delimiter = choose_delimiter(head, options, wanted_names(options))

        def source(size: int) -> Iterator[Block]:
            return split_blocks(lines(io.BytesIO(data)), delimiter, options.quotes, size)

        return _from_rows(source, delimiter, options, list(hints))
    except UnicodeError as error:
        raise ValueError(f"The file is not {encoding} ({error}). Name its --encoding.") from None


def read(data: bytes, options: argparse.Namespace) -> Table:
    data = unpack(data, options.max_size)
    if typed := typed_table(data, options.max_size):
        return _from_typed(typed, options)
    # What was assumed of the file, which may be the cause of any error.
    hints: list[str] = []
    try:
        if not data.startswith(ZIP):
            return _from_text(data, options, hints)
        sheet = read_sheet(data, options.sheet, options.max_size, hints)
        return _from_rows(lambda _: iter([sheet] if sheet.rows else []), None, options, list(hints))
    except ValueError as error:
        raise ValueError(" ".join([str(error), *hints])) from None
