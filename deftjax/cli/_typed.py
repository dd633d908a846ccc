"""Files whose columns have types: Parquet and NumPy's arrays."""

import io
import json
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._intake import unwrap
from ._column import encoded
from ._unpack import CELL, check_size, reading

# Rows of Parquet are unpacked so many at a time, and counted towards the limit on size.
_BATCH = 2**13


class Typed(NamedTuple):
    """A table whose columns have types."""

    names: list[str]
    column: Callable[[int], Any]  # an array or `Times`, read when it is asked for
    labels: Callable[[int], tuple[np.ndarray, list[Any]]]  # each row's place among distinct values


def _frequency(field: pa.Field) -> str | None:
    """That of pandas' periods. Arrow knows their type only once pandas has registered it."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    own = field.metadata or {}
    if own.get(b"ARROW:extension:name") != b"pandas.period":
        return None
    return json.loads(own[b"ARROW:extension:metadata"])["freq"]


def _periods(ordinals: list[int | None], field: pa.Field) -> Any:
    import pandas  # slow, and only periods need it

    numbers = [np.iinfo(np.int64).min if x is None else x for x in ordinals]
    with reading("Parquet file"):
        return pandas.PeriodIndex.from_ordinals(numbers, freq=_frequency(field))


def _parquet(data: bytes, limit: float) -> Typed:
    from pyarrow import parquet

    with reading("Parquet file"):
        file = parquet.ParquetFile(pa.BufferReader(data))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        check_size(sum(group.total_byte_size for group in groups), limit)
        check_size(CELL * file.metadata.num_rows, limit)
        # Texts that repeat stay one copy each, where the file has them so.
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        deltas = {x.path_in_schema for x in chunks if any("DELTA" in e for e in x.encodings)}
        flat = {x.name for x in file.schema_arrow if x.type.num_fields == 0}
        file = parquet.ParquetFile(
            pa.BufferReader(data),
            read_dictionary=sorted(flat & {x.path_in_schema for x in chunks} - deltas),
            # Its usual nanoseconds reach only from 1677 to 2262, and wrap round.
            coerce_int96_timestamp_unit="us",
        )
        fields = [x for x in file.schema_arrow if not x.name.startswith("__index_level_")]

    def read(a: int) -> pa.ChunkedArray:
        name, parts, size = fields[a].name, [], 0
        if name not in flat:
            raise ValueError(f"Column {name!r} holds {fields[a].type}. Choose another.")
        with reading("Parquet file"):
            # A name brings all the columns that have it.
            for batch in file.iter_batches(_BATCH, columns=[name], use_threads=False):
                same = batch.schema.get_all_field_indices(name)
                part = batch.column(same[sum(field.name == name for field in fields[:a])])
                parts.append(getattr(part, "storage", part))
                # Each batch refers to the one dictionary of its group of rows.
                check_size(size := size + getattr(parts[-1], "indices", parts[-1]).nbytes, limit)
            return pa.chunked_array(parts, None if parts else pa.float64())

    def labels(a: int) -> tuple[np.ndarray, list[Any]]:
        values, kind = read(a), fields[a].type
        with reading("Parquet file"):
            places, distinct = encoded(values)
        if _frequency(fields[a]):
            return places, list(_periods(distinct, fields[a]))
        if isinstance(kind, pa.BaseExtensionType):
            distinct = kind.wrap_array(pa.array(distinct, kind.storage_type)).to_pylist()
        return places, distinct

    def column(a: int) -> Any:
        """A period stands for its start."""
        values = read(a)
        if _frequency(fields[a]):
            places, ordinals = encoded(values)
            return _periods(ordinals, fields[a]).to_timestamp().to_numpy()[places]
        with reading("Parquet file"):
            if not pa.types.is_dictionary(values.type):
                return unwrap(values)
            places, distinct = encoded(values)
            return np.array(distinct, object)[places]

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
