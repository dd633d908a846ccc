"""The labels of a batch as JSON. One of an unusual type is kept as its text."""

import datetime as dt
from typing import Any

import numpy as np

from .._intake import Labels

_READERS = {
    "tuple": lambda items: tuple(map(_read, items)),
    "datetime": dt.datetime.fromisoformat,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "datetime64": np.datetime64,
    "timedelta": lambda parts: dt.timedelta(*parts),
}


def _written(label: Any) -> Any:
    if label is None or type(label) in (str, int, float, bool):
        return label
    if isinstance(label, tuple):
        return {"tuple": [_written(one) for one in label]}
    if isinstance(label, dt.timedelta):
        return {"timedelta": [label.days, label.seconds, label.microseconds]}
    # pandas' NaT passes for a datetime.
    for kind in (dt.datetime, dt.date, dt.time, np.datetime64) if str(label) != "NaT" else ():
        if isinstance(label, kind):
            return {kind.__name__: str(label)}
    return str(label)


def _read(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    ((kind, value),) = label.items()
    return _READERS[kind](value)


def labels_entry(labels: Labels | None) -> Any:
    return labels and {"values": [_written(x) for x in labels.values], "titles": labels.titles}


def labels_from(entry: Any) -> Labels | None:
    return entry and Labels(tuple(map(_read, entry["values"])), tuple(entry["titles"]))
