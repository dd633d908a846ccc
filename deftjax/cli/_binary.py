"""Files that are not text: workbooks, Parquet and NumPy's arrays."""

import datetime as dt
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._intake import unwrap
from ._layout import Row
from ._numbers import Exact, tidy
from ._unpack import check_size, reading

# Towards the limit on size, a cell counts as so many bytes however well it was packed.
_CELL = 8


class Typed(NamedTuple):
    """A table whose columns have types."""

    names: list[str]
    column: Callable[[int], Any]  # an array or `Times`, read when it is asked for
    labels: Callable[[int], tuple[np.ndarray, list[Any]]]  # each row's place among distinct values


def _text(value: Any) -> str:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.seconds + value.microseconds / 1e6, 60)
        return f"{value.days} days {minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(value) in (int, float):
        return Exact(value)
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


def encoded(column: Any) -> tuple[np.ndarray, list[Any]]:
    """An Arrow column as places among its distinct values, which end with None."""
    whole = column.dictionary_encode().unify_dictionaries().combine_chunks()
    return whole.indices.fill_null(-1).to_numpy(), [*whole.dictionary.to_pylist(), None]


def _parquet(data: bytes, limit: float) -> Typed:
    from pyarrow import BufferReader, parquet, types

    with reading("Parquet file"):
        file = parquet.ParquetFile(BufferReader(data))
        groups = (file.metadata.row_group(i) for i in range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), limit)
        check_size(_CELL * file.metadata.num_rows, limit)
        fields = [x for x in file.schema_arrow if not x.name.startswith("__index_level_")]
        # Texts that repeat stay one copy each.
        flat = [field.name for field in fields if not types.is_nested(field.type)]
        file = parquet.ParquetFile(BufferReader(data), read_dictionary=flat)

    def read(a: int) -> Any:
        if fields[a].name not in flat:
            raise ValueError(f"Column {fields[a].name!r} holds {fields[a].type}. Choose another.")
        with reading("Parquet file"):
            values = file.read([fields[a].name], use_threads=False).column(0)
            check_size(values.nbytes, limit)
            return values

    def column(a: int) -> Any:
        values = read(a)
        with reading("Parquet file"):
            if not types.is_dictionary(values.type):
                return unwrap(values)
            places, distinct = encoded(values)
            return np.array(distinct, object)[places]

    def labels(a: int) -> tuple[np.ndarray, list[Any]]:
        values = read(a)
        with reading("Parquet file"):
            return encoded(values)

    return Typed([field.name for field in fields], column, labels)


def _array(data: bytes) -> Typed:
    with reading(".npy file"), warnings.catch_warnings(action="ignore"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)) or not array.size:
        raise ValueError(f"The array has shape {array.shape}. Save one row per sample.")
    names = list[str](array.dtype.names or ())
    columns = [array[name] for name in names] or array.reshape(len(array), -1).T

    def labels(a: int) -> tuple[np.ndarray, list[Any]]:
        distinct, places = np.unique(columns[a], return_inverse=True)
        if distinct.dtype.kind in "mM":
            distinct = distinct.astype(f"{distinct.dtype.kind}8[us]")
        return places, distinct.tolist()

    return Typed(names or [str(a + 1) for a in range(len(columns))], columns.__getitem__, labels)


def typed_table(data: bytes, limit: float) -> Typed | None:
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15"):
        return _parquet(data, limit)
    return _array(data) if data.startswith(b"\x93NUMPY") else None
