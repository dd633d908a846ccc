"""Several estimates in one picture, and the choice of a picture."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from .._result import Estimate, continuous_part
from .._runtime import keeps_precision
from ._canvas import axes_for, members, show_legend, single
from ._lines import curve, ridge
from ._planes import colors_for, contours, corner, draw_planes
from ._scales import Scale
from ._stems import PROBABILITY

_OWN_FIGURE = "A 3D estimate is drawn as a corner plot in its own figure. Omit `ax`."


@keeps_precision
def overlay(
    fits: Any,
    ax: Axes | None = None,
    *,
    labels: Sequence[Any] | None = None,
    colors: Sequence[Any] | None = None,
    **options: Any,
) -> Any:
    """A batch, a list or a dict of estimates, with a legend and limits that hold them all.

    The `options` are those of `curve`, `contours` or `corner`. Axes are matched by name. A 1D
    fit that failed is named so in the legend.
    """
    shown = members(fits, labels)
    dim, colors = shown[0][0].grid.ndim, colors_for(shown, options.pop("color", None), colors)
    fields = [(continuous_part(fit)[0], 0) for fit, _ in shown if fit.ok]
    for fit, _ in shown if dim > 1 or not fields else ():
        single(fit, dim)
    if dim == 3 and ax is not None:
        raise ValueError(_OWN_FIGURE)
    if dim == 3:
        names = [label for _, label in shown] if shown[0][1] else None
        return corner([fit for fit, _ in shown], labels=names, colors=colors, **options)
    if dim == 2:
        return draw_planes(shown, ax, colors, **options)
    ax, legend = axes_for(ax, options.pop("polar", False)), options.pop("legend", True)
    options.setdefault("histogram", False)
    Scale(ax, "x", fields, options.pop("scale", None))
    if not ax.has_data() and not any(continuous_part(fit)[1] for fit, _ in shown if fit.ok):
        ax.set_ylabel(PROBABILITY)
    # With this on them the axes are in use, and so keep the scale and the limits that suit all.
    ax.add_collection(LineCollection([]), autolim=False)
    for (fit, label), color in zip(shown, colors):
        if fit.ok:
            curve(fit, ax, color=color, label=label, legend=False, **options)
        else:
            ax.add_line(Line2D([], [], color="none", label=f"{label} (failed)"))
    if legend:
        show_legend(ax)
    return ax


@keeps_precision
def estimate(fit: Estimate, ax: Axes | None = None, **options: Any) -> Any:
    """What `Estimate.plot` draws: the plot that suits its dimension, and whether it is a batch."""
    if fit.batch_shape:
        return (ridge if fit.grid.ndim == 1 else overlay)(fit, ax, **options)
    if fit.grid.ndim < 3:
        return (curve if fit.grid.ndim == 1 else contours)(fit, ax, **options)
    if ax is not None:
        raise ValueError(_OWN_FIGURE)
    return corner(fit, **options)
