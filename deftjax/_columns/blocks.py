"""`from_samples` for a long eager fit: a few passes over its rows, one block at a time.

Memory then stays near that of the input, and all lengths share their programs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._runtime import always, kernel, to_host, working_dtype
from .._status import Status
from .atoms import Marked, discrete_of, without
from .binning import ValueSlots, any_taken, bin_points, spread_tally, tally
from .chain import ChainSums, chain_sums
from .frame import Chart, Frame
from .grid import Axis
from .histogram import Counted, Surveyed, finish, from_samples, straightened, with_frame
from .layout import Layout
from .ranks import MAX_ROWS, thinned
from .rows import MOST_ROWS
from .screening import Extent, Samples, Screened, screen, verdict
from .shear import choose_frame, outermost, regressions
from .survey import sift, survey

# NumPy runs the short blocks. From `_MANY` rows on, the long ones are worth compiling for.
_SHORT, _LONG, _MANY = 2**15, 2**18, 2**22

# Some rows, by a slice or by their indices, padded to a length.
Reader = Callable[[Any, int], Samples]


class _Pass(NamedTuple):
    """What the survey has found, as far as a pass over the rows needs it."""

    marked: Marked | None
    rest: Extent
    axes: tuple[Axis, ...]

    def rows(self, block: Samples, layout: Layout) -> Screened:
        data = screen(block, layout)
        data = data if self.marked is None else without(self.marked, data)[0]
        return data._replace(points=data.within(self.rest))


@kernel("layout")
def _extent(block: Samples, layout: Layout) -> Extent:
    return screen(block, layout).extent


@kernel("layout")
def _taken(block: Samples, marked: Marked, layout: Layout) -> tuple[Extent, Array, Array]:
    rest, held, motion = without(marked, screen(block, layout))
    return rest.extent, held, motion


@kernel("layout")
def _counts(
    block: Samples,
    known: _Pass,
    frame: Frame | None,
    value_slots: list[ValueSlots] | None,
    layout: Layout,
) -> Float[Array, "*slots"]:
    data = known.rows(block, layout)
    points = data.points if frame is None else Chart(frame).unsheared(data.points)
    if value_slots is None:
        return bin_points(known.axes, points, data.mass, layout.binning)
    return tally(known.axes, points, data.mass, value_slots)


@kernel("layout")
def _outermost(block: Samples, known: _Pass, frames: list[Frame], layout: Layout) -> Any:
    return outermost(frames, *known.rows(block, layout)[:2])


@kernel("layout")
def _chain(
    block: Samples,
    before: Any,
    whole: Extent,
    axes: tuple[Axis, ...],
    counts: Array,
    layout: Layout,
) -> ChainSums:
    return chain_sums(screen(block, layout), before, whole, axes, counts)


_thinned: Any = kernel("size", "most")(thinned)
_screen = kernel("layout", host=always)(screen)
_sift = kernel("layout", host=always, blas=always)(sift)
_survey = kernel("layout", host=always, blas=always)(survey)
_verdict, _spread_tally = kernel("layout")(verdict), kernel(host=always, blas=always)(spread_tally)
_any_taken, _discrete_of = kernel()(any_taken), kernel()(discrete_of)
_straightened = kernel()(straightened)


def _sum(parts: Any) -> Any:
    return sum(to_host(part).astype(np.float64) for part in parts).astype(working_dtype())  # pyright: ignore


def _merge(extents: Any) -> Extent:
    span, repeats, mass, squares, dropped, bad = zip(*jax.device_get(list(extents)))
    span = np.stack([np.min(span, axis=0)[:, 0], np.max(span, axis=0)[:, 1]], axis=1)
    sums = (None if parts[0] is None else _sum(parts) for parts in (repeats, mass, squares))
    return Extent._make((span, *sums, np.sum(dropped, dtype=np.int32), np.any(bad)))


def from_blocks(read: Reader, rows: int, layout: Layout) -> Counted:
    """For more than `MAX_ROWS` rows."""
    length = _SHORT if rows < _MANY else _LONG

    def each(function: Callable[..., Any], *args: Any) -> Any:
        for start in range(0, rows, length):
            block = read(slice(start, start + length), length)
            yield jax.block_until_ready(function(block, *args, layout))

    def chosen(most: int) -> Samples:
        return read(to_host(_thinned(most + 1, np.int32(rows), most)), most)

    def count(frame: Frame | None, value_slots: list[ValueSlots] | None) -> Any:
        if (
            value_slots is None
            or layout.binning != "linear"
            or not to_host(_any_taken(value_slots))
        ):
            return _sum(each(_counts, known, frame, None))
        return _spread_tally(
            known.axes, _sum(each(_counts, known, frame, value_slots)), value_slots
        )

    def chain(counts: Any) -> ChainSums:
        steps = np.cumsum([0, *(float(to_host(part.repeats)) for part in parts)])
        before = iter(steps.astype(working_dtype()))
        sums = each(
            lambda block, *rest: _chain(block, next(before), *rest), whole, known.axes, counts
        )
        return functools.reduce(lambda *two: jax.tree.map(np.add, *two), map(jax.device_get, sums))

    samples, parts = chosen(MAX_ROWS), list(each(_extent))
    whole = _merge(parts)
    code = _verdict(whole, samples, layout)
    if to_host(code) != Status.OK:
        histogram, *others = from_samples(samples, layout)
        return histogram._replace(code=code), *others  # pyright: ignore[reportReturnType]
    ties = _sift(_screen(samples, layout), whole, samples, layout)
    rest, discrete, marked = whole, None, ties[0].marked
    if marked is not None and to_host(marked.taken).any():
        extents, held, motion = zip(*each(_taken, marked))
        left = _merge(extents)
        discrete = _discrete_of(marked, _sum(held), _sum(motion), left.mass, whole.mass)
        rest = left if left.mass > 0 else whole
    few = _screen(chosen(MOST_ROWS), layout) if layout.frame else None
    found = _survey(ties, whole, rest, discrete, few, samples, layout)
    known = _Pass(None if rest is whole else marked, rest, found.axes)
    surveyed, counts = Surveyed(samples, code, found, few), count(None, found.value_slots)
    sums = chain(counts) if layout.chain else None
    histogram, findings, cdf, table = finish(surveyed, counts, sums, layout)
    if table is not None:
        ends = zip(*jax.device_get(list(each(_outermost, known, regressions(table, found.axes)))))
        outer: Any = [np.concatenate(parts) for parts in ends]
        frame = choose_frame(table, found.axes, findings.size, *outer)
        if to_host(frame.sheared).any():
            framed = count(frame, _straightened(frame, found.value_slots))
            histogram = with_frame(histogram, frame, framed)
    return histogram, findings, cdf, table
