"""Files that are not text: workbooks, Parquet and NumPy's arrays."""

import datetime as dt
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._intake import unwrap
from ._layout import Row
from ._numbers import tidy
from ._unpack import check_size, reading

# Towards the limit on size, a cell counts as so many bytes however well it was packed.
_CELL = 8


class Typed(NamedTuple):
    """A table whose columns have types."""

    names: list[str]
    column: Callable[[int], Any]  # an array or `Times`, read when it is asked for


def _text(value: Any) -> str:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.seconds + value.microseconds / 1e6, 60)
        return f"{value.days} days {minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else tidy(str(value))


def workbook_rows(data: bytes, sheet: str | None, limit: float, notes: list[str]) -> list[Row]:
    """Formulas give the values that were saved with them."""
    import openpyxl

    with reading("workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets: dict[str, Any] = {page.title: page for page in book.worksheets}
    if sheet is not None and sheet not in sheets:
        raise ValueError(
            f"There is no sheet {sheet!r}. The sheets are: {', '.join(map(repr, sheets))}."
        )
    rows, cells = [], 0
    visible = [name for name, page in sheets.items() if page.sheet_state == "visible"]
    for name in visible if sheet is None else [sheet]:
        with reading("workbook"), warnings.catch_warnings(action="ignore"):
            # Some programs state a wrong size, at which rows would be cut off.
            sheets[name].reset_dimensions()
            for line, values in enumerate(sheets[name].iter_rows(values_only=True), start=1):
                check_size(_CELL * (cells := cells + len(values) + 1), limit)
                if any(texts := list(map(_text, values))):
                    rows.append((line, texts))
        if rows:
            notes += [f"Read the sheet {name!r}; --sheet picks another."] * (
                sheet is None and len(sheets) > 1
            )
            break
    width = max((len(row) for _, row in rows), default=0)
    check_size(_CELL * width * len(rows), limit)
    margin = min((next(a for a, x in enumerate(row) if x) for _, row in rows), default=0)
    return [(line, (row + [""] * (width - len(row)))[margin:]) for line, row in rows]


def _parquet(data: bytes, limit: float) -> Typed:
    from pyarrow import BufferReader, parquet

    with reading("Parquet file"):
        file = parquet.ParquetFile(BufferReader(data))
        groups = (file.metadata.row_group(i) for i in range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), limit)
        check_size(_CELL * file.metadata.num_rows, limit)
        names = [x for x in file.schema_arrow.names if not x.startswith("__index_level_")]
        # Texts that repeat stay one copy each.
        file = parquet.ParquetFile(BufferReader(data), read_dictionary=names)

    def column(a: int) -> Any:
        with reading("Parquet file"):
            values = file.read([names[a]], use_threads=False).column(0)
            check_size(values.nbytes, limit)
            if not hasattr(values.type, "index_type"):
                return unwrap(values)
            parts = (
                np.array([*part.dictionary.to_pylist(), None], object)[
                    part.indices.fill_null(-1).to_numpy()
                ]
                for part in values.chunks
            )
            return np.concatenate([np.empty(0, object), *parts])

    return Typed(names, column)


def _array(data: bytes) -> Typed:
    with reading(".npy file"), warnings.catch_warnings(action="ignore"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)) or not array.size:
        raise ValueError(f"The array has shape {array.shape}. Save one row per sample.")
    if names := list[str](array.dtype.names or ()):
        return Typed(names, lambda a: array[names[a]])
    table = array.reshape(len(array), -1)
    return Typed([str(a + 1) for a in range(table.shape[1])], lambda a: table[:, a])


def typed_table(data: bytes, limit: float) -> Typed | None:
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15"):
        return _parquet(data, limit)
    return _array(data) if data.startswith(b"\x93NUMPY") else None
