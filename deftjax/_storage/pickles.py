"""Results pickle as their stored record, so that a pickle names no private class.

Pickles name `restore` in this module. Neither may ever move or be renamed.
"""

import copyreg
from typing import Any

import jax
import numpy as np

from .._columns import Frame, Grid, Outline
from .._compare import Comparison
from .._jax import holds_values, is_traced
from .._models.clusters import Clusters
from .._result import Estimate, Path, Posterior, Summary
from .._runtime import in_float64, to_host
from .comparisons import comparison_from, comparison_record
from .frames import frame_arrays, frame_from, frame_from_5
from .record import (
    Arrays,
    Header,
    check_precision,
    from_record,
    grid_from,
    grid_record,
    stays_wide,
    to_record,
    upgrade,
)

# So many samples leave no chance to a value that was not seen.
_MANY = 1e12
# The results that have no record, by the fields that are stored. A new field needs a default.
_PLAIN: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Posterior": (
        Posterior,
        (
            "grid",
            "length_scales",
            "effective_sample_size",
            "_log_mass",
            "_discrete",
            "_frame",
            "_clusters",
            "_outline",
            "names",
            "units",
            "_ends",
        ),
    ),
    "Summary": (Summary, ("draws", "_axis", "_units", "_length")),
    "Path": (Path, Path._fields),
    "Outline": (Outline, ("pixels", "vertices")),
    "Clusters": (Clusters, ("log_weight", "mean", "root", "warped", "share", "size")),
}


def _whole_frame(frame: Frame) -> tuple[Header, Arrays]:
    header, arrays = grid_record(Grid(frame.outer, frame.warped))
    return header, arrays | frame_arrays(frame)


def _frame_from(header: Header, arrays: Arrays) -> Frame:
    return frame_from(grid_from(header, arrays).axes, arrays)


# Those that have a record: how it is made, and how it is read.
_RECORDS: dict[str, tuple[Any, Any]] = {
    "Estimate": (to_record, from_record),
    "Comparison": (comparison_record, comparison_from),
    "Grid": (grid_record, grid_from),
    "Frame": (_whole_frame, _frame_from),
}


def off_device(arrays: Arrays) -> tuple[Arrays, list[str]]:
    """With JAX's arrays as NumPy's, and their names. Other leaves, such as None, stay."""
    names = [name for name, x in arrays.items() if isinstance(x, jax.Array) and not is_traced(x)]
    return arrays | {name: to_host(arrays[name]) for name in names}, names


def _reduce(result: Any) -> tuple[Any, ...]:
    kind = type(result).__name__
    if kind in _PLAIN:
        header, arrays = {}, {name: getattr(result, name) for name in _PLAIN[kind][1]}
    else:
        header, arrays = _RECORDS[kind][0](result)
    return restore, (kind, header, *off_device(arrays))


def _closed_ends(grid: Grid) -> tuple[Any, ...]:
    """Draws from before version 6 do not say which ends were stated, and so keep their box."""
    zeros = np.zeros((*grid.batch_shape, grid.ndim, 2, 2), grid.origin.dtype)
    size = np.full(grid.batch_shape, _MANY, zeros.dtype)
    return size, zeros[..., 0] == 0, zeros.reshape(*zeros.shape[:-2], 4), zeros


def restore(kind: str, header: Header, arrays: Arrays, on_device: list[str]) -> Any:
    if stays_wide(grid_record(arrays["grid"])[1] if "grid" in arrays else arrays):
        with in_float64(True):
            return restore(kind, header, arrays, on_device)
    stored = set(arrays)
    if kind in ("Estimate", "Comparison"):
        header, arrays = upgrade(header, arrays, source="This pickle")
    if kind == "Frame":
        arrays = frame_from_5(arrays, len(header["shape"]))
    if kind == "Posterior" and "_ends" not in arrays:
        arrays = arrays | {"_ends": _closed_ends(arrays["grid"])}
    if on_device and holds_values(arrays):
        check_precision(arrays, source="This pickle")
    # What a migration added joins the others.
    moved = [*(arrays.keys() & on_device), *(arrays.keys() - stored if on_device else ())]
    arrays = arrays | {name: jax.device_put(arrays[name]) for name in moved}
    if kind in _PLAIN:
        return _PLAIN[kind][0](**arrays)
    return _RECORDS[kind][1](header, arrays)


for _class in (Estimate, Comparison, Grid, Posterior, Summary, Path, Frame, Clusters, Outline):
    copyreg.pickle(_class, _reduce)
