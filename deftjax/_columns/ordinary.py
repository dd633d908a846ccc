"""A quick look in NumPy, which spares most eager fits all or part of the survey.

It may pass only what the survey would leave as it is, so every threshold here errs towards one.
Sorted samples lie along the first axis, and any further axis runs over datasets.
"""

import functools
from typing import Any

import numpy as np

from .._runtime import working_dtype
from . import edges
from .box import HEAVY, MARGIN, MARGIN_ROWS
from .clumps import CROWDED
from .layout import Layout
from .ranks import MAX_ROWS
from .rounding import TIED_SHARE
from .ties import TIE, noise
from .untie import TIED_PAIRS, TIED_RUN

# How much of the survey a dataset needs.
NONE, UNTIED, WHOLE = 0, 1, 2


@functools.lru_cache
def _depths(rows: int) -> tuple[np.ndarray, np.ndarray, float]:
    part, index = np.modf(edges.depths(rows, np) * rows - 0.5)
    return index.astype(int), part, float(edges.threshold(rows, np))


def _may_have_edge(x: np.ndarray, low: Any, high: Any) -> Any:
    """Both ends at once, each looking inwards."""
    rows = len(x)
    if rows < edges.LEAST_SIZE:
        return False
    index, part, sharp = _depths(rows)
    places = np.concatenate([[0, rows // 10 + 1], index, index + 1])
    both = np.stack([x[places].T, -x[~places].T], axis=-2)
    first, tenth, below, above = both[..., :1], both[..., 1], *np.split(both[..., 2:], 2, axis=-1)
    quantiles = below + part * (above - below)
    limits = np.array([[np.inf, 0, 0, 0], [np.inf, -100, -1, 0]])
    ends = np.minimum(limits, first)
    steepness = edges.steepness(quantiles[..., None, :] - ends[..., None], np)
    natural = (steepness > 0.98 * edges.STEEP) & (limits <= first)
    first = first[..., 0]
    found = (steepness[..., 0] > 0.98 * sharp) | natural.any(axis=-1)
    found |= (first >= 0) & (first <= (tenth - first) / 3.9 * (rows < edges.LEAKY_SIZE))
    found |= quantiles[..., -1] - first < 1.02 * edges.ABRUPT * (x[-1] - x[0])[..., None]
    return found[..., 0] & np.isinf(low) | found[..., 1] & np.isinf(high)


def _may_be_crowded(x: np.ndarray, low: Any, high: Any, cells: int) -> Any:
    rows, span = len(x), x[-1] - x[0]
    margin = max(MARGIN, MARGIN_ROWS / rows) * span
    width = np.where(np.isinf(high), x[-1] + margin, high)
    width = width - np.where(np.isinf(low), x[0] - margin, low)
    # A clump of fewer than six samples is never significant.
    count = max(int(min(CROWDED / cells, 0.5) * rows) - 1, 0)
    count, share = (5, 0.3) if count < 4 else (count, 1.01)
    return (x[count:] - x[:-count]).min(axis=0) < share * width / cells


def _may_be_piled(x: np.ndarray, low: Any, high: Any, cells: int) -> Any:
    """Against a bound. Counts hide how it lies within its cell, which the self-check must see."""
    count, cell = len(x) // 10, 1.5 * (x[-1] - x[0]) / cells
    return np.minimum(x[count] - low, high - x[~count]) < cell


def _may_be_tied(x: np.ndarray) -> Any:
    rows, gaps = len(x), x[1:] - x[:-1]
    # Many samples have some as close as this by chance.
    close = (gaps <= 2 * TIE * (x[3 * rows // 4] - x[rows // 4 - 1])).sum(axis=0)
    slack, run = 3 * noise(x.astype(np.float32, copy=False)), max(int(0.99 * TIED_RUN * rows), 2)
    tied = 2 * close >= TIED_SHARE * rows * max(1, rows / 2**12)
    tied |= (gaps <= slack[1:]).sum(axis=0) >= TIED_PAIRS * rows
    return tied | (x[run:] - x[:-run] <= slack[run:]).any(axis=0)


def survey_needed(points: np.ndarray, bounds: np.ndarray, layout: Layout, far: float) -> Any:
    """`NONE`, `UNTIED` or `WHOLE`: for one dataset, or for each along a leading axis.

    Samples `far` interquartile ranges from zero are left to the survey.
    """
    rows, passed, some = points.shape[-2], np.True_, np.False_
    if not 8 <= rows <= MAX_ROWS:
        return np.full(points.shape[:-2], WHOLE)
    with np.errstate(all="ignore"):
        for a, warp in enumerate(layout.warps):
            # In the precision that the survey would see them in.
            x, (low, high) = points[..., a].astype(working_dtype()), bounds.T[:, a]
            x.sort()
            x = x.T
            # Rounding the quartiles inwards errs on the side of a survey.
            least, lower, upper, most = x[0], x[rows // 4 + 1], x[3 * rows // 4 - 2], x[-1]
            passed &= (low <= least) & (most <= high) & ((least > 0) | (warp != "log"))
            passed &= (most - least > 1e-30) & (most < 1e30) & (least > -1e30)
            passed &= (abs(lower) <= far * (upper - lower)) & ~_may_be_tied(x)
            if warp == "auto":
                some |= most - least > 0.99 * HEAVY * (upper - lower)
                some |= _may_be_crowded(x, low, high, layout.shape[a])
            some |= warp in ("log", "asinh") or _may_be_piled(x, low, high, layout.shape[a])
            if layout.infer and not layout.periodic[a]:
                some |= _may_have_edge(x, low, high)
    return np.where(passed, UNTIED * some, WHOLE)


def pared_down(layout: Layout, needed: int) -> Layout:
    return layout if needed == WHOLE else layout._replace(survey=bool(needed), tied=False)
