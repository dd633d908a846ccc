"""The lines of a text as rows of cells, a block at a time."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ._column import is_value
from ._numbers import END_OF_FILE, tidy

Written = Sequence[str]  # the cells of a row, as they were written
Row = tuple[int, list[str]]  # a line number and its tidy cells

# The rows of a block: few enough to stay in the processor's cache.
BLOCK = 2048
# Excel's line that names the delimiter.
DECLARED = re.compile(r'\ufeff?"?sep=(.)"?$')
# A line after the last, which only a quote that was never closed takes in. Its cell is blank.
_END = END_OF_FILE + "\n"


class Block(NamedTuple):
    lines: np.ndarray  # the number of the one that each row starts on
    rows: Sequence[Written]

    def only(self, kept: np.ndarray) -> "Block":
        return Block(self.lines[kept], list(itertools.compress(self.rows, kept)))


def tidy_rows(blocks: Iterable[Block]) -> Iterator[Row]:
    """Every row that holds something."""
    for block in blocks:
        for line, row in zip(block.lines.tolist(), block.rows):
            cells = list(map(tidy, row))
            if any(cells):
                yield line, cells


def _preamble(lines: Iterator[str]) -> Iterator[str]:
    """Up to the first line that is no comment. A lone quote in one of those opens no cell."""
    for line in lines:
        line = "\n" if DECLARED.match(line) else line.lstrip("\ufeff")
        yield line.replace('"', "”") if line.startswith("#") and line.count('"') % 2 else line
        if line.strip() and not line.startswith("#"):
            return


def _swallows_rows(cell: str, width: int, delimiter: str) -> bool:
    """Whether a cell of several lines comes from stray quotes, and is no long text."""
    as_rows = max(width - 1, 1) * len(re.findall("\n+", cell))
    parts = cell.replace("\n", delimiter).split(delimiter)
    tabular = cell.count(delimiter) >= 0.8 * as_rows > 0 and any(is_value(tidy(x)) for x in parts)
    return tabular or cell.endswith(_END)


def _first_lines(rows: Sequence[Written], first: int, delimiter: str) -> np.ndarray:
    """Of rows that may span several."""
    starts = np.cumsum([first, *(1 + "".join(row).count("\n") for row in rows)], dtype=np.int32)
    for i in np.flatnonzero(np.diff(starts) > 1).tolist():
        if any(_swallows_rows(cell, len(rows[i]), delimiter) for cell in rows[i]):
            last = "the end" if rows[i][-1].endswith(_END) else f"line {starts[i + 1] - 1}"
            raise ValueError(
                f"Line {starts[i]} cannot be read: a quote opens there and takes in the rows up to "
                f"{last}. Check that it is closed, or pass --no-quotes for an ordinary character."
            )
    return starts[:-1]


def split_blocks(lines: Iterable[str], delimiter: str, quotes: bool, size: int) -> Iterator[Block]:
    lines = iter(lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(
        itertools.chain(_preamble(lines), lines, [_END]),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
    )
    while True:
        # The limit on a cell's length is the whole process's, so it is put back.
        first, usual = reader.line_num + 1, csv.field_size_limit(2**31 - 1)
        try:
            # The garbage collector soon stops tracking a tuple of texts, which halves the time.
            rows = list(map(tuple, itertools.islice(reader, size)))
        finally:
            csv.field_size_limit(usual)
        if not rows:
            return
        starts = np.arange(first, reader.line_num + 1, dtype=np.int32)
        yield Block(
            starts if len(starts) == len(rows) else _first_lines(rows, first, delimiter), rows
        )
