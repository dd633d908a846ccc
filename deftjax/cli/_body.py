"""The rows below a header: which of them are data. Every other one is counted."""

import collections
import itertools
import operator
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa

from ._column import is_value
from ._header import are_units
from ._layout import is_comment
from ._numbers import END_OF_FILE, tidy, without_mark
from ._rows import Block, Row, Written, tidy_rows
from ._totals import Totals

# So many of the last rows may be totals or notes.
_LAST = 30
_NOTE = re.compile(r"((data )?sources?|notes?|quellen?|fuente|fonte|n\.b\.) ?:", re.I)


class Shape(NamedTuple):
    """What the first rows have shown of a table."""

    header: list[str]  # empty texts, if the file has none
    measured: list[int]  # the columns that must hold values
    row_names: bool  # whether each row begins with one more cell
    delimiter: str | None  # None in a workbook


class Body(NamedTuple):
    lines: np.ndarray
    columns: dict[int, pa.ChunkedArray]  # of text, as it was written


def counted(count: int, kind: str) -> str:
    return f"{count} {kind}{'s' * (count != 1)}"


def has_row_names(rows: list[Row], width: int) -> bool:
    """R's `write.table` begins each row with a name, and gives those no header."""
    cells = [cells for _, cells in rows if not is_comment(cells)]
    longer = [row for row in cells if len(row) == width + 1]
    if len(longer) < max(2, 0.9 * len(cells)) or not any(row[-1] for row in longer):
        return False
    return len({row[0] for row in longer}) == len(longer)


def without_row_name(row: Written, width: int) -> Written:
    """A row that is too short stays so, and is reported."""
    return row if len(row) < 2 or is_comment(row) and len(row) != width + 1 else row[1:]


def split_units(rows: list[Row], columns: list[int], missing: set[str]) -> list[str] | None:
    """The first row, if it holds no value and plainly or possibly the chosen columns' units."""
    if len(rows) < 2 or any(map(is_value, first := rows[0][1])) or len(first) <= max(columns):
        return None
    words = [first[a] for a in columns if first[a].lower() not in missing]
    return (
        first
        if words and (are_units(first) or all(len(x) <= 24 for x in words) and len(first) > 1)
        else None
    )


def _column(rows: Sequence[Written], a: int) -> list[str]:
    return list(map(operator.itemgetter(a), rows))


def _are_ordinary(rows: Sequence[Written], shape: Shape) -> bool:
    """Whether none of them can be anything but a row of data."""
    width, widths, a = len(shape.header), set(map(len, rows)), shape.measured[0]
    if min(widths) < width or max(widths) > width and any(any(row[width:]) for row in rows):
        return False
    text, name = "".join(itertools.chain.from_iterable(rows)), shape.header[a]
    commented = "#" in text and "#" in "".join(_column(rows, 0))
    headed = name != "" and name in text and name in "".join(_column(rows, a))
    blank = not all(map(any, rows)) or END_OF_FILE in text
    return not (blank or commented or headed or Totals.may_be_in(text))


def _holds_values(cells: list[str], shape: Shape) -> bool:
    return any(a < len(cells) and is_value(cells[a]) for a in shape.measured)


def _is_lone(cells: list[str]) -> bool:
    return bool(cells[0]) and not any(cells[1:]) and not is_value(cells[0])


def _refuse(row: Row, shape: Shape) -> NoReturn:
    spaced = shape.delimiter == " "
    hint = (
        "Empty cells need a marker such as NA" if spaced else "Quote cells that hold the delimiter"
    )
    raise ValueError(
        f"Line {row[0]} has {len(row[1])} cells where the table has {len(shape.header)} columns. "
        f"{hint}, or name the --delimiter."
    )


class _Sorter:
    """Tells rows of data from the others, as they come."""

    def __init__(self, shape: Shape):
        self.shape, self.totals, self.skipped = shape, Totals(), collections.Counter()
        # Text of the wrong width, which is a footer unless data follow.
        self.misfits: list[Row] = []

    def _is_data(self, line: int, row: Written) -> bool:
        if _are_ordinary([row], self.shape):
            return True
        cells = list(map(tidy, row))
        if not any(cells):
            return False
        header, width = self.shape.header, len(self.shape.header)
        if cells[:width] == header and not all(map(is_value, header)):
            self.skipped["repeated header"] += 1
        elif is_comment(cells) and (
            len(cells) != width or cells[0].startswith("# ") or _is_lone(cells)
        ):
            self.skipped["comment"] += 1
        elif len(cells) >= width and not any(cells[width:]):
            self.totals.notice(line, cells)
            return True
        elif len(self.misfits) == _LAST:
            _refuse(self.misfits[0], self.shape)
        elif _NOTE.match(cells[0]) or not (is_value(cells[0]) or _holds_values(cells, self.shape)):
            self.misfits.append((line, cells))
        else:
            _refuse((line, cells), self.shape)
        return False

    def data_of(self, block: Block) -> Block:
        if self.shape.row_names:
            width = len(self.shape.header)
            block = block._replace(rows=[without_row_name(row, width) for row in block.rows])
        if _are_ordinary(block.rows, self.shape):
            return block
        return block.only(np.array(list(map(self._is_data, block.lines.tolist(), block.rows))))

    def footer(self, last: list[Row]) -> list[int]:
        """The lines of notes among the `last` rows. It also finds the totals there."""
        notes, lone, shape = [], [], self.shape
        for line, cells in reversed(last):
            if self.totals.closes(line, cells):
                # Below a total, a lone text is no name whose value is missing.
                notes, lone = notes + lone, []
            elif _NOTE.match(cells[0]):
                notes.append(line)
            elif _is_lone(cells) and len(cells) > 1:
                (notes if 0 in shape.measured else lone).append(line)
            elif _holds_values(cells, shape):
                if self.misfits and self.misfits[0][0] < line:
                    _refuse(self.misfits[0], shape)
                break
        self.skipped["footer"] += len(notes) + len(self.misfits)
        return notes


def gather(blocks: Iterable[Block], shape: Shape, by: int | None, notes: list[str]) -> Body:
    """The rows of data, in the measured columns and that of the groups."""
    sorter, lines, first, recent = _Sorter(shape), [np.zeros(0, np.int32)], [], []
    chunks: dict[int, list] = {a: [] for a in (*shape.measured, by) if a is not None}
    for block in (sorter.data_of(block) for block in blocks if block.rows):
        for a, own in chunks.items():
            texts = _column(block.rows, a)
            if shape.delimiter is None and a in shape.measured:
                texts = list(map(without_mark, texts))
            own.append(pa.array(texts, pa.string()))
        if block.rows:
            lines.append(block.lines)
            first, recent = first or [block], [*recent[-1:], block]
    near = list(dict(tidy_rows(first + recent)).items())
    dropped, (totals, labels) = sorter.footer(near[-_LAST:]), sorter.totals.found(near)
    notes += [f"Skipped {counted(n, f'{kind} row')}." for kind, n in sorter.skipped.items() if n]
    notes += [f"Skipped {counted(len(totals), 'totals row')} ({labels})."] if totals else []
    columns = {a: pa.chunked_array(own, pa.string()) for a, own in chunks.items()}
    numbers = np.concatenate(lines)
    if not dropped + totals:
        return Body(numbers, columns)
    kept = ~np.isin(numbers, dropped + totals)
    return Body(numbers[kept], {a: column.filter(kept) for a, column in columns.items()})
