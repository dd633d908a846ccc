"""Estimates on disk: a `.npz` of plain arrays and a JSON header, with no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._estimate import Estimate
from ._fit_grid import Result
from ._grid import Axis, Grid
from ._histogram import Histogram
from ._inputs import cast
from ._options import Model, make_layout, make_model
from ._status import Status

FORMAT_VERSION = 1
# The names in the file are part of the format, whatever the classes come to call them.
_AXIS_KEYS = ("low", "high", "center", "scale", "wraps")
_RESULT_KEYS = (
    "log_mass",
    "density",
    "length_scale",
    "correlation",
    "alpha",
    "log_evidence",
    "code",
)


class FormatError(ValueError):
    """A file is damaged, is not an estimate, or comes from a newer deftjax."""


def _arrays(estimate: Estimate) -> dict[str, Any]:
    histogram = estimate._histogram
    arrays = dict(zip(_RESULT_KEYS, estimate._result))
    arrays |= {"counts": histogram.counts, "origin": estimate.grid._origin}
    arrays |= {"data_code": histogram.code, "num_dropped": histogram.num_dropped}
    for a, axis in enumerate(estimate.grid._axes):
        arrays |= {f"{key}_{a}": getattr(axis, key) for key in _AXIS_KEYS}
    return {name: np.asarray(array) for name, array in arrays.items()}


def save(path: str | os.PathLike[str], estimate: Estimate) -> None:
    """Write an estimate or a batch to exactly `path`. A failed write leaves the old file whole."""
    if isinstance(path, Estimate) or not isinstance(estimate, Estimate):
        raise TypeError("`save` takes a path, then an Estimate: save('fit.npz', estimate).")
    header = {
        "format": "deftjax",
        "version": FORMAT_VERSION,
        "shape": estimate.grid.shape,
        "periodic": estimate.grid.periodic,
        "warps": [axis.warp for axis in estimate.grid._axes],
        "names": estimate.names,
        **estimate._model._asdict(),
    }
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **_arrays(estimate))
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _rebuild(header: dict[str, Any], file: Any) -> Estimate:
    dim = len(header["shape"])
    layout = make_layout(
        dim, header["shape"], header["periodic"], header["warps"], header["binning"]
    )
    model: Model = make_model(layout, header["alpha"], header["solver"], header["scale"])
    batch = file["code"].shape
    shapes = dict.fromkeys(("log_mass", "density", "counts"), layout.shape)
    shapes |= {"length_scale": (dim,) * (dim > 1), "correlation": (dim, dim), "origin": (2, dim)}

    def read(name: str) -> jax.Array:
        array = file[name]
        if array.shape != batch + shapes.get(name, ()):
            raise ValueError(f"`{name}` has the wrong shape")
        if name.endswith("code") and not np.isin(array, list(Status)).all():
            raise ValueError("unknown status")
        return jnp.asarray(cast(array) if array.dtype.kind == "f" else array)

    axes = tuple(
        Axis(*(read(f"{key}_{a}") for key in _AXIS_KEYS), *static)  # pyright: ignore
        for a, static in enumerate(zip(layout.shape, layout.periodic, layout.warps))
    )
    grid = Grid(axes, read("origin"))
    histogram = Histogram(grid, read("counts"), read("data_code"), read("num_dropped"))
    names = header["names"] and tuple(header["names"])
    return Estimate(histogram, Result(*map(read, _RESULT_KEYS)), model, names)


def _check_precision(path: Any, file: Any) -> None:
    """Refuse to narrow a float64 estimate whose box or density float32 cannot hold."""
    with np.errstate(all="ignore"):
        ends = [
            (file[key], file[key.replace("low", "high")]) for key in file if key.startswith("low_")
        ]
        lost = any(np.any(np.abs(cast(x) - x) > 1e-4 * (b - a)) for a, b in ends for x in (a, b))
        peak = np.nanmax(file["density"], initial=1e-300)
        lost |= peak > 1e-300 and not 0 < cast(np.asarray(peak)) < np.inf
    if lost:
        raise FormatError(
            f"{path} was saved in float64, and float32 cannot hold it. Call "
            "jax.config.update('jax_enable_x64', True) before loading."
        )


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read what `save` wrote, in the precision that JAX is now set to."""
    with open(path, "rb") as stream:
        try:
            file = np.load(stream, allow_pickle=False)
            header = json.loads(str(file["header"]))
            if header["format"] != "deftjax":
                raise ValueError("another program's header")
            if header["version"] > FORMAT_VERSION:
                raise FormatError(
                    f"{path} has format version {header['version']}, and this deftjax reads up to "
                    f"{FORMAT_VERSION}. Upgrade to a newer deftjax."
                )
            _check_precision(path, file)
            return _rebuild(header, file)
        except FormatError:
            raise
        except (
            ValueError, LookupError, TypeError, EOFError, OSError, RuntimeError,
            zipfile.BadZipFile, zlib.error,
        ) as error:  # fmt: skip
            raise FormatError(
                f"{path} is damaged, or was not written by `deftjax.save`. Restore it from a copy, "
                "or fit the data again."
            ) from error
