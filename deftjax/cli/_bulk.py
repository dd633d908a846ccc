"""The middle of a long text file, read by Arrow once its ends have shown the dialect.

Whatever Arrow might read otherwise than the careful reader is left to that, with its messages.
"""

import codecs
import re
from typing import Any, NamedTuple

import numpy as np

from ._binary import encoded

# The careful reader takes so many lines from the start, and from the end, where a footer may be.
_FIRST, _LAST = 1000, 30
_PART = 2**20


class Dialect(NamedTuple):
    delimiter: str
    quotes: bool
    mark: str
    missing: set[str]
    width: int


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in () if data.isascii() else range(0, len(data), _PART):
            decoder.decode(data[start : start + _PART])
    except UnicodeError:
        return False
    return 0 not in data


def middle_of(data: bytes) -> slice | None:
    """Its whole lines, if there are enough of them, and no quoted cell reaches across its ends."""
    start, end = 0, len(data)
    for _ in range(_FIRST):
        start = data.find(b"\n", start) + 1 or len(data)
    for _ in range(_LAST):
        end = max(data.rfind(b"\n", 0, end), 0)
    whole = data.count(b'"', 0, start) % 2 == data.count(b'"', end) % 2 == 0
    return slice(start, end + 1) if end > 2 * start and whole and _is_utf8(data) else None


def _has(pattern: bytes, data: bytes, middle: slice) -> bool:
    """Whether a line starts so."""
    return bool(re.compile(b"\n" + pattern).search(data, middle.start - 1, middle.stop))


def read_middle(
    data: bytes, middle: slice, dialect: Dialect, measured: list[int], by: int | None
) -> tuple[dict[int, list[np.ndarray]], Any] | None:
    """The parts of each `measured` column, and any labels. None unless all is in order."""
    import pyarrow
    from pyarrow import csv

    if data.find(b"#", middle.start, middle.stop) >= 0 and _has(rb"[^\w\n]*#", data, middle):
        return None
    kinds: Any = dict.fromkeys(map(str, measured), pyarrow.float64())
    kinds |= {} if by is None else {str(by): pyarrow.dictionary(pyarrow.int32(), pyarrow.string())}
    spellings = {f(x) for x in dialect.missing for f in (str, str.upper, str.title)} | {"NaN"}
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(pyarrow.py_buffer(data)[middle]),
            # Each further thread would keep buffers of its own.
            csv.ReadOptions(use_threads=False, column_names=list(map(str, range(dialect.width)))),
            csv.ParseOptions(delimiter=dialect.delimiter, quote_char=dialect.quotes and '"'),
            csv.ConvertOptions(
                column_types=kinds,
                include_columns=list(kinds),
                null_values=sorted(spellings),
                decimal_point=dialect.mark,
            ),
            pyarrow.system_memory_pool(),
        )
    except (pyarrow.ArrowException, ValueError):
        return None
    # A quote that took in rows, or a blank line, shows in their number.
    if table.num_rows != data.count(b"\n", middle.start, middle.stop):
        return None
    columns = {a: table[str(a)] for a in measured}
    blank = b'[ \t\r"' + re.escape(dialect.delimiter.encode()) + b"]*\n"
    if all(column.null_count for column in columns.values()) and _has(blank, data, middle):
        return None
    parts = {
        a: [x.to_numpy(zero_copy_only=False) for x in one.chunks] for a, one in columns.items()
    }
    return parts, None if by is None else encoded(table[str(by)])
