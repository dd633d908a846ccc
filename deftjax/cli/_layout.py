"""How a text file is laid out: its delimiter and its rows."""

import argparse
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

from ._column import is_value
from ._dates import is_time
from ._numbers import MISSING, as_number, tidy

Row = tuple[int, list[str]]  # a line number and its cells

# Earlier ones win a tie: a table with semicolons may well hold commas, but seldom the reverse.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# A delimiter scores the share of rows that it gives one width, and this much for a header of that
# width too. Closer scores than the second are a tie.
_HEADED, _TIE = 0.3, 0.11
# The layout is judged from this many rows.
PREVIEW = 300


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell over these lines comes from stray quotes, and is no long text."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return any(
        cell.count(delimiter) >= (len(cells) - 1) * len(re.findall("\n+", cell)) > 0
        and any(is_value(tidy(part)) for part in cell.replace("\n", delimiter).split(delimiter))
        for cell in cells
    )


def _of_any_length(reader: Iterator[list[str]]) -> Iterator[list[str]]:
    """The limit on a cell's length is the whole process's, so it is put back."""
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield from reader
    finally:
        csv.field_size_limit(usual)


def split_rows(text: str, delimiter: str, quotes: bool = True) -> Iterator[Row]:
    """Every row that holds something."""
    held: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            line = line.replace("\t", " ").strip() + "\n" if delimiter == " " else line
            # A quote in a comment opens no cell.
            opens = not held and line.startswith("#") and line.count('"') % 2
            held.append(line.replace('"', "”") if opens else line)
            yield held[-1]

    quoting = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, quoting=quoting)
    line = 1
    try:
        for cells in _of_any_length(reader):
            if len(held) > 1 and _swallows_rows(held, cells, delimiter):
                raise csv.Error(
                    f"a quote opens there and takes in the rows up to line {reader.line_num}"
                )
            if any(cells := [tidy(cell) for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
            held.clear()
    except csv.Error as error:
        raise ValueError(
            f"Line {line} cannot be read: {error}. Check its quotes, or pass --no-quotes if they "
            "are ordinary characters."
        ) from None


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and cells[0].lower() not in MISSING


def uncomment(cells: list[str]) -> list[str]:
    """A header as `np.savetxt` writes it."""
    if not cells[0].startswith("# ") and cells[0] != "#":
        return cells
    return [cells[0][2:].strip(), *cells[1:]]


def _fitness(text: str, delimiter: str, wanted: list[str]) -> tuple[bool, float, bool]:
    """How well a delimiter explains the file. Higher is better."""
    try:
        rows = [cells for _, cells in itertools.islice(split_rows(text, delimiter), PREVIEW)]
    except ValueError:
        # A broken row is reported once the delimiter is chosen.
        rows = [
            [tidy(c).strip('"') for c in line.split(delimiter)]
            for line in text.splitlines()[:PREVIEW]
        ]
    named = any(all(name in uncomment(cells) for name in wanted) for cells in rows)
    data = [len(cells) for cells in rows if any(map(is_value, cells))]
    width, count = (collections.Counter(data).most_common(1) or [(0, 0)])[0]
    texts = (uncomment(cells) for cells in rows[:10] if not any(map(is_value, cells)))
    headed = width > 1 and any(len(cells) == width for cells in texts)
    return named, count / max(len(rows), 10) + _HEADED * headed, width > 1


def _likeliest(text: str, names: list[str]) -> str:
    scores = {delimiter: _fitness(text, delimiter, names) for delimiter in _DELIMITERS}
    named, best, _ = max(scores.values())
    close = [d for d, score in scores.items() if score[0] == named and score[1] > best - _TIE]
    return max(close, key=lambda delimiter: scores[delimiter][2])


def choose_delimiter(text: str, options: argparse.Namespace, wanted: list[str]) -> tuple[str, str]:
    """The text without any `sep=` line, and its delimiter."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    if declared:
        text = text[declared.end() - 1 :]
    given = options.delimiter or (declared and declared[1])
    if given:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError("--delimiter must be one character, 'tab' or 'space'.")
        return text, delimiter
    head = [line.strip() for line in text[:100_000].splitlines()[:PREVIEW] if line.strip()]
    head = [line for line in head if line.lower() not in MISSING]
    names = [name for name in wanted if not name.isdecimal()]
    # Lines such as 3,14 are one column with a decimal comma, or two of integers. A header tells.
    numbers = [line for line in head if as_number(tidy(line))]
    above = head[: head.index(numbers[0])] if numbers else []
    grouped = all(number and number.symbol for number in map(as_number, map(tidy, numbers)))
    if len(numbers) > 0.7 * (len(head) - len(above)) and any("," in line for line in numbers):
        if options.decimal == "," or grouped or (above and "," not in above[-1]):
            return text, "\t" if grouped else ";"
        if not above and not options.decimal:
            raise ValueError(
                f"Lines such as {next(n for n in numbers if ',' in n)} could be two columns or "
                "one. Pass --delimiter , for two, or --decimal , for one."
            )
    # A date may hold a space or a comma, and is still one cell.
    if sum(map(is_time, head[1:])) > 0.7 * len(head[1:]):
        return text, "\t"
    return text, _likeliest(text[:1_000_000], names)
