"""Estimates on disk: a `.npz` of plain arrays and a JSON header, with no pickle."""

import contextlib
import json
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._compare import Comparison
from .._intake import cast
from .._result import Estimate
from .._runtime import in_float64, to_host
from .comparisons import check_comparison, comparison_from, comparison_record
from .record import (
    FormatError,
    check_precision,
    check_record,
    from_record,
    stays_wide,
    to_record,
    upgrade,
)


def _keep_permissions(old: Path, new: Path) -> None:
    """Before anything is written, so that private data are never readable by others."""
    if not old.exists():
        return
    status = old.stat()
    if hasattr(os, "chown"):
        # Only root may give a file away, but its owner may pass it to any of their groups.
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, *owner)
    with contextlib.suppress(OSError):  # some file systems have no modes
        shutil.copymode(old, new)


def save(path: str | os.PathLike[str], estimate: Estimate | Comparison) -> None:
    """Write an estimate, a comparison or a batch to exactly `path`.

    A failed write leaves the old file whole, and saving over a file keeps its permissions.
    """
    if isinstance(path, Estimate) or not isinstance(estimate, Estimate | Comparison):
        raise TypeError("`save` takes a path, then an Estimate: save('fit.npz', estimate).")
    header, stored = (
        to_record(estimate) if isinstance(estimate, Estimate) else comparison_record(estimate)
    )
    arrays: dict[str, Any] = {name: to_host(array) for name, array in stored.items()}
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            _keep_permissions(path, draft)
            np.savez(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _read(stream: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    # NumPy stops reading where a damaged header tells it to, short of the checksum.
    with zipfile.ZipFile(stream) as archive:
        if archive.testzip() is not None:
            raise ValueError("wrong checksum")
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as file:
        arrays = dict(file)
    # Version 1 passed this argument to `savez`, which NumPy before 2.2 stored as an entry.
    arrays.pop("allow_pickle", None)
    return json.loads(str(arrays.pop("header"))), arrays


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in the precision that JAX is now set to.

    Raises:
        FormatError: for a damaged, foreign or newer file. Also for a float64 file that float32
            cannot hold, unless float64 is enabled.
    """
    with open(path, "rb") as stream:
        try:
            header, arrays = upgrade(*_read(stream), source=str(path))
            compared = header.get("kind") == "Comparison"
            (check_comparison if compared else check_record)(header, arrays)
            with in_float64(stays_wide(arrays)):
                check_precision(arrays, source=str(path))
                arrays = {k: cast(x) if x.dtype.kind == "f" else x for k, x in arrays.items()}
                return (comparison_from if compared else from_record)(
                    header, jax.device_put(arrays)
                )
        except (FormatError, MemoryError):
            raise
        # Damage can surface as almost any error, from zipfile, NumPy or Python's own tokenizer.
        except Exception as error:
            raise FormatError(
                f"{path} is damaged, or was not written by `deftjax.save`. Restore it from a copy, "
                "or fit the data again."
            ) from error
