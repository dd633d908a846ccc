"""The one order of steps from samples to counts, whether the rows come at once or in blocks."""

from typing import NamedTuple

from jaxtyping import Array

from .._jax import Scalar, is_traced
from .._runtime import compiled, to_host
from .._status import Status
from .blocks import InBlocks, Reader
from .choices import Choices
from .frame import Frame
from .framing import choose_frame
from .histogram import Counted, Findings, Scaling, Surveyed, finish_with_scaling, usable
from .layout import Layout
from .lines import LineAxes
from .parting import RemovalsByAxis
from .ranks import MAX_ROWS
from .reader import AtOnce, Cells, RowReader
from .rows import MOST_ROWS
from .screening import Samples
from .survey import as_chosen, find_ties, no_survey, survey

_find_ties = compiled("layout")(find_ties)
_survey = compiled("layout")(survey)
_as_chosen = compiled("layout")(as_chosen)


@compiled()
def _marks_of(like: Choices) -> RemovalsByAxis:
    return like.recording.marked


class FieldRows(NamedTuple):
    """The field's rows, and how they were counted."""

    rows: RowReader
    cells: Cells
    scaling: Scaling


def on_grid(rows: RowReader, layout: Layout) -> tuple[Counted, FieldRows, RemovalsByAxis | None]:
    """Also the values that were taken out."""
    samples, whole, rest, discrete, marks = rows.samples, rows.extent, rows, None, None
    like, ties, few, lines = samples.like, None, None, None
    if layout.survey and like is None:
        ties = _find_ties(rows.thinned(MAX_ROWS), whole, samples, layout)
    if layout.survey and layout.parts:
        chosen = _marks_of(like) if like else [one.marked for one in ties or () if one.marked]
        rest, discrete, marks = rows.without(chosen)
    if layout.survey and layout.frame:
        few = rest.thinned(MOST_ROWS)
    if ties is not None:
        found = _survey(ties, whole, rest.extent, discrete, few, samples, layout)
    elif like is not None:
        found = _as_chosen(like, whole, rest.extent, discrete, few, layout)
    else:
        found = no_survey(whole, samples, layout)
    if marks and discrete and found.lines:
        lines = rows.on_lines(
            [LineAxes(marks[a], marks[1 - a], *found.lines[1 - a]) for a in (0, 1)]
        )
    cells = Cells(found.axes, found.value_slots)
    counts = rest.binned(cells)
    chain = rows.chain_sums(found.axes, counts) if layout.chain else None
    surveyed = Surveyed(samples, rows.code, found, few, lines, rows.outside(found.axes, layout))
    counted, scaling = finish_with_scaling(surveyed, counts, chain, layout)
    return counted, FieldRows(rest, cells, scaling), marks


def _before_frame(rows: RowReader, layout: Layout) -> tuple[Counted, FieldRows | None]:
    counted, left, _ = on_grid(rows, layout)
    return counted, left if layout.frame else None


def at_once(samples: Samples, layout: Layout) -> RowReader:
    data, samples, code = usable(samples, layout)
    return AtOnce(samples, code, data.extent, data, layout.binning)


@compiled()
def _of_frame(frame: Frame, cells: Cells) -> Cells:
    """A sheared axis has no lattice."""
    slots = cells.value_slots
    return Cells(frame.outer, slots and [s.unless(b) for s, b in zip(slots, frame.sheared)], frame)


@compiled()
def _scaled(mass: Array, scaling: Scaling) -> Array:
    return scaling.of(mass)


@compiled()
def _of_field(findings: Findings) -> Scalar:
    assert findings.atoms is not None
    return findings.size * findings.atoms.rest


def _in_frame(counted: Counted, left: FieldRows | None) -> Counted:
    """An eager call bins a second time only if it finds a shear."""
    histogram, findings, cdf, table = counted
    if left is None or table is None:
        return counted
    rest, cells, scaling = left
    if (like := rest.samples.like) is not None:
        frame, table = like.frame, table._replace(clusters=like.clusters)
    elif histogram.grid.periodic.count(False) > 1:
        size = findings.size if findings.atoms is None else _of_field(findings)
        frame = choose_frame(table, cells.axes, size)
    else:
        frame = None
    if frame is not None and frame.shear is not None:
        histogram = histogram._replace(frame=frame)
        if is_traced((table, frame)) or to_host(frame.sheared).any():
            # The grid's counts are not read, and a traced call may then never work them out.
            histogram = histogram._replace(
                framed=_scaled(rest.binned(_of_frame(frame, cells)), scaling)
            )
    return histogram, findings, cdf, table


def _count(samples: Samples, layout: Layout) -> tuple[Counted, FieldRows | None]:
    return _before_frame(at_once(samples, layout), layout)


_count_line, _count_any = compiled("layout")(_count), compiled("layout", effort="low")(_count)


def from_samples(samples: Samples, layout: Layout) -> Counted:
    # Only a line with no ties is fitted so quickly that the counting's own speed shows.
    is_quick = len(layout.shape) == 1 and not layout.unrounds
    return _in_frame(*(_count_line if is_quick else _count_any)(samples, layout))


def from_blocks(read: Reader, length: int, layout: Layout) -> Counted:
    """For an eager fit of more than `MAX_ROWS` rows."""
    rows = InBlocks(read, length, layout)
    if to_host(rows.code) == Status.OK:
        return _in_frame(*_before_frame(rows, layout))
    histogram, findings, cdf, table = from_samples(rows.samples, layout)
    return histogram._replace(code=rows.code), findings, cdf, table
