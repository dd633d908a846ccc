"""How one axis of some estimates is drawn: its scale, its limits, its ticks and its label."""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from .._intake import DATES, duration_scale, is_date, is_time, one_of, to_times, zone_of
from .._result import Estimate

Shown = Sequence[tuple[Estimate, int]]  # estimates, each with the axis of it that is drawn

# A warped axis is drawn in decades if the middle 80% of the mass fills less than this of its box.
_SQUEEZED = 0.1
# The units that durations are already drawn in, by Matplotlib axis.
_DURATIONS: weakref.WeakKeyDictionary[Any, tuple[str, float]] = weakref.WeakKeyDictionary()


def name_of(fit: Estimate, axis: int) -> str:
    return fit.names[axis] if fit.names else "x" if fit.grid.ndim == 1 else f"x{axis + 1}"


def _quantiles(fit: Estimate, axis: int) -> np.ndarray:
    """Those of 2, 10, 50 and 90%, roughly."""
    mass = np.asarray(fit.density, float) * np.asarray(fit.grid.volumes)
    running = np.cumsum(np.moveaxis(mass, axis, 0).reshape(mass.shape[axis], -1).sum(axis=1))
    return np.interp(
        [0.02, 0.1, 0.5, 0.9], np.r_[0, running], np.asarray(fit.grid.edges[axis], float)
    )


def _suited(shown: Shown, low: float, high: float) -> tuple[str, float]:
    """A scale, and how far from zero an asinh would stay linear."""
    warped = [(fit, a) for fit, a in shown if np.asarray(fit.grid.warped)[a]]
    least, lower, middle, upper = np.array([_quantiles(*pair) for pair in warped or shown[:1]]).T
    spreads = upper - lower
    width = (
        least
        if low >= 0
        else np.maximum(np.abs(middle), np.minimum(middle - lower, upper - middle))
    )
    width = max(np.min(width), 1e-30)
    # Decades about zero do nothing for a cloud that is far from it.
    squeezed = np.any((spreads < _SQUEEZED * (high - low)) & (np.abs(middle) < 5 * spreads))
    asked = any(fit.grid.axes[a].warp == "log" for fit, a in warped)
    kind = "linear" if not (warped and (squeezed or asked)) else "log" if low > 0 else "asinh"
    return kind, 10 ** math.floor(math.log10(width))


