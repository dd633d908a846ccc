"""Counting for pooled datasets: one survey of all their rows, and then each on its cells."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, is_traced, zeros_unless
from .._runtime import compiled, to_host
from .._status import Status
from .atoms import Removals, ascending
from .binning import bin_points
from .blocks import InBlocks, Reader
from .counting import at_once, on_grid
from .histogram import Findings, Histogram
from .layout import Layout
from .outside import outside_of
from .parting import without
from .reader import Cells, RowReader
from .screening import Samples, screen


class SharedCounting(NamedTuple):
    """How the rows of any member are counted."""

    cells: Cells
    marked: Removals | None  # in the order of the point masses
    bounds: Float[Array, "dim 2"]  # as given
    dispersion: Scalar
    has_density: Bool[Array, ""]


class Tally(NamedTuple):
    """One member's effective counts."""

    counts: Float[Array, "*grid"]
    levels: Float[Array, " slots+1"] | None  # of each point mass, and then of the density
    num_dropped: Int[Array, ""]
    code: Int[Array, ""]
    charge: Scalar  # to its log evidence, for the rows past the bounds

    def unless(self, failed: Any, status: Status) -> "Tally":
        """Of several members. Those that `failed` get this status, and no counts."""
        xp = jnp if is_traced((self, failed)) else np
        counts, levels = (
            x if x is None else xp.where(failed, 0, x.T).T for x in (self.counts, self.levels)
        )
        code = xp.where(failed, np.int32(status), self.code)
        return Tally._make((counts, levels, self.num_dropped, code, self.charge))


class Joint(NamedTuple):
    """Of all members' rows together."""

    histogram: Histogram
    findings: Findings
    common: SharedCounting


@compiled()
def _common(
    findings: Findings, cells: Cells, marked: Removals | None, bounds: Array
) -> SharedCounting:
    atoms, has_density = findings.atoms, jnp.array(True)
    if atoms is not None and marked is not None:
        values = lax.stop_gradient(atoms.locations)
        apart = jnp.where(marked.taken > 0, jnp.abs(marked.values - values[:, None]), jnp.inf)
        has_density = atoms.rest > 0
        taken = jnp.where(has_density, marked.taken[jnp.argmin(apart, axis=1)], 1)
        marked = Removals(values, taken * (atoms.masses > 0), marked.slack)
    return SharedCounting(cells, marked, bounds, findings.dispersion, has_density)


def _joint(rows: RowReader, layout: Layout) -> Joint:
    (histogram, findings, *_), left, marks = on_grid(rows, layout)
    marked = marks[0] if marks else None
    return Joint(histogram, findings, _common(findings, left.cells, marked, rows.samples.bounds))


@compiled("layout")
def joint_of_samples(samples: Samples, layout: Layout) -> Joint:
    return _joint(at_once(samples, layout), layout)


def joint_of_blocks(read: Reader, length: int, layout: Layout) -> Joint:
    rows = InBlocks(read, length, layout)
    if to_host(rows.code) == Status.OK:
        return _joint(rows, layout)
    joint = joint_of_samples(rows.samples, layout)
    return joint._replace(histogram=joint.histogram._replace(code=rows.code))


def tally(samples: Samples, common: SharedCounting, layout: Layout) -> Tally:
    """Rows that the cells do not hold are dropped. Only a later member can have any."""
    samples = samples._replace(bounds=common.bounds)
    data, held = screen(samples, layout), None
    whole, axes = data.extent, common.cells.axes
    worth = jnp.where(whole.bad_weights | (whole.mass == 0), 0, whole.total / common.dispersion)
    worth /= jnp.where(whole.mass > 0, whole.mass, 1)
    if common.marked is not None:
        data, taken = without([ascending(common.marked)], data)
        held = taken.held[:-1]
    points = jnp.stack([axis.wrap(x) for axis, x in zip(axes, data.points.T)], axis=1)
    low, high = jnp.stack([axis.low for axis in axes]), jnp.stack([axis.high for axis in axes])
    inside = jnp.all((low <= points) & (points <= high), axis=1) & common.has_density
    mass = jnp.where(inside, data.mass, 0) * worth
    points = jnp.where(inside[:, None], points, low)
    counts = bin_points(axes, points, mass, layout.binning, common.cells.value_slots)
    total = jnp.sum(counts)
    counts *= jnp.sum(mass) / jnp.where(total > 0, total, 1)
    levels = None if held is None else jnp.append(held * worth, jnp.sum(mass))
    lost = jnp.sum(jnp.ceil(jnp.where(inside, 0, data.repeats))).astype(jnp.int32)
    code = jnp.where(whole.bad_weights, jnp.int32(Status.BAD_WEIGHTS), jnp.int32(Status.OK))
    outside = zeros_unless(whole.num_dropped > 0, partial(outside_of, layout=layout), samples, axes)
    charge = outside.charge(whole.total / common.dispersion)
    return Tally(counts, levels, whole.num_dropped + lost, code, charge)
