"""The parts of an estimate that is a marginal or a conditional of another.

It is a distribution like any other. For its error bars it keeps its source, whose posterior draws
are laid on its cells in the same way.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._columns import Findings, Frame, Grid, Histogram, Observed, PointMasses, line_axis, to_origin
from .._intake import Names, Units, array_module, as_floats, axis_numbers, in_units
from .._jax import map_batch, take
from .._models import Result
from .._observed import swapped
from .._runtime import compiled
from .._status import DataError, Status, first_of, is_usable, warn
from . import conditionals, marginals
from .components import onto, summed
from .crossed import rows_near
from .distribution import Distribution
from .statistics import over_all

Parts = tuple[Histogram, Findings, Result]

# By dimension: with more of the mass in one cell, a conditional's peak is under 1.5 cells wide.
_SHARPEST = {1: 0.27, 2: 0.07}
TOO_SHARP = (
    "The conditional has a peak that is sharper than its cells. Raise `grid_size` in `given`."
)


class View(NamedTuple):
    """The axes that are kept, in order, and those that are given. Any other is summed over."""

    keep: tuple[int, ...]
    fixed: tuple[int, ...] = ()


def as_conditions(given: Any, grid: Grid, names: Names, units: Units) -> tuple[View, Any]:
    """The values have the batch's axes, then their own, and last one for the given axes."""
    if not isinstance(given, Mapping):
        raise TypeError("`given` takes a dict from axes to values, as in given({0: 1.5}).")
    fixed = axis_numbers(given, names, grid.ndim)
    if not 0 < len(fixed) < grid.ndim:
        raise ValueError(
            f"Give a value for at least one axis, and leave at least one of the {grid.ndim} free."
        )
    values = {
        a: as_floats("value", in_units("value", value, units and units[a : a + 1]))
        for a, value in zip(fixed, given.values())
    }
    xp, fixed = array_module(values), tuple(sorted(fixed))
    points = xp.stack(xp.broadcast_arrays(*(values.get(a, 0.0) for a in range(grid.ndim))), -1)
    view = View(tuple(a for a in range(grid.ndim) if a not in fixed), fixed)
    return view, _columns(to_origin(grid, points), fixed)


def report_conditions(parent: np.ndarray, own: np.ndarray) -> None:
    """Raise or warn about the statuses that the source of a conditional did not have."""
    new = own != parent.reshape(parent.shape + (1,) * (own.ndim - parent.ndim))
    if own.ndim == 0 and own == Status.BAD_CONDITION:
        raise DataError(Status.BAD_CONDITION)
    if undefined := np.sum(new & (own == Status.BAD_CONDITION)):
        warn(f"{undefined} of {own.size} conditionals failed. {Status.BAD_CONDITION.message}")
    if np.any(new & (own == Status.GRID_LIMITED)):
        warn(TOO_SHARP)


@compiled("axes")
def _columns(array: Array, axes: tuple[int, ...]) -> Array:
    return jnp.stack([array[..., a] for a in axes], axis=-1)


def _counts(d: Distribution, counts: Array, view: View, grid: Grid) -> Array:
    """Of the continuous part. No such sample lies exactly on a cut."""
    if view.fixed:
        return jnp.zeros(grid.shape, counts.dtype)
    counts, a = summed(counts, view.keep), view.keep[0]
    finer = grid.shape[0] // counts.shape[0]
    counts = jnp.repeat(counts, finer, axis=0) / finer
    if d.atoms is None or d.atoms.counts is None or grid.ndim == 2:
        return counts
    column = onto(jnp.sum(d.atoms.counts[1 - a], 0), 0, line_axis(d.grid.axes[a]), *grid.axes)
    return jnp.where(d.atoms.rest < 1, column, counts)


