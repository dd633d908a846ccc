"""How a text file is laid out: its delimiter, its rows, and where its table starts."""

import argparse
import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator

from . import _numbers

Row = tuple[int, list[str]]  # a line number and its cells

# Earlier ones win a tie: a table with semicolons may well hold commas, but seldom the reverse.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# The layout is judged from this many rows.
PREVIEW = 300


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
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


def is_comment(cells: list[str]) -> bool:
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
        rows.extend(cells for _, cells in itertools.islice(split_rows(text, delimiter), PREVIEW))
    named = any(all(name in _uncomment(cells) for name in wanted) for cells in rows)
    data = [len(cells) for cells in rows if any(map(_numbers.is_number, cells))]
    width, count = (collections.Counter(data).most_common(1) or [(0, 0)])[0]
    return named, round(count / max(len(rows), 1), 1), width > 1


def choose_delimiter(text: str, options: argparse.Namespace, wanted: list[str]) -> tuple[str, str]:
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
    head = [line.strip() for line in text[:100_000].splitlines()[:PREVIEW] if line.strip()]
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


def _is_word(cell: str, missing: set[str]) -> bool:
    return cell.lower() not in missing and not _numbers.is_number(cell)


def _is_data(rows: list[list[str]], missing: set[str]) -> bool:
    """Whether the first row holds a number, and no word above a column of numbers."""
    first, below = rows[0], rows[1:21]
    words = [a for a, cell in enumerate(first) if _is_word(cell, missing)]
    numeric = (sum(a < len(row) and _numbers.is_number(row[a]) for row in below) for a in words)
    return any(map(_numbers.is_number, first)) and all(n <= len(below) / 2 for n in numeric)


def find_header(
    rows: list[Row], wanted: list[str], missing: set[str], spaced: bool
) -> tuple[list[str], int, int]:
    """The columns' names, the number of rows above the table, and the index of its first data."""
    preview = [cells for _, cells in rows[:PREVIEW]]
    headers = [_uncomment(cells) for cells in preview]
    headers = [cells[1:] if spaced and not cells[0] else cells for cells in headers]
    numeric = [
        i
        for i, cells in enumerate(preview)
        if any(map(_numbers.is_number, cells)) and not is_comment(cells)
    ]
    if not numeric:
        return headers[0], 0, 1
    width = collections.Counter(len(preview[i]) for i in numeric).most_common(1)[0][0]
    # A header may lack the name of a trailing empty column.
    wide = [i for i, cells in enumerate(headers) if len(cells) >= width - 1]

    # By name. A number counts as one, such as a year, only if it can be no column's position, and
    # only at the top, where it is not just a value that occurs.
    names = {name for name in wanted if not (name.isdecimal() and int(name) <= width)}
    candidates = wide[:1] if all(name.isdecimal() for name in names) else wide
    if matches := [i for i in candidates if names and names <= {*headers[i]}]:
        i = next((i for i in matches if len(headers[i]) >= width), matches[0])
        return headers[i], i, i + 1

    # By shape: the row above the data, which may begin with missing values.
    data = (i for i in numeric if len(preview[i]) == width and _is_data(preview[i:], missing))
    start = next(data, numeric[0])
    while start and not any(_is_word(cell, missing) for cell in preview[start - 1]):
        start -= 1
    if start - 1 in wide and sum(map(bool, headers[start - 1])) > (width > 2):
        return headers[start - 1], start - 1, start
    return [str(a + 1) for a in range(len(preview[start]))], start, start
