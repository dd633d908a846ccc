"""Point masses: beside a density, or as the whole of a discrete distribution."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation
from scipy.special import betaincinv

from .._intake import check_level, is_time, time_text
from .._result import Estimate, numbers, worth_of
from ._canvas import once
from ._scales import Scale

# A point mass further than this many boxes from the density is marked at the frame.
_OFF_SCALE = 0.5
# The share of the frame that a stem for all the mass would fill.
_FULL_STEM = 0.9
# Up to this many values of a discrete distribution get a tick each.
_TICKED = 12
PROBABILITY = "probability"


def atoms_of(fit: Estimate) -> list[tuple[float, float, float]]:
    """The location, mass and error of each point mass."""
    return [
        atom for atom in zip(*(np.asarray(x, float).tolist() for x in fit.atoms)) if atom[1] > 0
    ]


def make_room(axis: Any, places: np.ndarray) -> np.ndarray:
    """Widen the frame until these places are clear of it. Returns two places just inside it."""
    transform, limits = axis.get_transform(), np.array(axis.get_view_interval())
    ends, places = transform.transform(limits), transform.transform(places)
    pad = 0.03 * np.ptp(ends)
    ends = np.array([min([ends[0], *places - pad]), max([ends[1], *places + pad])])
    getattr(axis.axes, f"set_{axis.axis_name}lim")(*transform.inverted().transform(ends))
    return transform.inverted().transform(ends + [pad / 3, -pad / 3])


def stems(scale: Scale, fit: Estimate, color: Any) -> None:
    """A mass is no density, so stems have a scale of their own: they grow as its square root."""
    ax, atoms = scale.ax, atoms_of(fit)
    (low, high), places = ax.get_xlim(), scale.place([x for x, *_ in atoms])
    reach, span = _OFF_SCALE * (high - low), (high - low) / scale.factor
    near = (low - reach <= places) & (places <= high + reach) | scale.polar
    near &= (places > 0) | (ax.get_xscale() != "log")
    if not scale.polar:
        frame = make_room(ax.xaxis, np.where(near, places, np.clip(places, low, high)))
        places = np.where(near, places, frame[(places > high).astype(int)])
    style = {"color": color, "transform": ax.get_xaxis_transform(), "zorder": 4}
    for (x, mass, error), place, shown in zip(atoms, places, near):
        lower, top, upper = _FULL_STEM * np.sqrt(np.clip([mass - error, mass, mass + error], 0, 1))
        ax.vlines(place, 0, top, linestyles="-" if shown else ":", **style)
        ax.vlines(place, lower, upper, lw=5, alpha=0.35, **style)
        ax.scatter(place, top, s=25, **style)
        where = time_text(x, scale.unit, span) if is_time(scale.unit) else f"{x + 0.0:.6g}"
        _note(ax, f"{100 * mass:.3g}% at {where}", (place, top), color)


def _note(ax: Axes, text: str, point: tuple[float, float], color: Any) -> None:
    """Beside a stem's head, and clear of any note that is already there."""
    along, taken = ax.get_xaxis_transform(), [other.get_window_extent() for other in ax.texts]
    side = 1 if (along - ax.transAxes).transform(point)[0] < 0.5 else -1
    style: Any = {"ha": "left" if side > 0 else "right", "fontsize": 8, "color": color}
    style |= {"zorder": 5, "bbox": {"fc": "white", "lw": 0, "alpha": 0.8, "pad": 0.5}}
    note = ax.annotate(text, point, (6 * side, 4), along, "offset points", **style)
    for rise in (14, -6, 24, -16, 34, -26, -36, -46):
        if not note.get_window_extent().count_overlaps(taken):
            break
        note.xyann = 6 * side, rise


def spread_out(scale: Scale, fit: Estimate) -> None:
    """Give the axis an asinh, if a far value would squeeze the others together near zero."""
    locations = np.transpose(atoms_of(fit))[0]
    width = 2 * np.quantile(np.diff(locations), 0.25)
    if np.ptp(locations) > 50 * width > 5 * np.abs(locations).min() and not is_time(scale.unit):
        scale.asinh(width)


def probabilities(scale: Scale, fit: Estimate, band: float | None, style: dict[str, Any]) -> None:
    """Stems as high as their probabilities, each with its credible interval."""
    ax, size = scale.ax, float(np.asarray(worth_of(fit)))
    locations, masses, _ = np.transpose(atoms_of(fit))
    places, earlier = scale.place(locations), [one for one in ax.lines if one.get_gid() == "stems"]
    # Each further distribution stands a little to the right, so that none hides another.
    shift = ScaledTranslation(len(earlier) / 12, 0, ax.figure.dpi_scale_trans)
    style = style | {"marker": "o", "markersize": 5, "linestyle": "none", "gid": "stems"}
    (heads,) = ax.plot(places, masses, transform=ax.transData + shift, **style)
    own: Any = {"color": heads.get_color(), "transform": heads.get_transform()}
    ax.vlines(places, 0, masses, **own)
    top = masses.max()
    if band is not None:
        tail = (1 - check_level("band", band)) / 2
        lower, upper = betaincinv(size * masses, size * (1 - masses), [[tail], [1 - tail]])
        name, top = once(ax, f"{100 * band:.4g}% credible interval"), upper.max()
        ax.vlines(places, lower, upper, lw=7, alpha=0.35, label=name, **own)
    everywhere = np.unique(np.concatenate([places, *(one.get_xdata() for one in earlier)]))
    along = ax.xaxis.get_transform()
    seen = along.transform(everywhere)
    ax.set_xlim(*along.inverted().transform(seen[[0, -1]] + np.ptp(seen) * np.array([-0.1, 0.1])))
    apart = len(seen) <= _TICKED and np.diff(seen).min() > np.ptp(seen) / (2 * _TICKED)
    if apart and not is_time(scale.unit):
        ax.set_xticks(everywhere, numbers(everywhere, np.ptp(everywhere)))
    ax.set_ylim(0, max(1.08 * top, ax.get_ylim()[1] * bool(earlier)))
    ax.set_ylabel(PROBABILITY)
