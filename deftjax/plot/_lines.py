"""Plots of 1D estimates."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._columns import Response
from .._result import Derivation, Estimate, continuous_part, is_censored, parts_of, provenance_of
from .._runtime import keeps_precision
from ._canvas import axes_for, members, once, show_legend, single
from ._scales import Scale
from ._stems import PROBABILITY, atoms_of, probabilities, spread_out, stems

# A histogram for the eye has about this many bars, however fine the grid.
_BARS = 48
# The frame cuts off a band on indirect data at this many times the highest curve.
_TALLEST_BAND = 2.0
# A ridge plot names at most so many rows.
_NAMED_ROWS = 64


def _histogram(fit: Estimate, scale: Scale) -> tuple[np.ndarray, np.ndarray] | None:
    blur, counts = jax.device_get(parts_of(fit)[0].observed.blur), np.asarray(fit.counts, float)
    if is_censored(blur) or isinstance(blur, Response) or not counts.any():
        return None
    # A marginal may have finer cells than the counts that it comes from.
    source, step = provenance_of(fit), max(1, counts.size // _BARS)
    finer = 1
    if isinstance(source, Derivation):
        finer = counts.size // source.parent.grid.shape[source.view.keep[0]]
    starts, edges = np.arange(0, counts.size, max(step // finer, 1) * finer), fit.grid.edges[0]
    spans = np.diff(np.asarray(edges, float)) / scale.stretch(fit.grid.centers[0])
    heights = np.add.reduceat(counts, starts) / counts.sum() / np.add.reduceat(spans, starts)
    return heights, scale.place(np.asarray(edges)[[*starts, -1]])


def _set_height(ax: Axes, fit: Estimate) -> None:
    top = ax.dataLim.ymax
    if jax.tree.leaves(parts_of(fit)[0].observed):
        # Where the data say nothing, the band would dwarf the rest.
        curves = (np.asarray(one.get_ydata()) for one in ax.lines if one.get_gid() != "draw")
        top = min(top, _TALLEST_BAND * max(np.max(y, initial=0) for y in curves))
    if ax.name == "polar":
        # The area of a sector grows as the square of its radius.
        ax.set_yscale("function", functions=(lambda r: np.sqrt(np.abs(r)), np.square))
        ax.set_yticks(MaxNLocator(3).tick_values(0, top)[1:-1])
        ax.tick_params(axis="y", labelsize=7, labelcolor="0.3")
    ax.set_ylim(0, 1.05 * top or 1)


@keeps_precision
def curve(
    fit: Estimate,
    ax: Axes | None = None,
    *,
    key: Any = None,
    band: float | None = 0.9,
    draws: int = 0,
    histogram: bool = True,
    color: Any = None,
    label: str | None = None,
    scale: str | None = None,
    polar: bool = False,
    legend: bool = True,
    **style: Any,
) -> Axes:
    """A 1D estimate over its histogram, with a credible `band` or so many posterior `draws`.

    Point masses are drawn as stems, each labelled with its share. A discrete distribution has only
    those, on an axis of probability. The histogram of noisy or selected data is that of the data
    as observed. Intervals, smeared counts and conditionals have none. `scale` is "linear", "log" or
    "asinh", and further keywords style the line.
    """
    single(fit, 1)
    field, share = continuous_part(fit)
    ax = axes_for(ax, polar)
    earlier, along = ax.has_data(), Scale(ax, "x", [(field, 0)], scale)
    style = {"color": color, "linewidth": 2, "zorder": 3} | cbook.normalize_kwargs(style, Line2D)
    if not (share or along.polar) and (not earlier or ax.get_ylabel() == PROBABILITY):
        if not earlier and scale is None:
            spread_out(along, fit)
        probabilities(along, fit, band, style | {"label": label})
        if legend:
            show_legend(ax)
        return ax
    x, cells = np.asarray(field.grid.centers[0], float), np.arange(field.grid.shape[0])
    if along.polar:
        x, cells = np.append(x, x[0] + 2 * np.pi / along.factor), np.append(cells, 0)
    x, factor = along.place(x), share * along.stretch(x)
    (line,) = ax.plot(x, factor * np.asarray(field.density)[cells], label=label, **style)
    color = line.get_color()
    if histogram and (bars := _histogram(field, along)):
        heights, edges = share * bars[0], bars[1]
        ax.stairs(
            heights, edges, fill=True, color="0.5", alpha=0.25, zorder=0, label=once(ax, "data")
        )
    if draws and share:
        densities = factor * np.asarray(field.sample_densities(key, draws))[:, cells]
        lines = ax.plot(x, densities.T, color=color, alpha=0.3, lw=0.7, zorder=2, gid="draw")
        lines[0].set_label(once(ax, "posterior draws"))
    elif band is not None and share:
        lower, upper = factor * np.asarray(field.band(key, band))[:, cells]
        name = once(ax, f"{100 * band:.4g}% credible band")
        ax.fill_between(x, lower, upper, color=color, alpha=0.25, linewidth=0, label=name)
    _set_height(ax, fit)
    if share < 1:
        stems(along, fit, color)
    if not along.polar:
        ax.set(**{"ylabel": along.per} if share or earlier else {"yticks": []})
    if legend:
        show_legend(ax)
    return ax


@keeps_precision
def ridge(
    fits: Any,
    ax: Axes | None = None,
    *,
    labels: Sequence[Any] | None = None,
    overlap: float = 1.5,
    color: Any = "C0",
    scale: str | None = None,
    **style: Any,
) -> Axes:
    """1D estimates, first on top, on one scale. The tallest is `overlap` rows high.

    They are a batch, a list or a dict. Further keywords style the lines.
    """
    rows = members(fits, labels)
    if rows[0][0].grid.ndim != 1:
        raise ValueError("A ridge plot takes a batch of 1D estimates. For others, see `overlay`.")
    ax = axes_for(ax, figsize=(6.4, min(2.5 + 0.2 * len(rows), 14)))
    fields = {row: continuous_part(fit) for row, (fit, _) in enumerate(rows) if fit.ok}
    if fields:
        along = Scale(ax, "x", [(field, 0) for field, _ in fields.values()], scale)
        curves = {
            row: (field.grid.centers[0], share * np.asarray(field.density))
            for row, (field, share) in fields.items()
        }
        curves = {row: (along.place(x), y * along.stretch(x)) for row, (x, y) in curves.items()}
        height = overlap / (max(y.max() for _, y in curves.values()) or 1)
        style = {"color": color, "linewidth": 1} | cbook.normalize_kwargs(style, Line2D)
        for row, (x, y) in curves.items():
            ax.fill_between(x, -row, height * y - row, color=color, alpha=0.45, lw=0, zorder=row)
            ax.plot(x, height * y - row, **dict[str, Any](zorder=row) | style)
            if fields[row][1] < 1:
                places, masses, _ = np.transpose(atoms_of(rows[row][0]))
                look, places = (
                    {"color": color, "zorder": row, "clip_on": False},
                    along.place(places),
                )
                ax.set_xlim(min(ax.get_xlim()[0], *places), max(ax.get_xlim()[1], *places))
                ax.vlines(places, -row, overlap * masses - row, **look)
                ax.scatter(places, overlap * masses - row, s=12, **look)
    names = [
        (name or "0") + " (failed)" * (row not in fields) for row, (_, name) in enumerate(rows)
    ]
    shown = slice(None, None, -(-len(rows) // _NAMED_ROWS))
    ax.set_yticks(-np.arange(len(rows))[shown], names[shown], parse_math=False)
    ax.set_ylim(0.7 - len(rows), overlap + 0.2)
    return ax
