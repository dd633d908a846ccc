"""A quick look in NumPy, which spares most eager fits all or part of the compiled survey.

It may pass only what the survey would leave as it is, so every threshold here errs towards one.
"""

import numpy as np

from . import edges
from .box import FEW, HEAVY, MARGIN
from .clumps import CROWDED
from .layout import Layout
from .ranks import MAX_ROWS
from .rounding import TIED_SHARE
from .ties import TIE, noise
from .untie import TIED_PAIRS, TIED_RUN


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
    margin = max(MARGIN, FEW / rows) * span
    width = x[-1] + margin if np.isinf(high) else high
    width -= x[0] - margin if np.isinf(low) else low
    # A clump of fewer than six samples is never significant.
    count = max(int(min(CROWDED / cells, 0.5) * rows) - 1, 0)
    if count < 4:
        return bool(np.min(x[5:] - x[:-5]) < 0.3 * width / cells)
    return bool(np.min(x[count:] - x[:-count]) < 1.01 * width / cells)


def _may_be_tied(x: np.ndarray) -> bool:
    rows, gaps = len(x), x[1:] - x[:-1]
    # Many samples have some as close as this by chance.
    close = np.count_nonzero(gaps <= 2 * TIE * (x[3 * rows // 4] - x[rows // 4 - 1]))
    if 2 * close >= TIED_SHARE * rows * max(1, rows / 2**12):
        return True
    slack, run = 3 * noise(x.astype(np.float32)), max(int(0.99 * TIED_RUN * rows), 2)
    many = np.count_nonzero(gaps <= slack[1:]) >= TIED_PAIRS * rows
    return bool(many or np.any(x[run:] - x[:-run] <= slack[run:]))


def pare_down(points: np.ndarray, bounds: np.ndarray, layout: Layout, far: float) -> Layout:
    """`layout`, without the parts of the survey that would plainly find nothing.

    Samples `far` interquartile ranges from zero are left to the survey.
    """
    rows, crowded, other = len(points), False, False
    if not 8 <= rows <= MAX_ROWS:
        return layout
    for a, (low, high) in enumerate(bounds.tolist()):
        x = np.sort(points[:, a]).astype(np.float64, copy=False)
        # Rounding the quartiles inwards errs on the side of a survey.
        least, lower, upper, most = x[[0, rows // 4 + 1, 3 * rows // 4 - 2, -1]].tolist()
        inside = low <= least and most <= high and (least > 0 or layout.warps[a] != "log")
        if not (inside and most - least > 1e-30 and max(most, -least) < 1e30):
            return layout
        if abs(lower) > far * (upper - lower) or _may_be_tied(x):
            return layout
        if layout.warps[a] == "auto":
            heavy = most - least > 0.99 * HEAVY * (upper - lower)
            crowded = crowded or heavy or _may_be_crowded(x, low, high, layout.shape[a])
        other = other or layout.warps[a] in ("log", "asinh")
        other = other or layout.infer and not layout.periodic[a] and _may_have_edge(x, low, high)
    return layout._replace(survey=crowded or other, tied=False)