class Scale:
    """Sets up the x or y axis. One that is in use keeps its scale, and its limits only widen."""

    def __init__(self, ax: Axes, which: str, shown: Shown, kind: str | None = None):
        self.ax, self.which, self.axis = ax, which, getattr(ax, f"{which}axis")
        fit, a = shown[0]
        self.unit: Any = fit.units and fit.units[a]
        self._check_units(shown)
        boxes = np.array([np.asarray(one.grid.bounds, float)[b] for one, b in shown])
        low, high = boxes[:, 0].min(), boxes[:, 1].max()
        siblings = getattr(ax, f"get_shared_{which}_axes")().get_siblings(ax)
        used = any(one.has_data() for one in siblings)
        self.factor, self.offset, self.unit_name = 1.0, 0.0, self.unit
        self.polar = ax.name == "polar" and which == "x"
        if self.polar:
            self._around(fit, a, low, high)
            return
        earlier = self.axis.get_view_interval().tolist() if used else []
        if is_time(self.unit):
            self._as_times(high - low, used)
        if kind is not None:
            one_of("scale", kind, "linear", "log", "asinh")
        free = not used and self.axis.get_scale() == "linear" and ax.name != "polar"
        if kind is not None and kind != self.axis.get_scale() or kind is None and free:
            self._choose(shown, kind, low, high)
        if self.axis.get_scale() == "log" and low <= 0:
            centers = np.concatenate([np.asarray(one.grid.centers[b]) for one, b in shown])
            low = np.min(centers, initial=high / 10, where=centers > 0)
        ends = [self.place(low), self.place(high), *earlier]
        getattr(ax, f"set_{which}lim")(min(ends), max(ends))
        label = name_of(fit, a) + f" ({self.unit_name})" * bool(self.unit_name)
        if not (used and self.axis.get_label_text()):
            self.axis.set_label_text(label, parse_math=False)

    @staticmethod
    def _check_units(shown: Shown) -> None:
        units = {fit.units[a] for fit, a in shown if fit.units and fit.units[a]}
        if len(units) > 1 and not all(map(is_date, units)):
            raise ValueError(f"The estimates have different units, {units}. Fit them in one.")

    def _choose(self, shown: Shown, kind: str | None, low: float, high: float) -> None:
        if is_date(self.unit) or kind == "linear" and self.axis.get_scale() == "linear":
            return
        suited, width = _suited(shown, low, high)
        kind, set_scale = kind or suited, getattr(self.ax, f"set_{self.which}scale")
        if kind == "asinh":
            self.asinh(width)
        elif kind != self.axis.get_scale():
            set_scale(kind)
        if kind == "log" and high < 300 * low:
            # Matplotlib would write every minor tick as a power of ten.
            few = ticker.MaxNLocator(5) if high < 8 * low else ticker.LogLocator(subs=(1, 2, 5))
            self.axis.set(major_locator=few, minor_formatter=ticker.NullFormatter())
            self.axis.set_major_formatter("{x:g}")

    def asinh(self, width: float) -> None:
        width = 10 ** round(math.log10(width * self.factor))
        getattr(self.ax, f"set_{self.which}scale")("asinh", linear_width=width)
        self.axis.set_major_locator(ticker.SymmetricalLogLocator(base=10, linthresh=10 * width))
        self.axis.get_major_locator().set_params(numticks=8)
        self.axis.set_minor_locator(ticker.NullLocator())

    def _as_times(self, span: float, used: bool) -> None:
        if not is_date(self.unit):
            if not (used and self.axis in _DURATIONS):
                _DURATIONS[self.axis] = duration_scale(span)
            self.unit_name, size = _DURATIONS[self.axis]
            self.factor = 1 / size
            return
        zone = zone_of(self.unit)
        self.offset, self.unit_name = float(dates.date2num(np.datetime64(0, "s"))), zone
        self.axis.axis_date(zone)
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
        self.axis.set_major_locator(locator)
        self.axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))

    def _around(self, fit: Estimate, axis: int, low: float, high: float) -> None:
        """Radians run as in mathematics, and all else as on a clock or a compass."""
        if not (fit.grid.periodic[axis] and np.asarray(fit.grid.axes[axis].wraps)):
            raise ValueError("A polar plot needs an axis that is periodic, with both its `bounds`.")
        period, ax = high - low, self.ax
        self.factor = 2 * np.pi / period
        self.unit_name, size = duration_scale(period) if is_time(self.unit) else (self.unit, 1)
        size = 1 if is_date(self.unit) else size
        count = next((n for n in (8, 12, 7, 10) if (period / size / n) % 1 == 0), 0)
        radians = math.isclose(period, 2 * np.pi, rel_tol=1e-4)
        steps = np.linspace(0, period, count or 8, endpoint=False)
        if not (count or radians):
            steps = size * np.asarray(ticker.MaxNLocator(8).tick_values(low / size, high / size))
            steps = steps[(steps >= low) & (steps < high - period / 20)]
        places = low + (steps - low) % period
        texts = [f"{x / size:.4g}" for x in places]
        if radians:
            texts = [f"{x / np.pi:.3g}π" if abs(x) > 1e-4 else "0" for x in places]
        else:
            ax.set(theta_zero_location="N", theta_direction=-1)
        ax.set_xticks(steps * self.factor, texts)
        label = name_of(fit, axis) + f" ({self.unit_name})" * bool(self.unit_name)
        ax.set_xlabel(label, parse_math=False)

    def place(self, x: Any) -> Any:
        """From an estimate's numbers to Matplotlib's."""
        return np.asarray(x, float) * self.factor + self.offset

    def mesh(self, x: Any) -> Any:
        """`place` for a table of positions, which an axis of dates takes only as dates."""
        return to_times(x, DATES) if is_date(self.unit) and not self.polar else self.place(x)

    @property
    def width(self) -> float:
        """A unit of the axis spans hypot(x, width) of x, up to a factor. Infinite if it is even."""
        kind, transform = self.axis.get_scale(), self.axis.get_transform()
        if kind not in ("log", "asinh", "symlog"):
            return np.inf
        return getattr(transform, "linear_width", getattr(transform, "linthresh", 0)) / self.factor

    def stretch(self, x: Any) -> Any:
        """What turns a density in x into one per unit of the axis, or per decade."""
        x = np.asarray(x, float)
        if self.axis.get_scale() == "symlog":
            transform = self.axis.get_transform()
            inner = self.width * (1 - 1 / transform.base) / transform.linscale
            return np.where(np.abs(x) > self.width, np.abs(x) * np.log(transform.base), inner)
        if self.width < np.inf:
            return np.hypot(x, self.width) * np.log(10)
        return np.full(x.shape, 1 if self.polar else 1 / self.factor)

    @property
    def per(self) -> str:
        """The label of a density along this axis."""
        if self.width < np.inf:
            return "density per decade"
        if not is_time(self.unit) or self.polar:
            return "density"
        dated = is_date(self.unit)
        return f"density per {'day' if self.unit_name == 'days' or dated else self.unit_name}"
