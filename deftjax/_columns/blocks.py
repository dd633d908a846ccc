"""The rows of a long eager fit: each sum is a pass over them, one block at a time.

Memory then stays near that of the input, and all lengths share their programs.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._runtime import compiled, to_host, working_dtype
from .atoms import ascending
from .binning import any_taken, bin_points, spread_tally, tally
from .chain import ChainSums, chain_sums
from .grid import Axis
from .layout import Layout
from .lines import LineAxes
from .outside import Outside, outside_of
from .parting import Discrete, RemovalsByAxis, Taken, discrete_of, spanning, without
from .ranks import MAX_ROWS, thinned
from .reader import Cells, RowReader
from .screening import Extent, Samples, Screened, screen, verdict

# The rows of a block: a few megabytes.
_BLOCK = 2**18

# Some rows, by a slice or by their indices, padded to a length.
Reader = Callable[[Any, int], Samples]


class _KeptRows(NamedTuple):
    """Which rows count."""

    marks: RemovalsByAxis | None
    extent: Extent

    def of(self, block: Samples, layout: Layout) -> Screened:
        data = screen(block, layout)
        return data if self.marks is None else without(self.marks, data)[0]


@compiled("layout")
def _extent(block: Samples, layout: Layout) -> Extent:
    return screen(block, layout).extent


@compiled("layout")
def _taken(block: Samples, marks: RemovalsByAxis, layout: Layout) -> tuple[Extent, Taken]:
    rest, taken = without(marks, screen(block, layout))
    return rest.extent, taken


@compiled("layout")
def _on_lines(block: Samples, both: list[LineAxes], whole: Extent, layout: Layout) -> list[Array]:
    data = screen(block, layout)
    points = data.within(whole)
    each = zip(both, (points, points[:, ::-1]))
    return [across.tally(x, data.mass, layout.binning) for across, x in each]


@compiled("layout")
def _counts(
    block: Samples, left: _KeptRows, cells: Cells, layout: Layout
) -> Float[Array, "*slots"]:
    data = left.of(block, layout)
    points = cells.points(data)
    if cells.value_slots is None:
        return bin_points(cells.axes, points, data.mass, layout.binning)
    return tally(cells.axes, points, data.mass, cells.value_slots)


@compiled("layout")
def _chain(
    block: Samples,
    before: Any,
    whole: Extent,
    axes: tuple[Axis, ...],
    counts: Array,
    layout: Layout,
) -> ChainSums:
    return chain_sums(screen(block, layout), before, whole, axes, counts)


_outside_of = compiled("layout")(outside_of)
_thinned: Any = compiled("size", "most")(thinned)
_left, _verdict = compiled("layout")(_KeptRows.of), compiled("layout")(verdict)
_spread_line = compiled()(LineAxes.spread)
_spanning, _ascending = compiled()(spanning), compiled()(ascending)
_spread_tally = compiled()(spread_tally)
_any_taken, _discrete_of = compiled()(any_taken), compiled()(discrete_of)


def selection(length: int, most: int = MAX_ROWS) -> np.ndarray:
    """The rows that stand in for so many."""
    return to_host(_thinned(most + 1, np.int32(length), most))


def _sum(parts: Any) -> Any:
    return sum(to_host(part).astype(np.float64) for part in parts).astype(working_dtype())  # pyright: ignore


def _widest(spans: Any) -> Any:
    return np.stack([np.min(spans, axis=0)[:, 0], np.max(spans, axis=0)[:, 1]], axis=1)


def _merge(extents: Any) -> Extent:
    span, repeats, mass, squares, dropped, bad = zip(*jax.device_get(list(extents)))
    sums = (None if parts[0] is None else _sum(parts) for parts in (repeats, mass, squares))
    return Extent._make((_widest(span), *sums, np.sum(dropped, dtype=np.int32), np.any(bad)))


class InBlocks(RowReader):
    def __init__(self, read: Reader, length: int, layout: Layout):
        self.read, self.length, self.layout = read, length, layout
        self.parts = list(self._each(_extent))
        self.samples, self.extent = self._chosen(MAX_ROWS), _merge(self.parts)
        self.code = _verdict(self.extent, self.samples, layout)
        self.marks: RemovalsByAxis | None = None

    def _each(self, function: Callable[..., Any], *args: Any) -> Iterator[Any]:
        for start in range(0, self.length, _BLOCK):
            block = self.read(slice(start, start + _BLOCK), _BLOCK)
            yield jax.block_until_ready(function(block, *args, self.layout))

    def _chosen(self, most: int) -> Samples:
        return self.read(selection(self.length, most), most)

    def thinned(self, most: int) -> Screened:
        block = self.samples if most == MAX_ROWS else self._chosen(most)
        return _left(_KeptRows(self.marks, self.extent), block, self.layout)

    def without(self, marks: RemovalsByAxis) -> tuple[RowReader, Discrete | None, RemovalsByAxis]:
        if not any(to_host(marked.taken).any() for marked in marks):
            return self, None, marks
        extents, parts = zip(*jax.device_get(list(self._each(_taken, marks))))
        held, motion, spans = zip(*parts)
        rest, left = copy.copy(self), _merge(extents)
        taken = Taken(_sum(held), _sum(motion), _widest(spans))
        if (more := self._with_missed(marks, taken.span)) is not None:
            return self.without(more)
        if left.mass > 0:
            rest.marks = marks
        rest.extent = _spanning(left if left.mass > 0 else self.extent, taken, self.extent)
        return rest, _discrete_of(marks, taken, left.mass, self.extent.mass), marks

    def _with_missed(self, marks: RemovalsByAxis, span: Any) -> RemovalsByAxis | None:
        """Of a discrete column, with the outermost of the rare values that the selection missed."""
        seen = to_host(_taken(self.samples, marks, self.layout)[1].span)
        for a in np.flatnonzero(np.isfinite(span[:, 0]) & np.isinf(seen[:, 0])).tolist():
            values, taken = (np.array(to_host(x)) for x in marks[a][:2])
            missed, free = np.unique(span[a]), np.flatnonzero(taken == 0)
            if len(free) >= len(missed):
                values[free[: len(missed)]], taken[free[: len(missed)]] = missed, 1
                more = _ascending(marks[a]._replace(values=values, taken=taken))
                return [*marks[:a], more, *marks[a + 1 :]]
        return None

    def on_lines(self, both: list[LineAxes]) -> list[Array]:
        tallies = zip(*self._each(_on_lines, both, self.extent))
        return [_spread_line(across, _sum(parts)) for across, parts in zip(both, tallies)]

    def binned(self, cells: Cells) -> Float[Array, "*grid"]:
        slots, left = cells.value_slots, _KeptRows(self.marks, self.extent)
        if slots is None or self.layout.binning != "linear" or not to_host(_any_taken(slots)):
            return _sum(self._each(_counts, left, cells._replace(value_slots=None)))
        return _spread_tally(cells.axes, _sum(self._each(_counts, left, cells)), slots)

    def chain_sums(self, axes: tuple[Axis, ...], counts: Array) -> ChainSums:
        steps = np.cumsum([0, *(float(to_host(part.repeats)) for part in self.parts)])
        before = iter(steps.astype(working_dtype()))
        sums = self._each(
            lambda block, *rest: _chain(block, next(before), *rest), self.extent, axes, counts
        )
        return functools.reduce(lambda *two: jax.tree.map(np.add, *two), map(jax.device_get, sums))

    def outside(self, axes: tuple[Axis, ...], layout: Layout) -> Outside | None:
        if not (layout.like or self.extent.num_dropped):
            return None
        return Outside._make(map(_sum, zip(*self._each(_outside_of, axes))))
