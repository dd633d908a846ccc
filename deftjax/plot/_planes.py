"""Plots of 2D and 3D estimates."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from contourpy import contour_generator
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Curve

from .._intake import cast, check_level
from .._result import (
    Estimate,
    continuous_part,
    distribution_of,
    in_numbers,
    matching_axes,
    support_pixels,
    surface,
)
from .._runtime import keeps_precision
from ._canvas import Members, axes_for, labelled, members, show_legend, single
from ._scales import Scale
from ._strokes import draw_lines, draw_stems, has_lines, has_only_dots

MASSES = (0.5, 0.8, 0.95)
# The fewest points along a marginal.
_POINTS = 400


def _origin(fit: Estimate) -> np.ndarray:
    return np.asarray(fit.grid.origin, float).sum(axis=0)


def scale_for(ax: Axes, which: str, shown: Members, axis: int, kind: Any) -> Scale:
    pairs = [(fit, matching_axes(fit, shown[0][0])[axis]) for fit, _ in shown]
    return Scale(ax, which, pairs, kind if kind is None or isinstance(kind, str) else kind[axis])


def _support(fit: Estimate) -> list[np.ndarray]:
    """The rings that outline a 2D estimate's support."""
    whole = distribution_of(fit)
    if whole.outline is None or fit.grid.ndim != 2:
        return []
    if whole.outline.vertices is not None:
        corners = np.asarray(whole.outline.vertices, float)
        # Straight edges bend on a warped axis.
        parts = np.linspace(0, 1, max(2, 2000 // len(corners)))[:, None, None]
        edges = corners + parts * (np.roll(corners, -1, axis=0) - corners)
        rings = [edges.swapaxes(0, 1).reshape(-1, 2)]
    else:
        edges, inside = jax.device_get(support_pixels(whole))
        x, y = (np.r_[e[0], (e[1:] + e[:-1]) / 2, e[-1]] for e in edges)
        rings: Any = contour_generator(x, y, np.pad(inside, 1).T.astype(float)).lines(0.5)
    return [ring + _origin(fit) for ring in rings]


def _shades(color: Any, count: int) -> list[Any]:
    return [to_rgba(color, alpha) for alpha in np.linspace(0.15, 0.65, count)]


def _draw_pair(
    fit: Estimate,
    pair: Sequence[int],
    scales: Sequence[Scale],
    shares: Any,
    filled: bool,
    like: Line2D,
) -> None:
    """The contours of two axes, in the style of a line."""
    ax, color, order = scales[0].ax, like.get_color(), np.argsort(pair).tolist()
    if has_lines(fit):
        draw_lines(fit, pair, scales, shares, _shades(color, len(shares)))
    fit, share = continuous_part(fit)
    if not share:
        return
    ascending = min(pair), max(pair)
    origin, widths = _origin(fit)[list(ascending)], np.array([scales[i].width for i in order])
    found = surface(distribution_of(fit), ascending, shares, cast(origin), cast(widths))
    mesh, log_density, levels = jax.device_get(found)
    x, y = (scale.mesh(mesh[i] + origin[i]) for scale, i in zip(scales, order))
    log_density, levels = log_density.astype(float), np.unique(levels.astype(float))
    drawn = []
    if filled:
        edges = [*levels, max(log_density.max(), levels[-1]) + 1]
        drawn.append(ax.contourf(x, y, log_density, edges, colors=_shades(color, len(levels))))
    style = {"linewidths": like.get_linewidth(), "linestyles": like.get_linestyle()}
    drawn.append(
        ax.contour(x, y, log_density, levels, colors=[color], alpha=like.get_alpha(), **style)
    )
    if rings := _support(fit):
        rings = (
            np.column_stack([s.place(ring[:, a]) for s, a in zip(scales, pair)]) for ring in rings
        )
        path = Curve.make_compound_path(*(Curve(ring, closed=True) for ring in rings))
        outline = ax.add_patch(PathPatch(path, fill=False, color="0.2", linewidth=1, zorder=3))
        for artist in drawn:
            artist.set_clip_path(outline)


def _entry(ax: Axes, label: str | None, color: Any, style: dict[str, Any]) -> Line2D:
    """An empty line, which takes the next colour and stands for an estimate in the legend."""
    style = {"color": color, "linewidth": 0.9} | cbook.normalize_kwargs(style, Line2D)
    return ax.plot([], [], label=label, **style)[0]


def _legend(
    ax: Axes, drawn_on: Axes, shown: Members, shares: Any, filled: bool, **options: Any
) -> None:
    """The masses are named here, since labels on close contours would collide."""
    texts, entries = [f"{100 * share:.4g}%" for share in shares[::-1]], labelled(drawn_on)
    whole = "each part" if any(has_lines(fit) for fit, _ in shown) else "the mass"
    if all(has_only_dots(fit) for fit, _ in shown):
        entries.append(Line2D([], [], ls="", marker="o", color="0.5", label="area: probability"))
    elif filled and len(drawn_on.lines) == 1:
        shades = zip(_shades(drawn_on.lines[0].get_color(), len(texts))[::-1], texts)
        entries += [Patch(facecolor=shade, label=f"{text} of {whole}") for shade, text in shades]
    else:
        entries.append(Patch(fill=False, color="0.5", label=f"{', '.join(texts)} of {whole}"))
    show_legend(ax, entries, **options)


def _emptiest(ax: Axes) -> str:
    """The corner that is furthest from all contours, which Matplotlib's "best" does not see."""
    lines = [path.vertices for artist in ax.collections for path in artist.get_paths()]
    lines += [patch.get_path().vertices for patch in ax.patches if isinstance(patch, PathPatch)]
    points = (ax.transData - ax.transAxes).transform(np.concatenate([np.empty((0, 2)), *lines]))
    corners = {
        "upper right": (1, 1),
        "upper left": (0, 1),
        "lower right": (1, 0),
        "lower left": (0, 0),
    }
    # A legend is wider than it is high.
    gaps = {name: np.max(np.abs(points - at) * (1, 1.5), axis=1) for name, at in corners.items()}
    return max(gaps, key=lambda name: np.nanmin(gaps[name], initial=1))


def _margin(ax: Axes, which: str) -> Axes:
    """The strip above or beside the plane, made once."""
    for strip in ax.child_axes:
        if strip.get_gid() == which:
            return strip  # pyright: ignore[reportReturnType]
    place = (0, 1.01, 1, 0.15) if which == "x" else (1.01, 0, 0.15, 1)
    strip = ax.inset_axes(place, **{f"share{which}": ax}, gid=which)  # pyright: ignore
    strip.set_axis_off()
    return strip


def _draw_marginal(
    ax: Axes, scale: Scale, fit: Estimate, a: int, like: Line2D, filled: bool
) -> None:
    which, marginal = scale.which, in_numbers(fit).project(a)
    field, share = continuous_part(marginal)
    if share < 1:
        draw_stems(ax, which, scale, marginal, like.get_color())
    if not share:
        return
    edges = np.asarray(field.grid.edges[0], float)
    count = max(_POINTS, edges.size - 1)
    x = np.interp((np.arange(count) + 0.5) / count, np.linspace(0, 1, edges.size), edges)
    curve = scale.place(x), share * np.asarray(field.pdf(x)) * scale.stretch(x)
    if filled:
        fill = ax.fill_between if which == "x" else ax.fill_betweenx
        fill(*curve, color=like.get_color(), alpha=0.3, linewidth=0)
    style = {
        "ls": like.get_linestyle(),
        "lw": 1.3 * like.get_linewidth(),
        "alpha": like.get_alpha(),
    }
    ax.plot(*curve[:: 1 if which == "x" else -1], color=like.get_color(), **style)
    if which == "x":
        ax.set_ylim(0, 1.05 * ax.dataLim.ymax)
    else:
        ax.set_xlim(0, 1.05 * ax.dataLim.xmax)


def draw_planes(
    shown: Members,
    ax: Axes | None,
    colors: Sequence[Any],
    *,
    masses: Sequence[float] = MASSES,
    marginals: bool = True,
    filled: bool = True,
    scale: Any = None,
    polar: bool = False,
    legend: bool = True,
    **style: Any,
) -> Axes:
    ax, first = axes_for(ax, polar, figsize=(5.5, 5.5)), shown[0][0]
    shares = check_level("masses", sorted(masses, reverse=True))
    axes = (1, 0) if ax.name == "polar" and not first.grid.periodic[0] else (0, 1)
    scales = [scale_for(ax, which, shown, a, scale) for which, a in zip("xy", axes)]
    if ax.name == "polar":
        ax.yaxis.labelpad = 25
    for (fit, label), color in zip(shown, colors):
        pair, like = [matching_axes(fit, first)[a] for a in axes], _entry(ax, label, color, style)
        _draw_pair(fit, pair, scales, shares, filled, like)
        for along, a in zip(scales, pair) if marginals and ax.name != "polar" else ():
            _draw_marginal(_margin(ax, along.which), along, fit, a, like, filled)
    if legend:
        _legend(
            ax, ax, shown, shares, filled, **{} if ax.name == "polar" else {"loc": _emptiest(ax)}
        )
    return ax


@keeps_precision
def contours(
    fit: Estimate,
    ax: Axes | None = None,
    *,
    color: Any = None,
    label: str | None = None,
    **options: Any,
) -> Axes:
    """A 2D estimate by the contours that enclose `masses`, with `marginals` along its edges.

    Lines of point masses are bars, as wide as the root of their mass, and their crossings dots.
    Further options are `filled`, `scale` (in all or per axis), `polar` and `legend`. Any other
    keyword styles the lines.
    """
    single(fit, 2)
    return draw_planes([(fit, label)], ax, [color], **options)


def colors_for(shown: Members, color: Any, colors: Sequence[Any] | None) -> Sequence[Any]:
    if colors is not None and len(colors) < len(shown):
        raise ValueError(f"There are {len(colors)} colours for {len(shown)} estimates.")
    if colors is None and color is None and len(shown) > len(plt.rcParams["axes.prop_cycle"]):
        return list(plt.colormaps["viridis"](np.linspace(0, 0.95, len(shown))))
    return [color] * len(shown) if colors is None else colors


@keeps_precision
def corner(
    fit: Any,
    *,
    masses: Sequence[float] = MASSES,
    color: Any = None,
    colors: Sequence[Any] | None = None,
    labels: Sequence[Any] | None = None,
    filled: bool = True,
    scale: Any = None,
    legend: bool = True,
    **style: Any,
) -> np.ndarray:
    """Every marginal and pair of 2D or 3D estimates, in a new figure. Returns its D×D axes.

    `fit` is one estimate, or a batch, a list or a dict of them.
    """
    shown = members(fit, [style.pop("label")] if "label" in style else labels)
    for one, _ in shown:
        single(one, 2, 3)
    first, shares = shown[0][0], check_level("masses", sorted(masses, reverse=True))
    dim, size = first.grid.ndim, (1.2 + 2.1 * first.grid.ndim,) * 2
    _, axes = plt.subplots(dim, dim, figsize=size, sharex="col", layout="constrained")
    across = [scale_for(axes[-1, a], "x", shown, a, scale) for a in range(dim)]
    pairs = {
        (a, b): (
            scale_for(axes[b, a], "x", shown, a, scale),
            scale_for(axes[b, a], "y", shown, b, scale),
        )
        for a, b in itertools.combinations(range(dim), 2)
    }
    for (one, label), own in zip(shown, colors_for(shown, color, colors)):
        order, like = matching_axes(one, first), _entry(axes[1, 0], label, own, style)
        for a in range(dim):
            _draw_marginal(axes[a, a], across[a], one, order[a], like, filled)
        for (a, b), scales in pairs.items():
            _draw_pair(one, (order[a], order[b]), scales, shares, filled, like)
    for (row, column), ax in np.ndenumerate(axes):
        if column >= row:
            ax.set_axis_off() if column > row else ax.set_yticks([])
        ax.label_outer()
    for ax in axes[-1]:
        ax.tick_params(axis="x", labelrotation=45)
    axes[0, 0].figure.align_labels()
    if legend:
        _legend(
            axes[0, -1],
            axes[1, 0],
            shown,
            shares,
            filled,
            loc="center",
            frameon=False,
            fontsize="medium",
        )
    return axes
