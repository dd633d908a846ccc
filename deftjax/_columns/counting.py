"""The one order of steps from samples to counts, whether the rows come at once or in blocks."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import is_traced
from .._runtime import always, kernel, to_host
from .._status import Status
from .atoms import Marked
from .blocks import InBlocks, Reader
from .frame import Frame
from .histogram import Counted, Histogram, Surveyed, finish, usable
from .layout import Layout
from .ranks import MAX_ROWS
from .rows import MOST_ROWS
from .screening import Samples
from .shear import choose_frame
from .source import AtOnce, Cells, Source
from .survey import no_survey, sift, survey

_sift = kernel("layout", host=always, blas=always)(sift)
_survey = kernel("layout", host=always, blas=always)(survey)


def on_grid(rows: Source, layout: Layout) -> tuple[Counted, Source, Cells, Marked | None]:
    """Also what is left to the density, its cells, and the values that were taken out."""
    samples, whole, rest, discrete, marked = rows.samples, rows.extent, rows, None, None
    few = rows.thinned(MOST_ROWS) if layout.frame else None
    if layout.survey:
        ties = _sift(rows.thinned(MAX_ROWS), whole, samples, layout)
        if (marked := ties[0].marked) is not None:
            rest, discrete = rows.without(marked)
        found = _survey(ties, whole, rest.extent, discrete, few, samples, layout)
    else:
        found = no_survey(whole, samples, layout)
    cells = Cells(found.axes, found.value_slots)
    counts = rest.binned(cells)
    chain = rows.chain_sums(found.axes, counts) if layout.chain else None
    counted = finish(Surveyed(samples, rows.code, found, few), counts, chain, layout)
    return counted, rest, cells, marked


def _before_frame(rows: Source, layout: Layout) -> tuple[Counted, tuple[Source, Cells] | None]:
    counted, rest, cells, _ = on_grid(rows, layout)
    return counted, (rest, cells) if layout.frame else None


def at_once(samples: Samples, layout: Layout) -> Source:
    data, samples, code = usable(samples, layout)
    return AtOnce(samples, code, data.extent, data, layout.binning)


@kernel(host=always)
def _of_frame(frame: Frame, cells: Cells) -> Cells:
    """A sheared axis has no lattice."""
    slots = cells.value_slots
    return Cells(frame.outer, slots and [s.unless(b) for s, b in zip(slots, frame.sheared)], frame)


@kernel(host=always)
def _with_frame(histogram: Histogram, frame: Frame, framed: Float[Array, "*grid"]) -> Histogram:
    counts = histogram.counts
    framed = jnp.where(jnp.any(frame.sheared), framed * (jnp.sum(counts) / jnp.sum(framed)), counts)
    return histogram._replace(frame=frame, framed=framed)


def _in_frame(counted: Counted, left: tuple[Source, Cells] | None) -> Counted:
    """An eager call bins a second time only if it finds a shear."""
    histogram, findings, cdf, table = counted
    if left is None or table is None:
        return counted
    rest, cells = left
    frame = choose_frame(table, cells.axes, findings.size, *rest.outer_rows(table, cells.axes))
    if is_traced(frame) or to_host(frame.sheared).any():
        histogram = _with_frame(histogram, frame, rest.binned(_of_frame(frame, cells)))
    return histogram, findings, cdf, table


@kernel("layout", host=always, blas=lambda _, layout: layout.tied, passed_on=True)
def _count(samples: Samples, layout: Layout) -> tuple[Counted, tuple[Source, Cells] | None]:
    return _before_frame(at_once(samples, layout), layout)


def from_samples(samples: Samples, layout: Layout) -> Counted:
    return _in_frame(*_count(samples, layout))


def from_blocks(read: Reader, length: int, layout: Layout) -> Counted:
    """For an eager fit of more than `MAX_ROWS` rows."""
    rows = InBlocks(read, length, layout)
    if to_host(rows.code) == Status.OK:
        return _in_frame(*_before_frame(rows, layout))
    histogram, findings, cdf, table = from_samples(rows.samples, layout)
    return histogram._replace(code=rows.code), findings, cdf, table
