"""The rows that are counted, behind the few sums that counting asks of them."""

import abc
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax import each_of, pytree, static, zeros_unless
from .._runtime import compiled
from .._status import Status
from .binning import ValueSlots, bin_points
from .chain import ChainSums, chain_sums
from .frame import Chart, Frame
from .grid import Axis
from .layout import Layout
from .lines import LineAxes
from .outside import Outside, outside_of
from .parting import Discrete, RemovalsByAxis, any_marked, take_out
from .ranks import thinned
from .screening import Extent, Samples, Screened


class Cells(NamedTuple):
    """Where rows are counted."""

    axes: tuple[Axis, ...]
    value_slots: list[ValueSlots] | None
    frame: Frame | None = None

    def points(self, data: Screened) -> Float[Array, "n dim *both"]:
        """Those that do not count lie in a corner."""
        corner = lax.stop_gradient(jnp.stack([axis.low for axis in self.axes]))
        points = jnp.where(data.kept[:, None], data.points, corner)
        return points if self.frame is None else Chart(self.frame).located(points)


class RowReader(abc.ABC):
    samples: Samples  # the arguments, with some or all of the rows
    code: Int[Array, ""]
    extent: Extent  # of the rows that count

    @abc.abstractmethod
    def thinned(self, most: int) -> Screened:
        """Up to so many rows, from all over."""

    @abc.abstractmethod
    def without(self, marks: RemovalsByAxis) -> tuple["RowReader", Discrete | None, RemovalsByAxis]:
        """The field's rows, or all if it has none, what was taken, and the marks that took it."""

    @abc.abstractmethod
    def binned(self, cells: Cells) -> Float[Array, "*grid"]: ...

    @abc.abstractmethod
    def on_lines(self, both: list[LineAxes]) -> list[Float[Array, "slots+1 cells"]]: ...

    @abc.abstractmethod
    def chain_sums(self, axes: tuple[Axis, ...], counts: Array) -> ChainSums: ...

    @abc.abstractmethod
    def outside(self, axes: tuple[Axis, ...], layout: Layout) -> Outside | None: ...


@pytree
class AtOnce(RowReader):
    """All rows in one array."""

    samples: Samples
    code: Int[Array, ""]
    extent: Extent
    data: Screened
    binning: str = static()

    def thinned(self, most: int) -> Screened:
        return self.data.only(thinned(len(self.data.points), self.samples.rows, most))

    def without(self, marks: RemovalsByAxis) -> tuple[RowReader, Discrete, RemovalsByAxis]:
        rest, extent, discrete = take_out(marks, self.data)
        return AtOnce(self.samples, self.code, extent, rest, self.binning), discrete, marks

    def on_lines(self, both: list[LineAxes]) -> list[Array]:
        def count(across: LineAxes, points: Array) -> Array:
            return across.spread(across.tally(points, self.data.mass, self.binning))

        points = self.data.within(self.extent)
        each = list(zip(both, (points, points[:, ::-1])))
        return zeros_unless(any_marked(both[0][:2]), lambda: each_of(count, each))

    def binned(self, cells: Cells) -> Float[Array, "*grid"]:
        return _binned(self.data, cells, self.binning)

    def chain_sums(self, axes: tuple[Axis, ...], counts: Array) -> ChainSums:
        return chain_sums(self.data, 0, self.extent, axes, counts)

    def outside(self, axes: tuple[Axis, ...], layout: Layout) -> Outside | None:
        if not layout.survey:
            return None
        needed = ((self.extent.num_dropped > 0) | layout.like) & (self.code == Status.OK)
        return zeros_unless(needed, partial(outside_of, layout=layout), self.samples, axes)


@compiled("binning")
def _binned(data: Screened, cells: Cells, binning: str) -> Float[Array, "*grid"]:
    return bin_points(cells.axes, cells.points(data), data.mass, binning, cells.value_slots)
