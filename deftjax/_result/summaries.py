"""A batch as a data frame, with one row of summaries for each member."""

import importlib.util
from typing import Any

import numpy as np

from .._columns import from_origin
from .._intake import DATES, Labels, Units, as_given, is_date, one_of, zone_of
from .._runtime import to_host
from .._status import Status
from .parts import distribution_of
from .statistics import over_all, overview

_BACKENDS = ("pandas", "polars", "pyarrow")
_NAMES = {status.value: status.name for status in Status}
_LEVELS = {"q05": 0.05, "median": 0.5, "q95": 0.95}


def _label_columns(labels: Labels | None, count: int) -> dict[str, list[Any]]:
    if labels is None:
        return {"label": list(range(count))}
    if len(labels.titles) > 1 and all(len(x) == len(labels.titles) for x in labels.values):
        return dict(zip(labels.titles, map(list, zip(*labels.values))))
    return {labels.titles[0] if len(labels.titles) == 1 else "label": list(labels.values)}


def as_frame(
    fits: Any, sizes: Any, units: Units, labels: Labels | None, backend: str | None
) -> Any:
    """`fits` have no units, so that they answer in numbers."""
    import narwhals

    backend = backend or next(filter(importlib.util.find_spec, _BACKENDS), None)
    if backend is None:
        raise ImportError("`to_frame` needs pandas, Polars or PyArrow. Install one of them.")
    one_of("backend", backend, *_BACKENDS)
    count, dim, zones, whole = len(fits), fits.grid.ndim, {}, distribution_of(fits)
    columns: dict[str, Any] = {
        "ok": to_host(fits.ok),
        "status": [_NAMES[code] for code in to_host(fits.status).tolist()],
        "samples": np.where(to_host(fits.ok), to_host(sizes), np.nan),
        "dropped": to_host(fits.num_dropped),
    }
    mean, std, *levels = map(to_host, over_all(whole, overview, (tuple(_LEVELS.values()),)))
    found = {"mean": from_origin(fits.grid, mean, 0 if dim == 1 else None), "std": std}
    if dim == 1:
        found |= dict(zip(_LEVELS, from_origin(fits.grid, levels[0], 0).T))
    found = {title: np.where(columns["ok"], x.T, np.nan).T for title, x in found.items()}
    for title, values in (found | {"length_scale": fits.length_scale}).items():
        for a, name in enumerate(fits.names or [f"x{a + 1}" for a in range(dim)]):
            column, unit = title + f"_{name}" * (dim > 1), units[a] if units else None
            length = title in ("std", "length_scale")
            if is_date(unit) and not length and zone_of(unit):
                zones[column], unit = str(zone_of(unit)), DATES
            columns[column] = as_given(to_host(values).reshape(count, dim)[:, a], (unit,), length)
    columns["log_evidence"] = to_host(fits.log_evidence)
    keys = {key + "_" * (key in columns): x for key, x in _label_columns(labels, count).items()}
    frame: Any = narwhals.from_dict(keys | columns, backend=backend)  # pyright: ignore
    for column, zone in zones.items():
        utc = narwhals.col(column).dt.replace_time_zone("UTC")
        # A fixed offset is a name that the libraries do not share.
        frame = frame.with_columns(
            utc if zone.startswith("UTC") else utc.dt.convert_time_zone(zone)
        )
    return frame.to_native().set_index(list(keys)) if backend == "pandas" else frame.to_native()
