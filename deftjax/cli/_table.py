"""From the bytes of a file to the columns that were asked for."""

import argparse
import collections
import io
from typing import NamedTuple

import numpy as np

from . import _numbers
from ._decode import decode, unpack
from ._layout import PREVIEW, Row, choose_delimiter, find_header, is_comment, split_rows

_TOTALS = {"total", "totals", "sum", "grand total", "subtotal"}


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray  # (rows, columns), with NaN where missing
    groups: list[str | None] | None
    notes: list[str]


def _locate(name: str, header: list[str]) -> int:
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
    return ", ".join(map(repr, header[:30])) + ", …" * (len(header) > 30)


def _select(header: list[str], options: argparse.Namespace) -> tuple[list[int], int | None]:
    by = None if options.by is None else _locate(_numbers.tidy(options.by), header)
    columns = [_locate(_numbers.tidy(name), header) for name in options.column or ()]
    others = [a for a in range(len(header)) if a != by]
    if not columns and len(others) != 1:
        raise ValueError(f"Choose with --column. The columns are: {_listing(header)}.")
    if len({*columns, by}) <= len(columns):
        raise ValueError("A column is named twice. Give each once, in --column or in --by.")
    return columns or others, by


def _read_array(data: bytes, options: argparse.Namespace) -> Table:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"The .npy file is damaged, or holds Python objects ({error}).") from None
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise ValueError(f"The array has shape {array.shape}. Save one row per sample.")
    header: list[str] = list(array.dtype.names or ())
    cells = [array[name] for name in header] or list(array.T if array.ndim == 2 else [array])
    header = header or [str(a + 1) for a in range(len(cells))]
    columns, by = _select(header, options)
    for a in columns:
        if cells[a].dtype.kind not in "biuf":
            raise ValueError(f"Column {header[a]!r} holds {cells[a].dtype}, not real numbers.")
    groups = None if by is None else [None if g != g else str(g) for g in cells[by].tolist()]
    values = np.column_stack([cells[a] for a in columns]).astype(float)
    return Table([header[a] for a in columns], values, groups, [])


def _body(rows: list[Row], header: list[str], spaced: bool, notes: list[str]) -> list[Row]:
    """The rows of data, each as wide as the header."""
    width, body, other = len(header), [], collections.Counter()
    for index, (line, cells) in enumerate(rows):
        lone = sum(map(bool, cells)) == 1 and bool(cells[0]) and not _numbers.is_number(cells[0])
        if cells[:width] == header:
            other["repeated header"] += 1
        elif is_comment(cells) and (len(cells) != width or cells[0].startswith("# ") and lone):
            other["comment"] += 1
        elif lone and len(cells) == 1 < width and index >= len(rows) - 5:
            other["footer"] += 1
        elif (
            index == len(rows) - 1
            and cells[0].lower().rstrip(":") in _TOTALS
            and all(cells[0] != c[0] for _, c in body)
        ):
            other["totals"] += 1
        elif any(cells[width:]) or len(cells) < width:
            hint = (
                "Empty cells need a marker such as NA"
                if spaced
                else "Quote cells that hold the delimiter"
            )
            raise ValueError(
                f"Line {line} has {len(cells)} cells where the table has {width} columns. "
                f"{hint}, or name the --delimiter."
            )
        else:
            body.append((line, cells))
    notes += [f"Skipped {n} {kind} row{'s' * (n > 1)}." for kind, n in other.items()]
    return body


def read(data: bytes, options: argparse.Namespace) -> Table:
    data = unpack(data)
    if data.startswith(b"\x93NUMPY"):
        return _read_array(data, options)
    wanted = [_numbers.tidy(name) for name in (*(options.column or ()), options.by) if name]
    text, guess = decode(data, options.encoding, wanted)
    notes = [f"Read as {guess}; pass --encoding if names look wrong."] if guess else []
    text, delimiter = choose_delimiter(text, options, wanted)
    rows, spaced = list(split_rows(text, delimiter)), delimiter == " "
    if not rows:
        raise ValueError("The file is empty.")
    missing = _numbers.MISSING | {marker.lower() for marker in options.na}
    header, above, start = find_header(rows, wanted, missing, spaced)
    notes += [f"Skipped {above} line{'s' * (above > 1)} above the table."] * (above > 0)
    rows = rows[start:]
    while not header[-1] and not any(any(cells[len(header) - 1 :]) for _, cells in rows):
        header = header[:-1]
    columns, by = _select(header, options)
    body = _body(rows, header, spaced, notes)
    lines, values = [line for line, _ in body], []
    others = [cell for _, cells in body[:PREVIEW] for cell in cells]
    for a in columns:
        cells = [cells[a] for _, cells in body]
        mark = options.decimal or _numbers.choose_mark(cells, others, delimiter, header[a])
        values.append(_numbers.parse(cells, lines, mark, missing, header[a]))
    # NA may be a real group, such as North America, unless --na says otherwise.
    absent = {"", *options.na}
    groups = None if by is None else [None if c[by] in absent else c[by] for _, c in body]
    return Table([header[a] for a in columns], np.column_stack(values), groups, notes)
