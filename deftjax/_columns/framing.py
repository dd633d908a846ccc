"""Choose a frame: fit each way to straighten the rows, and see in which a field does best."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax import Scalar, if_needed, is_resident, log_sum, pick
from .._runtime import compiled, to_host
from ..core._binning import accumulate, split
from ..core._modal import Search, fit_modes, parameters
from ..core._solvers import basis_for
from ..core._theory import Counts
from .direction import best_directions
from .frame import Chart, Frame
from .grid import Axis
from .ranks import best
from .rows import LEAST_SIZE, Rows, left_out_rise, summary
from .shear import Shear
from .shearing import Way, fit_shear, scatter_of

# The rows that stand for all as frames are compared.
_ROWS = 1024
# By dimension, for the coarse field that judges them: its cells along each axis, modes and turns.
_COARSE = {2: (24, 80, 6), 3: (16, 110, 6)}
# Nats by which a frame must beat the grid's own cells: if it is straight, curved, or leans too.
_STRAIGHT, _CURVED, _LEANING = 1.0, 3.0, 9.0
# Nats by which each parameter of a frame raises its score, as it was fitted to the same rows.
OPTIMISM = 1.25
# Where a bound cuts through cells, their exposure is only roughly known. So much of it is doubted.
_CUT = 0.3


def _ways(rows: Rows, axes: tuple[Axis, ...]) -> Way:
    opened, dtype = [a for a, axis in enumerate(axes) if not axis.periodic], rows.mass.dtype
    ways: list[tuple] = [(False, False, opened[0], False, 0)]
    for warped in (False, True)[: 1 + any(axis.warp != "none" for axis in axes)]:
        ways.append((True, warped, opened[0], False, _STRAIGHT + warped))
        ways += [(True, warped, a, True, _CURVED + warped) for a in opened]
    directions = jnp.zeros((len(ways), len(opened)), dtype)
    if len(opened) > 1:
        data, middle, root = scatter_of(rows, axes, jnp.array(False))
        leaning = best_directions(data.points[np.array(opened)] - middle[:, None], rows.mass, root)
        directions = jnp.vstack([directions, leaning])
        ways += [(True, False, opened[0], True, _LEANING)] * len(leaning)
    kinds = bool, bool, np.int32, bool, dtype
    return Way._make([*(jnp.asarray(np.array(*x)) for x in zip(zip(*ways), kinds)), directions])


def _score(rows: Rows, frame: Frame) -> Scalar:
    """The log density of the rows under a coarse field, had each been left out."""
    assert frame.shear is not None and frame.shear.bends is not None
    cells, modes, turns = _COARSE[len(frame.outer)]
    axes = tuple(dataclasses.replace(axis, size=min(axis.size, cells)) for axis in frame.outer)
    chart, periodic = Chart(dataclasses.replace(frame, outer=axes)), tuple(a.periodic for a in axes)
    points = chart.at_x(list(rows.points))
    counts = accumulate(
        tuple(axis.size for axis in axes),
        lambda a, u: split(u - 0.5, axes[a].size - 1, periodic[a]),
        jnp.stack(points.cells, axis=1),
        rows.mass,
    )
    exposure = chart.log_exposure("linear")
    assert exposure is not None
    search = Search(parameters(len(axes), counts.dtype), turns)
    field = fit_modes(
        Counts(counts, log_exposure=exposure), basis_for(counts, periodic, modes), search
    )
    log_mass = field.values - log_sum(field.values + exposure)
    score = jnp.sum(counts * (log_mass - left_out_rise(field.variance) + _CUT * exposure))
    return score - jnp.sum(rows.mass * points.log_volume) - OPTIMISM * frame.shear.bends.freedom


@compiled()
def _best_way(few: Rows, axes: tuple[Axis, ...], size: Scalar) -> tuple[Way, Shear]:
    seen, outer = lax.stop_gradient((few, axes))
    ways = _ways(seen, outer)
    shears, usable = jax.vmap(functools.partial(fit_shear, few, axes, size))(ways)
    warps = jnp.any(jnp.stack([(axis.scale > 0) | (axis.warp == "log") for axis in axes]))
    usable &= (warps | ~ways.warped) & (size >= LEAST_SIZE)

    def score(one: tuple[Shear, Array, Array]) -> Scalar:
        shear, warped, worthwhile = one
        found = if_needed(
            worthwhile, lambda: _score(seen, Frame(outer, warped, shear)), lambda: 0 * seen.mass[0]
        )
        return jnp.where(worthwhile & jnp.isfinite(found), found, -1e30)

    scores = lax.map(score, (lax.stop_gradient(shears), ways.warped, usable))
    scores -= ways.price + 1e24 * (~usable & ways.sheared)
    return pick((ways, shears), best(scores))


_summary = compiled("most")(summary)


@compiled()
def _on_all(rows: Rows, axes: tuple[Axis, ...], size: Scalar, way: Way, shear: Shear) -> Shear:
    return if_needed(way.sheared, lambda: fit_shear(rows, axes, size, way)[0], lambda: shear)


def choose_frame(rows: Rows, axes: tuple[Axis, ...], size: Scalar) -> Frame:
    """`size` counts all samples, of which `rows` may be only some."""
    few = _summary(rows, _ROWS) if rows.mass.size > _ROWS else rows
    way, shear = _best_way(few, axes, size)
    # A frame that is not sheared has no use for better curves.
    if few is not rows and (is_resident(way) or to_host(way.sheared)):
        shear = _on_all(rows, axes, size, way, shear)
    return Frame(axes, way.warped, shear)
