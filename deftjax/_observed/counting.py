"""From one dataset and how it was observed to its counts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from .._columns import Counted, Histogram, Layout, from_samples
from .._intake import (
    Observing,
    Plan,
    array_module,
    chances_at,
    choose_origin,
    fetched,
    floating,
    pack,
    pad,
    padded_length,
    shift,
    values_at,
)
from .._jax import is_traced
from .._runtime import compiled, to_host
from .._status import Status, first_of
from .exposure import places_of, with_outline, with_selection
from .intervals import count_intervals
from .noisy import count_noisy
from .outline import holds, is_simple
from .reach import reach_of, rounded_outwards

# A support that ends within this many ranges of the data gives the box its end. A selection does
# so within the margin that the box would have.
_SUPPORT_REACH, _SELECTION_REACH = 1.0, 0.5
# Few samples say little of how far the density reaches: this many get about one range more.
_ROWS_PER_RANGE = 100
_OUTWARD = np.array([-1, 1])


def _fixed(x: Any) -> Any:
    return lax.stop_gradient(x) if is_traced(x) else to_host(x)


def _inside(support: Any, points: Any, origin: np.ndarray) -> Any:
    if callable(support):
        return _fixed(values_at("support", support, points)) > 0
    return _fixed(holds(shift(support, origin), shift(points, origin)))


def _extent(points: Any, kept: Any) -> tuple[Any, Any]:
    """The median and the span along each axis, or harmless ones if no row is kept."""
    xp = array_module(points, kept)
    ordered = xp.sort(xp.where(kept[:, None], points, np.inf), axis=0)
    count = xp.sum(kept)
    first, middle, last = xp.where(count > 0, ordered[(count - 1) * np.arange(3) // 2], 0)
    return middle, xp.stack([first, last], axis=1)


def _widened(span: Any, share: float) -> Any:
    return span + _OUTWARD * share * (span[:, 1:] - span[:, :1])


def _ends(
    is_inside: Callable[[Any], Any], points: Any, kept: Any, blurred: bool, share: float
) -> tuple[Any, Any, Any]:
    """Where a region ends, and the middle and the span of the data that are sure to be in it."""
    middle, span = _extent(points, kept)
    sure = array_module(middle).stack([middle, middle], axis=1) if blurred else span
    return reach_of(is_inside, middle, sure, _widened(span, share)), middle, sure


def _support_ends(support: Any, points: Any, kept: Any, blurred: bool) -> Any:
    size = array_module(kept).sum(kept)
    share = _SUPPORT_REACH + _ROWS_PER_RANGE / (size + _ROWS_PER_RANGE / 5)
    if callable(support):
        is_inside = partial(_inside, support, origin=np.zeros(0))
        return rounded_outwards(*_ends(is_inside, points, kept, blurred, share), 6, 0.9)
    xp, vertices = array_module(support, points, kept), _fixed(support)
    ends = xp.stack([xp.min(vertices, axis=0), xp.max(vertices, axis=0)], axis=1)
    near = _OUTWARD * (ends - _widened(_extent(points, kept)[1], share)) <= 0
    return xp.where(near, ends, _OUTWARD * np.inf)


def _selection_ends(selection: Any, points: Any, kept: Any, blurred: bool) -> Any:
    def is_inside(points: Any) -> Any:
        return _fixed(values_at("selection", selection, points)) > 0

    return rounded_outwards(*_ends(is_inside, points, kept, blurred, _SELECTION_REACH), 10, -0.2)


def _usable(ends: Any, layout: Layout) -> Any:
    """None on a periodic axis, and none below zero on a logarithmic one."""
    xp = array_module(ends)
    logarithmic = np.array([warp == "log" for warp in layout.warps])[:, None]
    unusable = np.array(layout.periodic)[:, None] | logarithmic & (ends <= 0)
    return xp.where(unusable | (ends[:, :1] >= ends[:, 1:]), _OUTWARD * np.inf, ends)


def _filled(bounds: Any, ends: Any) -> Any:
    xp = array_module(bounds, ends)
    return xp.where(xp.isinf(bounds), ends, bounds)


def _one_point(ends: Any) -> Any:
    """Of each interval: its lower end, unless that is open."""
    xp = array_module(ends)
    return xp.where(xp.isfinite(ends[:, :1]), ends[:, :1], ends[:, 1:2])


@compiled()
def _flagged(histogram: Histogram, selection: Any, support: Any) -> Histogram:
    """Their failures come before that of the data, which they have left with no rows."""
    failures = (support, Status.BAD_SUPPORT), (selection, Status.BAD_SELECTION)
    return histogram._replace(code=first_of(*failures, (True, histogram.code)))


class _Sieve:
    """The rows that a support and a selection allow, and the box that they leave."""

    def __init__(self, places: Any, factors: tuple, bounds: Any, blurred: bool, layout: Layout):
        # Padding spares the user's function a compilation for each number of rows.
        self.rows, self.blurred, self.layout = len(places), blurred, layout
        xp, length = array_module(places, factors, bounds), padded_length(len(places))
        wraps = np.array(layout.periodic) | blurred
        within = wraps | (places >= bounds[:, 0]) & (places <= bounds[:, 1])
        kept = xp.all(xp.isfinite(places) & within, axis=1)
        for factor in (f for f in factors if f is not None):
            kept = kept & (factor > 0)
        self.kept = xp.pad(kept, (0, length - self.rows))
        places = xp.pad(_fixed(places).astype(float), ((0, length - self.rows), (0, 0)))
        self.places = xp.where(self.kept[:, None], places, places[xp.argmax(self.kept)])
        self.allowed = np.ones(length, bool)

    def _allow(self, inside: Any) -> Any:
        """Returns whether that leaves no rows. Blurred rows may have come from elsewhere."""
        xp, before = array_module(inside, self.kept), self.kept
        if not self.blurred:
            self.allowed, self.kept = self.allowed & (inside | ~before), before & inside
        return xp.any(before) & ~xp.any(self.kept)

    def confine(self, support: Any, origin: np.ndarray) -> tuple[Any, Any]:
        """Whether the support is bad, and its ends."""
        bad = self._allow(_inside(support, self.places, origin))
        if not callable(support):
            bad = bad | ~_fixed(is_simple(shift(support, origin)))
        ends = _support_ends(support, self.places, self.kept, self.blurred)
        return bad, _usable(ends, self.layout)

    def select(self, selection: Any) -> tuple[Any, Any]:
        """Likewise."""
        chances = _fixed(values_at("selection", selection, self.places))
        xp = array_module(chances, self.kept)
        bad = xp.any(self.kept & ~((chances >= 0) & (chances < np.inf))) & (not self.blurred)
        bad = bad | self._allow(chances > 0)
        ends = _selection_ends(selection, self.places, self.kept, self.blurred)
        return bad, _usable(ends, self.layout)


def exposed(counted: Counted, how: Observing, binning: str, binned: bool = False) -> Counted:
    """With the selection and the support in its cells. Data that came `binned` are sifted here."""
    histogram, grid = counted[0], counted[0].grid
    places = partial(places_of, grid)
    if how.region is not None:
        inside = _inside(how.region, _fixed(places(None, True)), np.zeros(0))
        histogram = with_outline(histogram, inside, None, binning, binned)
    elif how.support is not None:
        origin = fetched(grid.origin)
        vertices = how.support - origin[0] - origin[1]
        histogram = with_outline(histogram, None, shift(vertices, np.zeros(0)), binning, binned)
    if how.selection is not None:
        chances, frame = chances_at(how.selection, places(None, False)), histogram.frame
        framed = frame and chances_at(how.selection, places(frame, False))
        histogram = with_selection(histogram, chances, framed, binning, binned)
    return histogram, *counted[1:]


def count_observed(
    points: Any, factors: tuple, bounds: Any, plan: Plan, how: Observing, home: Any = None
) -> Counted:
    points, layout = floating(points), plan.layout
    places = _one_point(points) if how.intervals else points
    origin = choose_origin(places, bounds, layout, factors)
    bad, limits, sifted = [np.False_, np.False_], None, how.selection or how.support is not None
    if sifted:
        sieve = _Sieve(places, factors, bounds, how.blurred, layout)
        if how.support is not None:
            bad[1], ends = sieve.confine(how.support, origin)
            bounds = _filled(bounds, ends)
        if how.selection is not None:
            bad[0], limits = sieve.select(how.selection)
        if how.blurred and limits is not None:
            bounds, limits = _filled(bounds, limits), None
        allowed = sieve.allowed[: len(points), None] & ~(bad[0] | bad[1])
        points = array_module(allowed, points).where(allowed, points, np.nan)

    samples = pack(points, factors, bounds, plan.rounding, layout, origin)
    samples = samples._replace(limits=None if limits is None else shift(limits.T, origin).T)
    length = len(samples.points)
    noise = jax.tree.map(
        lambda x: pad(x, 0, 1 if len(x) == 1 != len(points) else length), how.noise
    )
    if home is not None and not is_traced((samples, noise)):
        samples, noise = jax.device_put((samples, noise), home)
    if how.intervals:
        counted = count_intervals(samples, noise, layout)
    else:
        counted = (
            from_samples(samples, layout) if noise is None else count_noisy(samples, noise, layout)
        )
    if not sifted:
        return counted
    return exposed((_flagged(counted[0], *bad), *counted[1:]), how, layout.binning)
