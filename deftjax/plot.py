"""Plots, which need the `plot` extra.

Each takes `ax` where one axes serves, returns the axes it drew on, and never calls `show`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

try:
    import matplotlib.pyplot as plt
    from contourpy import contour_generator
    from matplotlib.axes import Axes
    from matplotlib.colors import PowerNorm, to_rgba
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Curve
except ImportError as error:
    raise ImportError("Plots need Matplotlib. Install deftjax's `plot` extra.") from error

from ._counting import Response
from ._intake import check_level
from ._result import (
    Estimate,
    Path,
    continuous_part,
    distribution_of,
    is_censored,
    outlines,
    parts_of,
    support_pixels,
    surface,
)

__all__ = ["contours", "corner", "curve", "estimate", "evidence", "flow", "ridge"]

_MASSES = (0.5, 0.8, 0.95)
# A histogram for the eye has about this many bars, however fine the grid.
_BARS = 48
# A point mass further than this many boxes from the density is marked at the frame.
_OFF_SCALE = 0.5
# The tallest stem fills the frame, unless its mass is below this.
_SHORT_STEM = 0.2
# The frame cuts off a band on indirect data at this many times the highest curve.
_TALLEST_BAND = 2.0


def _single(fit: Estimate, *dims: int) -> None:
    if fit.batch_shape:
        raise ValueError("This plot takes one estimate. Index the batch, or use `ridge`.")
    if not fit.ok:
        raise ValueError(f"A failed fit has nothing to plot. {fit.message}")
    if fit.grid.ndim not in dims:
        raise ValueError(
            f"This plot is not for a {fit.grid.ndim}D estimate. Use its `plot` method."
        )


def _axes(ax: Axes | None, **figure: Any) -> Axes:
    return plt.subplots(layout="constrained", **figure)[1] if ax is None else ax


def _name(fit: Estimate, axis: int) -> str:
    name = fit.names[axis] if fit.names else "x" if fit.grid.ndim == 1 else f"x{axis + 1}"
    return f"{name} ({fit.units[axis]})" if fit.units and fit.units[axis] else name


def _set_up(ax: Axes, which: str, fit: Estimate, axis: int) -> None:
    """Label the x or y axis, and give it the box and the warp of one of the grid's."""
    line, (low, high) = fit.grid.axes[axis], np.asarray(fit.grid.bounds)[axis]
    getattr(ax, f"set_{which}label")(_name(fit, axis), parse_math=False)
    if line.warp == "log":
        getattr(ax, f"set_{which}scale")("log")
    elif float(line.scale) > 0:
        center, scale = float(line.center) + low - float(line.low), float(line.scale)
        # Decades about zero suit a warp that is centred near it.
        if abs(center) < 10 * scale:
            width = 10.0 ** np.ceil(np.log10(max(scale, abs(center))))
            getattr(ax, f"set_{which}scale")("symlog", linthresh=width)
    getattr(ax, f"set_{which}lim")(low, high)


