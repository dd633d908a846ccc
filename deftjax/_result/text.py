"""What an estimate prints as."""

import collections
from typing import Any

import jax
import numpy as np

from .._boundary import to_host
from .._counting import Axis, Histogram
from .._models import Result
from .._status import Status, is_usable
from .._tree import holds_values


def _numbers(values: Any) -> str:
    return ", ".join(f"{x:.4g}" for x in np.ravel(values))


def _interval(low: float, high: float) -> str:
    """With enough digits to tell the ends apart, however far from zero they lie."""
    digits = 4 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def describe(histogram: Histogram, result: Result, names: tuple[str, ...] | None) -> str:
    grid = histogram.grid
    if grid is None or not all(isinstance(axis, Axis) for axis in grid.axes):
        return "Estimate (abstract)"
    cells = "×".join(map(str, grid.shape))
    if not holds_values((histogram, result)) or result.code.dtype != np.int32:
        return f"Estimate on {cells} cells (abstract)"
    if result.code.ndim:
        tally = collections.Counter(to_host(result.code).ravel().tolist())
        outcomes = ", ".join(f"{n} {Status(code).name}" for code, n in sorted(tally.items()))
        size = "×".join(map(str, result.code.shape))
        return f"Batch of {size} estimates on {cells} cells: {outcomes}"
    histogram, result = jax.device_get((histogram, result))
    status = Status(int(result.code))
    if not is_usable(status):
        return f"Estimate that failed. {status}"
    with jax.ensure_compile_time_eval():
        sides = to_host(grid.bounds).tolist(), grid.periodic, to_host(grid.warped).tolist()
    box = " × ".join(
        _interval(*ends) + " periodic" * periodic + " warped" * warped
        for ends, periodic, warped in zip(*sides)
    )
    dropped = f" ({histogram.num_dropped} dropped)" if histogram.num_dropped else ""
    rows = {
        "samples": f"{np.sum(histogram.counts, dtype=float):.6g}{dropped}",
        "box": f"{box}, {cells} cells",
        "length scale": f"{_numbers(result.length_scale)} (α = {result.alpha:.2g})",
        "log evidence": f"{result.log_evidence:.1f}",
        "status": str(status),
    }
    title = "Estimate" + (f" of {', '.join(names)}" if names else "")
    return "\n".join([title, *(f"  {name:<13} {value}" for name, value in rows.items())])
