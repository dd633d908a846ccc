"""Tables and their columns, from whichever library holds them. None of those is imported."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .times import DURATIONS, Times, dates_in, from_numpy, time_unit

Names = tuple[str, ...] | None

_PLAIN = Sequence, np.ndarray, np.generic, jax.Array, int, float, type(None), Times


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    labels: tuple[Any, ...]
    columns: tuple[Any, ...]  # arrays, quantities or `Times`

    def select(self, labels: Sequence[Any]) -> "Table":
        return Table(tuple(labels), tuple(self.columns[self.labels.index(x)] for x in labels))


def _column(series: Any) -> Any:
    """From a narwhals series."""
    zone = getattr(series.dtype, "time_zone", None)
    if zone is not None:
        example = series.drop_nulls().head(1).to_list()
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return Times(from_numpy(utc.to_numpy()), dates_in(zone, *example))
    if hasattr(getattr(native := series.to_native(), "type", None), "index_type"):
        # Arrow would fill the nulls of a dictionary with its values.
        return unwrap(native.cast(native.type.value_type))
    values = series.to_numpy()
    if values.dtype.kind == "m":
        return Times(from_numpy(values), DURATIONS)
    return values


def _through_narwhals(value: Any) -> Any:
    import narwhals

    library, kind = type(value).__module__.partition(".")[0], type(value).__name__
    if library == "pyarrow" and kind == "RecordBatch":
        value = sys.modules[library].Table.from_batches([value])
    elif library == "pyarrow" and kind.endswith("Array"):
        value = sys.modules[library].chunked_array(value if kind == "ChunkedArray" else [value])
    elif library == "pandas" and kind.endswith("Index"):
        value = value.to_series()
    elif library == "pandas" and kind == "DataFrame" and not value.columns.is_unique:
        # narwhals refuses a name that is used twice.
        return Table(tuple(value.columns), tuple(unwrap(column) for _, column in value.items()))
    frame: Any = narwhals.from_native(value, pass_through=True, allow_series=True)
    if isinstance(frame, narwhals.Series):
        return _column(frame)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if not isinstance(frame, narwhals.DataFrame):
        return value
    return Table(tuple(frame.columns), tuple(map(_column, frame.iter_columns())))


def unwrap(value: Any) -> Any:
    """Any kind of table as a `Table`, and a series as its values. All else stays as it is."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return Table(value.dtype.names, tuple(value[name] for name in value.dtype.names))
    if isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim > 1:
        # Points of which some coordinates are times, as `sample` gives them.
        columns = tuple(np.moveaxis(value, -1, 0))
        if len({time_unit(column) for column in columns}) > 1:
            return Table(tuple(range(len(columns))), columns)
    if isinstance(value, (*_PLAIN, Table)) or time_unit(value) or hasattr(type(value), "magnitude"):
        return value
    if hasattr(type(value), "colnames"):  # astropy
        return Table(tuple(value.colnames), tuple(value[name] for name in value.colnames))
    if isinstance(value, Mapping):
        return Table(tuple(value), tuple(map(unwrap, value.values())))
    return _through_narwhals(value)


def column_names(samples: Any) -> Names:
    """Of a `Table`, or of a series that is not yet unwrapped."""
    names = samples.labels if isinstance(samples, Table) else (getattr(samples, "name", None),)
    return tuple(map(str, names)) if all(isinstance(x, str) for x in names) and any(names) else None


def by_name(value: Any, names: Names) -> Any:
    """A table's columns in the order of `names`, if both have names. Else `unwrap(value)`."""
    if names and len(names) > 1 and hasattr(value, "iloc") and value.ndim == 1:
        # One row of a pandas frame.
        value = dict(value.items()) if all(isinstance(x, str) for x in value.index) else value
    table = unwrap(value)
    found = column_names(table) if isinstance(table, Table) else None
    if not (names and found) or found == names or len(found) == len(names) == 1:
        return table
    if any(found.count(name) != 1 or names.count(name) != 1 for name in names):
        raise ValueError(
            f"The columns must be {list(names)}, and the table has {list(found)}. Rename them, or "
            "pass an array to match them by position."
        )
    return table.select(names)