def _histogram(fit: Estimate) -> tuple[np.ndarray, np.ndarray]:
    counts, edges = np.asarray(fit.counts), np.asarray(fit.grid.edges[0], float)
    starts = np.arange(0, counts.size, max(1, counts.size // _BARS))
    edges = np.append(edges[starts], edges[-1])
    return np.add.reduceat(counts, starts) / counts.sum() / np.diff(edges), edges


def _atoms(fit: Estimate) -> list[tuple[float, float, float]]:
    """The location, mass and error of each point mass."""
    return [
        atom for atom in zip(*(np.asarray(x, float).tolist() for x in fit.atoms)) if atom[1] > 0
    ]


def _stems(ax: Axes, fit: Estimate, color: Any) -> None:
    """Point masses on a scale of their own, since a mass is no density."""
    atoms, (low, high) = _atoms(fit), ax.get_xlim()
    width = high - low
    near = [x for x, *_ in atoms if low - _OFF_SCALE * width <= x <= high + _OFF_SCALE * width]
    ends = ax.xaxis.get_transform().transform(np.array([min([low, *near]), max([high, *near])]))
    pads = np.ptp(ends) * np.array([-0.03, 0.03])
    frame = ax.xaxis.get_transform().inverted().transform(ends + pads)
    ax.set_xlim(*ax.xaxis.get_transform().inverted().transform(ends + 2 * pads))
    top = max(_SHORT_STEM, *(mass + error for _, mass, error in atoms)) / 0.85
    for x, mass, error in atoms:
        place, along = x if x in near else frame[int(x > high)], ax.get_xaxis_transform()
        style = {"color": color, "transform": along, "zorder": 4}
        ax.vlines(place, 0, mass / top, linestyles="-" if x in near else ":", **style)
        ax.vlines(place, (mass - error) / top, (mass + error) / top, lw=5, alpha=0.35, **style)
        ax.scatter(place, mass / top, s=25, **style)
        side = 1 if place < np.mean(ax.get_xlim()) else -1
        ax.annotate(
            f"{100 * mass:.3g}% at {x + 0.0:.6g}",
            (place, mass / top),
            (6 * side, 4),
            along,
            "offset points",
            ha="left" if side > 0 else "right",
            fontsize=8,
        )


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
) -> Axes:
    """A 1D estimate over its histogram, with a credible `band` or so many posterior `draws`.

    Point masses are drawn as stems, each labelled with its share. The histogram of noisy or
    selected data is that of the data as observed. Intervals and smeared counts have none.
    """
    _single(fit, 1)
    field, share = continuous_part(fit)
    ax, x = _axes(ax), np.asarray(field.grid.centers[0])
    earlier = ax.get_xlim() if ax.lines else ()
    density = share * np.asarray(field.density)
    (line,) = ax.plot(x, density, color=color, label=label, linewidth=2, zorder=3)
    color = line.get_color()
    observed = jax.device_get(parts_of(fit)[0].observed)
    if histogram and not (is_censored(observed.blur) or isinstance(observed.blur, Response)):
        heights, edges = _histogram(field)
        ax.stairs(share * heights, edges, fill=True, color="0.5", alpha=0.25, zorder=0)
    if draws and share:
        densities = share * np.asarray(field.sample_densities(key, draws))
        ax.plot(x, densities.T, color=color, alpha=0.3, linewidth=0.7, zorder=2)
    elif band is not None and share:
        lower, upper = share * np.asarray(field.band(key, band))
        ax.fill_between(x, lower, upper, color=color, alpha=0.25, linewidth=0)
    _set_up(ax, "x", field, 0)
    top = ax.dataLim.ymax
    if jax.tree.leaves(observed):
        # Where the data say nothing, the band would dwarf the rest.
        top = min(
            top,
            _TALLEST_BAND
            * max(np.max(np.asarray(one.get_ydata())) for one in ax.lines if one.get_zorder() != 2),
        )
    ax.set_ylim(0, 1.05 * top or 1)
    if share < 1:
        _stems(ax, fit, color)
    ax.set_xlim(min((*ax.get_xlim(), *earlier)), max((*ax.get_xlim(), *earlier)))
    ax.set(**{"ylabel": "density"} if share or earlier else {"yticks": []})
    return ax


def _origin(fit: Estimate, axis: int) -> Any:
    return np.asarray(fit.grid.origin, float).sum(axis=0)[axis, None]


def _marginals(fit: Estimate) -> list[tuple[np.ndarray, np.ndarray]]:
    found = jax.device_get(outlines(distribution_of(fit)))
    return [(x + _origin(fit, a), density) for a, (x, density) in enumerate(found)]


def _support(fit: Estimate) -> Curve | None:
    """The outline of a 2D estimate's support."""
    whole = distribution_of(fit)
    if whole.outline is None or fit.grid.ndim != 2:
        return None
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
    origin = np.concatenate([_origin(fit, 0), _origin(fit, 1)])
    return Curve.make_compound_path(*(Curve(ring + origin, closed=True) for ring in rings))


def _filled(ax: Axes, fit: Estimate, a: int, b: int, masses: Sequence[float], color: Any) -> None:
    shares = check_level("masses", sorted(masses, reverse=True))
    (x, y), log_density, levels = jax.device_get(surface(distribution_of(fit), (a, b), shares))
    x, y, log_density = x + _origin(fit, a), y + _origin(fit, b), log_density.astype(float)
    levels, first = np.unique(levels.astype(float), return_index=True)
    shades = [to_rgba(color, alpha) for alpha in np.linspace(0.15, 0.65, len(levels))]
    fills = ax.contourf(
        x, y, log_density, [*levels, max(log_density.max(), levels[-1]) + 1], colors=shades
    )
    lines = ax.contour(x, y, log_density, levels, colors=[color], linewidths=0.8, linestyles="-")
    texts = {level: f"{100 * shares[i]:.4g}%" for level, i in zip(levels, first)}
    # A label cuts its line on the screen, so the scales come first.
    _set_up(ax, "x", fit, a)
    _set_up(ax, "y", fit, b)
    labels = ax.clabel(lines, fmt=texts, fontsize=7, colors="0.15")
    if (support := _support(fit)) is not None:
        outline = ax.add_patch(PathPatch(support, fill=False, color="0.2", linewidth=1, zorder=3))
        fills.set_clip_path(outline)
        lines.set_clip_path(outline)
        for label in labels:
            label.set_visible(bool(fit.pdf(np.array(label.get_position())) > 0))


def contours(
    fit: Estimate,
    ax: Axes | None = None,
    *,
    masses: Sequence[float] = _MASSES,
    marginals: bool = True,
    color: Any = "C0",
) -> Axes:
    """A 2D estimate by the contours that enclose `masses`, with marginals along its edges."""
    _single(fit, 2)
    ax = _axes(ax, figsize=(5.5, 5.5))
    _filled(ax, fit, 0, 1, masses, color)
    if marginals:
        top = ax.inset_axes((0, 1.01, 1, 0.15), sharex=ax)
        side = ax.inset_axes((1.01, 0, 0.15, 1), sharey=ax)
        first, second = _marginals(fit)
        top.fill_between(*first, color=color, alpha=0.4)
        side.fill_betweenx(*second, color=color, alpha=0.4)
        top.set_ylim(bottom=0)
        side.set_xlim(left=0)
        top.set_axis_off()
        side.set_axis_off()
    return ax


def corner(fit: Estimate, *, masses: Sequence[float] = _MASSES, color: Any = "C0") -> np.ndarray:
    """Every marginal and pair of a 2D or 3D estimate, in a new figure. Returns its D×D axes."""
    _single(fit, 2, 3)
    dim, marginals = fit.grid.ndim, _marginals(fit)
    _, axes = plt.subplots(dim, dim, figsize=(2.4 * dim,) * 2, sharex="col", layout="constrained")
    for row, column in itertools.product(range(dim), repeat=2):
        ax = axes[row, column]
        if column > row:
            ax.set_axis_off()
        elif column < row:
            _filled(ax, fit, column, row, masses, color)
        else:
            ax.fill_between(*marginals[row], color=color, alpha=0.4)
            _set_up(ax, "x", fit, row)
            ax.set(ylim=(0, None), yticks=[])
        ax.label_outer()
    return axes


def _first_lengths(path: Path) -> np.ndarray:
    return np.reshape(path.length_scales, (len(path.log_evidence), -1))[:, 0]


def flow(fit: Estimate, ax: Axes | None = None, *, path: Path | None = None) -> Axes:
    """A heat map of a 1D density at every length scale, with ℓ* marked."""
    _single(fit, 1)
    fit = continuous_part(fit)[0] if path is None else fit
    ax, path = _axes(ax), fit.path() if path is None else path
    x, colours = np.asarray(fit.grid.centers[0]), PowerNorm(0.7, 0, 1.5 * float(fit.density.max()))
    mesh = ax.pcolormesh(
        x, _first_lengths(path), path.densities, norm=colours, shading="gouraud", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="density", extend="max")
    ax.axhline(float(fit.length_scale), color="white", linestyle="--", linewidth=1)
    ax.set(yscale="log", ylabel="length scale ℓ")
    _set_up(ax, "x", fit, 0)
    return ax


def evidence(fit: Estimate, ax: Axes | None = None, *, path: Path | None = None) -> Axes:
    """The log evidence, relative to ℓ*, against the first axis's length scale."""
    _single(fit, 1, 2, 3)
    ax, path = _axes(ax), fit.path() if path is None else path
    best = float(np.ravel(fit.length_scale)[0])
    ax.plot(_first_lengths(path), path.log_evidence - fit.log_evidence)
    ax.axvline(best, color="0.4", linestyle="--", linewidth=1)
    ax.text(
        best, 1.01, f"ℓ* = {best:.3g}", ha="center", va="bottom", transform=ax.get_xaxis_transform()
    )
    ax.set_xlabel(f"length scale ℓ of {_name(fit, 0)}", parse_math=False)
    ax.set(xscale="log", ylabel="log evidence, relative to ℓ*")
    return ax


def ridge(
    fits: Estimate,
    ax: Axes | None = None,
    *,
    labels: Sequence[Any] | None = None,
    overlap: float = 1.5,
    color: Any = "C0",
) -> Axes:
    """A batch of 1D estimates, first on top, on one scale. The tallest is `overlap` rows high."""
    if len(fits.batch_shape) != 1 or fits.grid.ndim != 1:
        raise ValueError("A ridge plot takes a batch of 1D estimates. Plot others one at a time.")
    names = [str(label) for label in (range(len(fits)) if labels is None else labels)]
    if len(names) != len(fits):
        raise ValueError(f"There are {len(names)} labels for {len(fits)} estimates.")
    ax = _axes(ax, figsize=(6.4, min(2.5 + 0.3 * len(fits), 12)))
    x, densities = np.array(fits.grid.centers[0], float), np.array(fits.density)
    for row in np.flatnonzero(np.any(np.asarray(fits.atoms.masses) > 0, axis=1)):
        field, share = continuous_part(fits[row])
        x[row], densities[row] = field.grid.centers[0], share * np.asarray(field.density)
        places, masses, _ = np.transpose(_atoms(fits[row]))
        ax.vlines(places, -row, overlap * masses - row, color=color, zorder=row)
        ax.scatter(places, overlap * masses - row, s=12, color=color, zorder=row)
    for row, ok in enumerate(np.asarray(fits.ok)):
        if not ok:
            names[row] += " (failed)"
            continue
        top = overlap * densities[row] / (np.nanmax(densities) or 1) - row
        ax.fill_between(x[row], -row, top, color=color, alpha=0.45, linewidth=0, zorder=row)
        ax.plot(x[row], top, color=color, linewidth=1, zorder=row)
    shown = slice(None, None, -(-len(fits) // 50))
    ax.set_yticks(-np.arange(len(fits))[shown], names[shown], parse_math=False)
    ax.set_xlabel(_name(fits, 0), parse_math=False)
    if fits.grid.axes[0].warp == "log":
        ax.set_xscale("log")
    return ax


def estimate(fit: Estimate, ax: Axes | None = None, **options: Any) -> Any:
    """What `Estimate.plot` draws: `curve`, `contours`, `corner` in 3D, or `ridge` for a batch."""
    if fit.batch_shape:
        return ridge(fit, ax, **options)
    if fit.grid.ndim < 3:
        return (curve if fit.grid.ndim == 1 else contours)(fit, ax, **options)
    if ax is not None:
        raise ValueError("A 3D estimate is drawn as a corner plot in its own figure. Omit `ax`.")
    return corner(fit, **options)
