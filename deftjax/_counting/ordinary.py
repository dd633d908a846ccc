"""A quick look in NumPy, which spares most eager fits the compiled survey.

It may pass only what the survey would leave as it is, so every threshold here errs towards one.
"""

import numpy as np

from . import edges
from .box import HEAVY
from .clumps import CROWDED
from .layout import Layout
from .rounding import TIED_SHARE
from .ties import TIE, noise


def _may_have_edge(x: np.ndarray, low: float, high: float) -> bool:
    rows = len(x)
    if rows < edges.LEAST_SIZE or low > -np.inf and high < np.inf:
        return False
    places, sharp = edges.depths(rows, np) * rows - 0.5, edges.threshold(rows, np)
    for inward, bound, limits in ((x, low, (0,)), (-x[::-1], high, (-100, -1, 0))):
        if np.isinf(bound):
            quantiles = np.interp(places, np.arange(rows), inward)
            ends = np.array([inward[0], *(limit for limit in limits if limit <= inward[0])])
            steepness = edges.steepness(quantiles - ends[:, None], np)
            if steepness[0] > 0.98 * sharp or np.any(steepness[1:] > 0.98 * edges.STEEP):
                return True
            near = (inward[rows // 10 + 1] - inward[0]) / 3.9 * (rows < edges.LEAKY_SIZE)
            if 0 <= inward[0] <= near:
                return True
            if quantiles[-1] - inward[0] < 1.02 * edges.ABRUPT * (x[-1] - x[0]):
                return True
    return False


def _may_be_crowded(x: np.ndarray, low: float, high: float, cells: int) -> bool:
    rows, span = len(x), x[-1] - x[0]
    margin = max(0.2, 6 / rows) * span
    width = x[-1] + margin if np.isinf(high) else high
    width -= x[0] - margin if np.isinf(low) else low
    # A clump of fewer than six samples is never significant.
    count = max(int(min(CROWDED / cells, 0.5) * rows) - 1, 0)
    if count < 4:
        return bool(np.min(x[5:] - x[:-5]) < 0.3 * width / cells)
    return bool(np.min(x[count:] - x[:-count]) < 1.01 * width / cells)


def is_ordinary(points: np.ndarray, bounds: np.ndarray, layout: Layout, far: float) -> bool:
    """Whether a small sample plainly has no ties, edge, heavy tail, clump or `far` offset."""
    rows = len(points)
    if not 8 <= rows <= 2**12 or {"log", "asinh"} & {*layout.warps}:
        return False
    for a, (low, high) in enumerate(bounds.tolist()):
        x = np.sort(points[:, a]).astype(np.float64, copy=False)
        # Rounding the quartiles inwards errs on the side of a survey.
        least, lower, upper, most = x[[0, rows // 4 + 1, 3 * rows // 4 - 2, -1]].tolist()
        if not (
            low <= least and most <= high and 1e-30 < most - least and max(most, -least) < 1e30
        ):
            return False
        ties = np.count_nonzero(x[1:] - x[:-1] <= 2 * TIE * (x[3 * rows // 4] - x[rows // 4 - 1]))
        if 2 * ties >= TIED_SHARE * rows or abs(lower) > far * (upper - lower):
            return False
        if ties > 1 and np.any(x[2:] - x[:-2] <= 3 * noise(x[2:].astype(np.float32))):
            return False
        heavy = most - least > 0.99 * HEAVY * (upper - lower)
        if layout.warps[a] == "auto" and (heavy or _may_be_crowded(x, low, high, layout.shape[a])):
            return False
        if layout.infer and not layout.periodic[a] and _may_have_edge(x, low, high):
            return False
    return True