def _one(d: Distribution, blend: Any, parts: Parts, values: Array, view: View, shape: Any) -> Parts:
    (histogram, findings, result), keep = parts, np.array(view.keep)
    code, clusters, outline, stated = result.code, None, None, findings.stated[keep]
    edges, origin, size = findings.edges[keep], d.grid.origin[:, keep], findings.size
    if view.fixed:
        cut, inside = conditionals.cut(d, blend, view.fixed, values)
        axes, frame, (confined, moved) = conditionals.cells_for(cut, shape)
        log_mass, atoms, met = conditionals.lay(cut, Grid(axes, origin), frame)
        sharp = jnp.max(log_mass) > np.log(_SHARPEST[len(axes)])
        if atoms is not None and cut.lines is not None:
            ((a, value),) = cut.fixed.items()
            near = rows_near(d, size, a, value, cut.lines.on_line)
            size = jnp.where(jnp.any(atoms.masses > 0), near, size)
        stated, edges = (stated | confined) & ~moved, edges & ~confined & ~moved
        code = first_of(
            (~is_usable(code), code),
            (~(inside & met), Status.BAD_CONDITION),
            (code != Status.OK, code),
            (sharp, Status.GRID_LIMITED),
        )
    else:
        axes, frame = marginals.cells_for(d, view.keep)
        log_mass, clusters, atoms = marginals.lay(d, view.keep, axes, frame)
        if d.outline is not None and len(axes) == d.grid.ndim:
            outline = swapped(d.outline, d.grid.shape)
    grid = Grid(axes, origin)
    counts = _counts(d, histogram.counts, view, grid)
    reported = (
        Distribution(grid, log_mass, atoms, frame, clusters, outline).density(),
        result.length_scale[np.squeeze(keep)],
        result.correlation[keep][:, keep],
        result.alpha,
        result.log_evidence,
    )
    reported = (jnp.where(is_usable(code), x, jnp.nan) for x in reported)
    # The rows past the box lie on no cut.
    outside = findings.outside[keep] * (not view.fixed)
    chosen = take(findings.recording, keep), findings.chosen_on, outside, findings.charge
    beside = frame, frame and jnp.zeros_like(counts), Observed(outline=outline)
    return (
        Histogram(grid, counts, histogram.code, histogram.num_dropped, *beside),
        Findings(edges, size, findings.dispersion, findings.spikes[keep], stated, atoms, *chosen),
        Result._make([log_mass, *reported, code, jnp.zeros_like(result.misfit), clusters, None]),
    )


@compiled("view", "shape", effort="low")
def derive(d: Distribution, parts: Parts, values: Any, view: View, shape: Any) -> Parts:
    """`shape` is that of a conditional's grid."""

    def of_member(d: Distribution, parts: Parts, values: Array) -> Parts:
        blend = d.blend if view.fixed else None
        return map_batch(lambda one: _one(d, blend, parts, one, view, shape), values.ndim - 1)(
            values
        )

    return map_batch(of_member, parts[2].code.ndim)(d, parts, values)


@compiled("rank", "shape")
def repeated(tree: Any, rank: int, shape: tuple[int, ...]) -> Any:
    """With further axes of this `shape` after the first `rank`."""

    def repeat(x: Array) -> Array:
        wide = x.reshape(x.shape[:rank] + (1,) * len(shape) + x.shape[rank:])
        return jnp.broadcast_to(wide, x.shape[:rank] + shape + x.shape[rank:])

    return jax.tree.map(repeat, tree)


def _lay(d: Distribution, view: View, grid: Grid, frame: Frame | None, values: Array) -> Any:
    """One draw, on the cells that belong to each of the values."""

    def varying(log_mass: Array, clusters: Any, atoms: PointMasses | None) -> tuple:
        return log_mass, clusters, atoms and (atoms.masses, atoms.rest, atoms.curves)

    if not view.fixed:
        return varying(*marginals.lay(d, view.keep, grid.axes, frame))
    blend = d.blend

    def one(grid: Grid, frame: Frame | None, values: Array) -> tuple:
        cut, _ = conditionals.cut(d, blend, view.fixed, values)
        log_mass, atoms, _ = conditionals.lay(cut, grid, frame)
        return varying(log_mass, None, atoms)

    return map_batch(one, values.ndim - 1)(grid, frame, values)


@compiled("view")
def derive_draws(
    draws: Distribution,
    lengths: Array,
    size: Array,
    histogram: Histogram,
    values: Array,
    view: View,
) -> tuple[Array, Array, Array, Any, Any]:
    """From the source's draws: length scales, effective size, log masses, clusters, point masses.

    The derived estimate may have more batch axes than the source, if it is given many values.
    """
    rank, own = size.ndim, histogram.code.shape[size.ndim :]
    laid = over_all(draws, _lay, (view,), histogram.grid, histogram.frame, values)
    laid = jax.tree.map(lambda x: jnp.moveaxis(x, rank, rank + len(own)), laid)
    lengths = lengths[..., np.squeeze(view.keep)]
    return lax.stop_gradient((*repeated((lengths, size), rank, own), *laid))
