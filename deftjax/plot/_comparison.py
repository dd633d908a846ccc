"""Two samples: their densities, and the log ratio with its band."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from scipy.special import expit

from .._api import fit
from .._compare import Comparison, on_points, parts_of_comparison
from .._intake import is_date, is_time
from .._result import Estimate
from .._status import FitWarning
from ._canvas import show_legend

# The pooled density is drawn as if from at most so many rows. More would show their cells.
_MOST_ROWS = 3000
# An axis ends at most this many quartile ranges from the middle.
_FARTHEST = 8
_MASSES = (0.9, 0.5)


def _pooled(positions: np.ndarray, counts: np.ndarray) -> Estimate:
    """From the mean and the count of the rows in each cell."""
    rows = min(counts.sum(), _MOST_ROWS)
    points, counts = positions.T[counts > 0].astype(float), counts[counts > 0] * rows / counts.sum()
    if len(positions) > 1:
        return fit(points, repeats=counts, alpha=3, warp="auto", rounding=0)
    # Each count is spread halfway to the next means, and so are any ties.
    starts = np.flatnonzero(np.diff(points[:, 0], prepend=-np.inf) > 1e-5 * np.abs(points[:, 0]))
    means = np.pad(points[starts, 0], 1, "reflect", reflect_type="odd")
    below = np.append(0, np.cumsum(np.add.reduceat(counts, starts)))
    places = np.interp(np.arange(0.5, rows), below, (means[1:] + means[:-1]) / 2)
    return fit(places, atoms=False, rounding=0)


def _densities(result: Comparison) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of a and b, which share out the pooled one. Also the log ratio, and where rows are."""
    fitted = jax.device_get(parts_of_comparison(result)[0])
    ratio, near = jax.device_get(on_points(result))
    sizes = fitted.counts.sum(axis=1)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        pooled = _pooled(fitted.positions, fitted.counts.sum(axis=0))
    both = sizes.sum() * np.asarray(
        pooled.pdf(np.stack(np.meshgrid(*fitted.places, indexing="ij"), -1))
    )
    odds = ratio + np.log(sizes[1] / sizes[0])
    each = [both * expit(sign * odds) / n for sign, n in zip((-1, 1), sizes)]
    return np.array(each), ratio, near


def _axis(result: Comparison, a: int) -> tuple[np.ndarray, tuple[Any, Any], str]:
    """Its places, limits and label. Durations are in seconds."""
    x, unit = np.asarray(result.points[a]), result.units and result.units[a]
    x = x / np.timedelta64(1, "s") if is_time(unit) and not is_date(unit) else x
    low, middle, high = x[(np.array([0.38, 0.5, 0.62]) * len(x)).astype(int)]
    shown = x[np.abs(x - middle) <= _FARTHEST * (high - low)]
    shown = shown if shown[-1] > shown[0] else x
    name = result.names[a] if result.names else "x" if result.ndim == 1 else f"x{a + 1}"
    unit = None if is_date(unit) else "s" if is_time(unit) else unit
    return x, (shown[0], shown[-1]), name + f" ({unit})" * bool(unit)


def _lines(
    result: Comparison, axes: Sequence[Axes], labels: Any, colors: Any, level: float
) -> None:
    (densities, ratio, _), (x, limits, name), (top, bottom) = (
        _densities(result),
        _axis(result, 0),
        axes,
    )
    for density, label, color in zip(densities, labels, colors):
        top.plot(x, density, color=color, label=label)
    lower, upper = jax.device_get(result.band(level))
    bottom.axhline(0, color="0.5", linewidth=0.8)
    bottom.plot(x, ratio, color="black")
    bottom.fill_between(x, lower, upper, color="0.5", alpha=0.3, lw=0, label=f"{level:.0%} band")
    for sign, label, color in zip((-1, 1), labels, colors):
        if np.any(where := jax.device_get(result.signs(level)) == sign):
            edge = lower if sign > 0 else upper
            bottom.fill_between(
                x, 0, edge, where, color=color, alpha=0.6, lw=0, label=f"more in {label}"
            )
    reach = 1.3 * max(np.max(np.abs(ratio)), np.median(upper - lower))
    top.set(xlim=limits, ylim=(0, None), ylabel="density")
    bottom.set(xlim=limits, ylim=(-reach, reach))
    bottom.set_xlabel(name, parse_math=False)
    bottom.set_ylabel(f"ln({labels[1]} / {labels[0]})", parse_math=False)
    for ax in axes:
        show_legend(ax)


def _planes(
    result: Comparison, axes: Sequence[Axes], labels: Any, colors: Any, level: float
) -> None:
    (densities, ratio, near), (left, right) = _densities(result), axes
    (x, across, first), (y, up, second) = _axis(result, 0), _axis(result, 1)
    areas = np.outer(*(np.gradient((v - v[0]) / (v[-1] - v[0])) for v in (x, y)))
    for density, color in zip(densities, colors):
        order = np.argsort(-density, axis=None)
        running = np.cumsum((density * areas).ravel()[order])
        heights = density.ravel()[order][
            np.searchsorted(running, np.multiply(_MASSES, running[-1]))
        ]
        left.contour(x, y, density.T, np.unique(heights), colors=[color])
    lines = [Line2D([], [], color=color, label=label) for label, color in zip(labels, colors)]
    show_legend(left, lines, title="50 and 90% of", title_fontsize="small")
    reach = max(np.quantile(np.abs(ratio[near]), 0.9), 0.5)
    shades = LinearSegmentedColormap.from_list("ratio", [colors[0], "white", colors[1]])
    shown = np.ma.masked_where(~near, ratio).T
    image = right.pcolormesh(x, y, shown, cmap=shades, vmin=-reach, vmax=reach, shading="gouraud")
    bar = right.figure.colorbar(image, ax=right, extend="both")
    bar.set_label(f"ln({labels[1]} / {labels[0]})", parse_math=False)
    if np.any(differ := result.regions(level)):
        right.contour(x, y, differ.T, [0.5], colors="black", linewidths=0.8)
        label = f"the {level:.0%} band excludes 0"
        show_legend(right, [Line2D([], [], color="black", lw=0.8, label=label)])
    for ax in axes:
        ax.set(xlim=across, ylim=up)
        ax.set_xlabel(first, parse_math=False)
    left.set_ylabel(second, parse_math=False)


def comparison(
    result: Comparison,
    axes: Sequence[Axes] | None = None,
    *,
    labels: Sequence[Any] = ("a", "b"),
    colors: Sequence[Any] = ("C0", "C1"),
    level: float = 0.9,
) -> Any:
    """Both densities, and their log ratio with where it differs from 0. Returns the two axes."""
    if not isinstance(result, Comparison) or result.batch_shape or not result.ok:
        raise ValueError("This plot takes one usable comparison. Index a batch, and check `ok`.")
    if axes is None:
        shape, size = ((2, 1), (6.4, 5)) if result.ndim == 1 else ((1, 2), (9, 4))
        shared = {"sharex": True, "sharey": result.ndim == 2}
        axes = plt.subplots(*shape, figsize=size, layout="constrained", **shared)[1]  # pyright: ignore
    if axes is None or np.shape(axes) != (2,) or len(labels) != 2 or len(colors) != 2:  # pyright: ignore
        raise ValueError("A comparison takes two `axes`, two `labels` and two `colors`.")
    (_lines if result.ndim == 1 else _planes)(result, axes, list(map(str, labels)), colors, level)
    return axes
