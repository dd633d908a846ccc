"""What all plots share: their estimates, their axes and their legend."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from .._result import Estimate

Members = list[tuple[Estimate, str | None]]  # with their labels

# The labels that Matplotlib gives to what has none.
_UNNAMED = ("_child", "_nolegend")


def single(fit: Estimate, *dims: int) -> None:
    if not isinstance(fit, Estimate) or fit.batch_shape:
        raise ValueError("This plot takes one estimate. For several, use `overlay` or `ridge`.")
    if not fit.ok:
        raise ValueError(f"A failed fit has nothing to plot. {fit.message}")
    if fit.grid.ndim not in dims:
        raise ValueError(
            f"This plot is not for a {fit.grid.ndim}D estimate. Use its `plot` method."
        )


def members(fits: Any, labels: Sequence[Any] | None) -> Members:
    """From one estimate, a batch, a list or a mapping."""
    if isinstance(fits, Mapping):
        fits, own = list(fits.values()), list(fits)
    elif isinstance(fits, Estimate):
        fits, own = list(fits) if fits.batch_shape else [fits], fits.labels
    else:
        fits, own = list(fits), None
    if not fits or not all(isinstance(fit, Estimate) and not fit.batch_shape for fit in fits):
        raise ValueError("Pass a batch with one axis, or a list or a dict of single estimates.")
    if len({fit.grid.ndim for fit in fits}) > 1:
        raise ValueError("The estimates must have one number of axes. See `project`.")
    labels = own if labels is None else labels
    if labels is None:
        return [(fit, str(i) if len(fits) > 1 else None) for i, fit in enumerate(fits)]
    if len(labels) != len(fits):
        raise ValueError(f"There are {len(labels)} labels for {len(fits)} estimates.")
    texts = (", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels)
    return list(zip(fits, texts))


def axes_for(ax: Axes | None, polar: bool = False, **figure: Any) -> Axes:
    if ax is None:
        return plt.subplots(layout="constrained", subplot_kw={"polar": polar}, **figure)[1]
    if polar and ax.name != "polar":
        raise ValueError("`polar=True` needs polar axes. Leave out `ax`, or make it polar.")
    return ax


def labelled(ax: Axes) -> list[Any]:
    """Lines first, since those are the estimates."""
    artists = [*ax.lines, *ax.collections, *ax.patches]
    return [x for x in artists if x.get_label() and not str(x.get_label()).startswith(_UNNAMED)]


def once(ax: Axes, label: str) -> str:
    """The label, unless something already has it."""
    return "_nolegend_" if any(artist.get_label() == label for artist in labelled(ax)) else label


def show_legend(ax: Axes, artists: list[Any] | None = None, **options: Any) -> Legend | None:
    """Of everything that has a label, each label once."""
    entries: dict[str, Any] = {}
    for artist in labelled(ax) if artists is None else artists:
        entries.setdefault(str(artist.get_label()), artist)
    if not entries:
        return None
    style = {"fontsize": "small", "ncols": -(-len(entries) // 16), "framealpha": 0.6}
    if ax.name == "polar":
        style |= {"loc": "upper left", "bbox_to_anchor": (1.02, 1.05)}
    legend = ax.legend(entries.values(), [""] * len(entries), **style | options)
    # Set afterwards, so that neither a dollar sign nor a leading underscore means anything.
    for text, label in zip(legend.get_texts(), entries):
        text.set(text=label, parse_math=False)
    return legend
