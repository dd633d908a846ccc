"""What the samples show as they were given, before a cast to float32 can tie them.

Sorted samples lie along the first axis, and any further axis runs over datasets.
"""

from typing import Any

import numpy as np

from .._columns import MAX_ROWS, Layout, fewest_ties, noise, selection
from .._jax import is_resident, is_traced
from .._runtime import is_staging, working_dtype
from .arrays import floating
from .options import Plan
from .packing import FAR, padded_length

# How much of the survey a dataset needs.
NONE, UNTIED, WHOLE = 0, 1, 2
# Underflow is looked for in about so many rows.
_PROBE, _TINY = 4096, np.finfo(np.float32).tiny


def _is_in_order(x: np.ndarray, low: Any, high: Any, cells: int) -> Any:
    """Whether all can be counted as they are, and no pile hides in the cell at a bound."""
    rows = len(x)
    least, lower, upper, most = x[0], x[rows // 4], x[3 * rows // 4], x[-1]
    fit = (low <= least) & (most <= high) & (abs(x[rows // 2]) <= FAR / 2 * (upper - lower))
    fit &= (most - least > 1e-30) & (most < 1e30) & (least > -1e30)
    room = np.minimum(x[rows // 10] - low, high - x[~(rows // 10)])
    return fit & (room > 1.5 * (most - least) / cells)


def underflows(points: Any) -> bool:
    """Whether float32 would tie samples at zero. Of one dataset, or of several."""
    if isinstance(points, list):
        return any(map(underflows, points))
    if is_traced(points) or is_staging() or points.dtype.itemsize <= working_dtype().itemsize:
        return False
    size = np.abs(points[..., :: max(1, points.shape[-2] // _PROBE), :])
    if size.min(initial=1) >= _TINY:
        return False
    lost = np.sum((size > 0) & (size < _TINY), axis=-2)
    return bool(np.any(lost >= fewest_ties(size.shape[-2], 1)))


def least_survey(points: Any, bounds: Any, factors: tuple, plan: Plan) -> Any:
    """`NONE`, `UNTIED` or `WHOLE`: for one dataset, or for each along a leading axis."""
    (weights, repeats), layout, rows = factors, plan.layout, points.shape[-2]
    unseen = is_resident((points, bounds, weights)) or rows > MAX_ROWS and is_staging()
    if unseen or plan.stated or layout.like or repeats is not None or rows < 8:
        return WHOLE
    chosen, tied = selection(rows) if rows > MAX_ROWS else slice(None), np.False_
    plain = not (layout.infer or layout.atoms or layout.chain) and set(layout.warps) == {"none"}
    plain &= np.bool_(weights is None and rows <= MAX_ROWS)
    points = floating(points[..., chosen, :])
    with np.errstate(all="ignore"):
        for a, cells in enumerate(layout.shape):
            x, (low, high) = np.sort(points[..., a]).T, bounds.T[:, a]
            # Rows that will be dropped make the ties among the others count for more.
            kept = len(x)
            if a or weights is not None or not np.all((low <= x[0]) & (x[-1] <= high)):
                inside = (bounds[..., None, :, 0] <= points) & (points <= bounds[..., None, :, 1])
                kept = np.sum(inside.all(-1) & (weights is None or weights[..., chosen] > 0), -1)
                tied |= layout.periodic[a] & (kept < len(x))
            ties = np.sum(x[1:] - x[:-1] <= 2 * noise(x[1:]), axis=0)
            tied |= ties >= fewest_ties(kept, rows / len(x))
            plain = plain & _is_in_order(x, low, high, cells)
    return np.where(tied, WHOLE, np.where(plain, NONE, UNTIED))


def pared_down(layout: Layout, needed: int) -> Layout:
    return layout if needed == WHOLE else layout._replace(survey=bool(needed), tied=False)


def shortened(points: Any, factors: tuple, layout: Layout) -> tuple[Any, tuple]:
    """A column of many ties as its distinct values and their repeats, if those pad to less."""
    simple = points.shape[1] == 1 and not layout.chain and factors[0] is factors[1] is None
    simple &= padded_length(1) < len(points) <= MAX_ROWS
    if layout.tied and not layout.like and simple and not is_resident(points):
        values, counts = np.unique(points, return_counts=True)
        if padded_length(len(values)) < padded_length(len(points)):
            return values[:, None], (None, counts)
    return points, factors
