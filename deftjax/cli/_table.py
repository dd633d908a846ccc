"""Find the table in a file: its delimiter, its header, and the columns that were asked for."""

import argparse
import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import _numbers
from ._decode import decode, unpack

Row = tuple[int, list[str]]  # a line number and its cells

# Earlier ones win a tie: a table with semicolons may well hold commas, but seldom the reverse.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# The layout is judged from this many rows.
_PREVIEW = 300
_TOTALS = {"total", "totals", "sum", "grand total", "subtotal"}


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray  # (rows, columns), with NaN where missing
    groups: list[str | None] | None
    notes: list[str]


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Every row that holds something."""
    lines = io.StringIO(text, newline=None)
    stripped = (
        (line.replace("\t", " ").strip() + "\n" for line in lines) if delimiter == " " else lines
    )
    reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)
    try:
        line = 1
        for cells in reader:
            if len(cells) and cells[-1].endswith("\n") and reader.line_num > line:
                raise csv.Error("a quote is never closed")
            if any(cells := [_numbers.tidy(cell) for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} cannot be read: {error}. Check its quotes.") from None  # pyright: ignore


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and cells[0].lower() not in _numbers.MISSING


def _uncomment(cells: list[str]) -> list[str]:
    """A header as `np.savetxt` writes it."""
    if not cells[0].startswith("# ") and cells[0] != "#":
        return cells
    return [cells[0][2:].strip(), *cells[1:]]


def _fitness(text: str, delimiter: str, wanted: list[str]) -> tuple[bool, float, bool]:
    """How well a delimiter explains the file. Higher is better."""
    rows = []
    # A broken row is reported once the delimiter is chosen.
    with contextlib.suppress(ValueError):
        rows.extend(cells for _, cells in itertools.islice(_rows(text, delimiter), _PREVIEW))
    named = any(all(name in _uncomment(cells) for name in wanted) for cells in rows)
    data = [len(cells) for cells in rows if any(map(_numbers.is_number, cells))]
    width, count = (collections.Counter(data).most_common(1) or [(0, 0)])[0]
    return named, round(count / max(len(rows), 1), 1), width > 1


def _choose_delimiter(text: str, options: argparse.Namespace, wanted: list[str]) -> tuple[str, str]:
    """The text without any `sep=` line, and its delimiter."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    if declared:
        text = text[declared.end() - 1 :]
    given = options.delimiter or (declared and declared[1])
    if given:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
        if len(delimiter) != 1:
            raise ValueError("--delimiter must be one character, 'tab' or 'space'.")
        return text, delimiter
    head = [line.strip() for line in text[:100_000].splitlines()[:_PREVIEW] if line.strip()]
    names = [name for name in wanted if not name.isdecimal()]
    # Lines such as 3,14 are one column with a decimal comma, or two of integers. A header tells.
    numbers = [line for line in head if _numbers.is_number(_numbers.tidy(line))]
    above = head[: head.index(numbers[0])] if numbers else []
    if len(numbers) > 0.7 * (len(head) - len(above)) and any("," in line for line in numbers):
        if options.decimal == "," or (above and "," not in above[-1]):
            return text, ";"
        if not above and not options.decimal:
            raise ValueError(
                f"Lines such as {next(n for n in numbers if ',' in n)} could be two columns or "
                "one. Pass --delimiter , for two, or --decimal , for one."
            )
    return text, max(_DELIMITERS, key=lambda delimiter: _fitness(text, delimiter, names))


def _find_header(
    rows: list[Row], wanted: list[str], missing: set[str], spaced: bool
) -> tuple[list[str] | None, int]:
    """The header, if there is one, and the index of the first row of data."""

    def header_at(i: int) -> list[str]:
        cells = _uncomment(rows[i][1])
        return cells[1:] if spaced and not cells[0] else cells

    preview = [cells for _, cells in rows[:_PREVIEW]]
    numeric = [
        i
        for i, cells in enumerate(preview)
        if any(map(_numbers.is_number, cells)) and not _is_comment(cells)
    ]
    width = collections.Counter(len(preview[i]) for i in numeric).most_common(1)
    width = width[0][0] if width else 0
    full = [i for i in range(len(preview)) if len(header_at(i)) >= width - 1]

    def names_columns(i: int) -> bool:
        cells = header_at(i)
        textual = any(c.lower() not in missing and not _numbers.is_number(c) for c in cells)
        return textual and all(name in cells for name in wanted)

    matches = [i for i in full if wanted and names_columns(i)]
    if matches and (
        not all(name.isdecimal() for name in wanted)
        or matches[0] == 0
        and sum(map(_numbers.is_number, preview[0])) > 0
        and _heads(preview)
    ):
        best = next((i for i in matches if len(header_at(i)) >= width), matches[0])
        return header_at(best), best + 1
    start = next(
        (i for i in numeric if len(preview[i]) == width and not _heads(preview[i:])), len(rows)
    )
    while start and all(
        c.lower() in missing or _numbers.is_number(c) for c in preview[min(start, len(preview)) - 1]
    ):
        start = min(start, len(preview)) - 1
    if start == len(rows):
        return header_at(0), 1
    if start and start - 1 in full and sum(map(bool, header_at(start - 1))) > (width > 2):
        return header_at(start - 1), start
    return None, start


def _heads(rows: list[list[str]]) -> bool:
    """Whether the first row has words above a column of numbers."""
    return any(
        cell.lower() not in _numbers.MISSING and not _numbers.is_number(cell)
        and sum(a < len(row) and _numbers.is_number(row[a]) for row in rows[1:21]) > len(rows[1:21]) / 2
        for a, cell in enumerate(rows[0])
    )  # fmt: skip


def _locate(name: str, header: list[str]) -> int:
    same = [a for a, cell in enumerate(header) if cell == name]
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
    header = list(array.dtype.names or ())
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
        elif _is_comment(cells) and (len(cells) != width or cells[0].startswith("# ") and lone):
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
    text, delimiter = _choose_delimiter(text, options, wanted)
    rows, spaced = list(_rows(text, delimiter)), delimiter == " "
    if not rows:
        raise ValueError("The file is empty.")
    missing = _numbers.MISSING | {marker.lower() for marker in options.na}
    names = [name for name in wanted if not name.isdecimal()] or wanted
    header, start = _find_header(rows, names, missing, spaced)
    above = start - (header is not None)
    notes += [f"Skipped {above} line{'s' * (above > 1)} above the table."] * (above > 0)
    rows = rows[start:]
    if header is None:
        header = [str(a + 1) for a in range(len(rows[0][1]))]
    while not header[-1] and not any(any(cells[len(header) - 1 :]) for _, cells in rows):
        header = header[:-1]
    columns, by = _select(header, options)
    body = _body(rows, header, spaced, notes)
    lines, values = [line for line, _ in body], []
    others = [cell for _, cells in body[:_PREVIEW] for cell in cells]
    for a in columns:
        cells = [cells[a] for _, cells in body]
        mark = options.decimal or _numbers.choose_mark(cells, others, delimiter, header[a])
        values.append(_numbers.parse(cells, lines, mark, missing, header[a]))
    groups = None if by is None else [cells[by] or None for _, cells in body]
    return Table([header[a] for a in columns], np.column_stack(values), groups, notes)
