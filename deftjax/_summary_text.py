"""What an estimate prints as."""

import collections
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._status import Status
from ._tree import is_traced

if TYPE_CHECKING:
    from ._estimate import Estimate


def _numbers(values: Any) -> str:
    return ", ".join(f"{x:.4g}" for x in np.ravel(values))


def _interval(low: float, high: float) -> str:
    """With enough digits to tell the ends apart, however far from zero they lie."""
    digits = 4 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def describe(estimate: "Estimate") -> str:
    grid = estimate.grid
    cells = "×".join(map(str, grid.shape))
    arrays = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(estimate))
    if is_traced(estimate) or not arrays or estimate._result.code.dtype != np.int32:
        return f"Estimate on {cells} cells (abstract)"
    if estimate.batch_shape:
        tally = collections.Counter(np.ravel(estimate.status).tolist())
        outcomes = ", ".join(f"{n} {Status(code).name}" for code, n in sorted(tally.items()))
        size = "×".join(map(str, estimate.batch_shape))
        return f"Batch of {size} estimates on {cells} cells: {outcomes}"
    if not estimate.ok:
        return f"Estimate that failed. {estimate.status}"
    box = " × ".join(
        _interval(*ends) + " periodic" * periodic + " warped" * warped
        for ends, periodic, warped in zip(grid.bounds.tolist(), grid.periodic, grid.warped.tolist())
    )
    dropped = f" ({estimate.num_dropped} dropped)" if estimate.num_dropped else ""
    rows = {
        "samples": f"{np.sum(estimate.counts, dtype=float):.6g}{dropped}",
        "box": f"{box}, {cells} cells",
        "length scale": f"{_numbers(estimate.length_scale)} (α = {estimate.alpha:.2g})",
        "log evidence": f"{estimate.log_evidence:.1f}",
        "status": str(estimate.status),
    }
    title = "Estimate" + (f" of {', '.join(estimate.names)}" if estimate.names else "")
    return "\n".join([title, *(f"  {name:<13} {value}" for name, value in rows.items())])
