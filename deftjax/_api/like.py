"""`like=`: the choices of an earlier fit, and the options that follow from them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._columns import Choices, Grid, Rounding
from .._intake import OPTIONS, Observing, Plan, array_module, fetched, make_plan
from .._jax import holds_values, map_batch
from .._models.clusters import UNUSED
from .._result import Estimate, parts_of
from .._runtime import compiled, is_staging, to_host
from .._status import DataError, Status, is_usable

# The options that say what the survey would otherwise choose.
_CHOSEN = ("bounds", "grid_size", "periodic", "warp", "rounding", "atoms", "chain")


def as_like(arguments: dict[str, Any]) -> Estimate | None:
    if (like := arguments.get("like")) is None:
        return None
    if not isinstance(like, Estimate):
        raise TypeError("`like` takes an Estimate: fit(new_rows, like=fit(rows)).")
    given = (name for name in _CHOSEN if arguments[name] is not OPTIONS[name].default)
    if (name := next(given, None)) is not None:
        raise ValueError(f"`like` has chosen `{name}` already. Leave out one of the two.")
    if isinstance(status := like.status, Status) and not is_usable(status):
        raise DataError(status, f"`like` is a fit that failed. {status.message}")
    return like


@compiled()
def _choices(parts: tuple) -> Choices:
    def one(histogram: Any, findings: Any, clusters: Any) -> Choices:
        shown = histogram.grid if findings.atoms is None else findings.atoms.grid
        ends = jnp.stack([jnp.stack([axis.low, axis.high]) for axis in shown.axes])
        bounds = jnp.where(findings.stated, ends, np.array([-np.inf, np.inf]))
        own = findings.edges, findings.recording, findings.dispersion, findings.chosen_on
        return jax.lax.stop_gradient(
            Choices(histogram.grid, bounds, *own, histogram.frame, clusters)
        )

    return map_batch(one, parts[0].code.ndim)(*parts)


def _unwarped(grid: Grid) -> Grid:
    axes = (
        dataclasses.replace(axis, warp="none", branches=None)
        if axis.warp == "auto" and not np.any(to_host(axis.scale) > 0)
        else axis
        for axis in grid.axes
    )
    return Grid(tuple(axes), grid.origin)


def plan_like(like: Estimate, dim: int, arguments: dict[str, Any], how: Observing) -> Plan:
    """Its model too, unless the `arguments` name another."""
    if not how.direct:
        raise ValueError(
            "`like` is for direct data. With errors, intervals, a selection or a support, give "
            "`bounds` and `warp` instead."
        )
    if like.grid.ndim != dim:
        raise ValueError(f"`like` has {like.grid.ndim} columns, and the samples have {dim}.")
    histogram, findings, result, model = parts_of(like)
    grid, frame, recording = histogram.grid, histogram.frame, findings.recording
    clusters = result.clusters or ()
    if clusters and holds_values(clusters):
        several = np.sum(to_host(clusters.log_weight) > UNUSED / 2, axis=-1) > 1
        clusters = clusters if np.any(several) else ()
    slots, rounded = recording.marks.shape[-1], True
    if holds_values((grid, recording, frame.sheared if frame else ())):
        rounding, marks = map(to_host, recording)
        rounded = bool(np.any(Rounding(*rounding.T).step > 0))
        if is_staging():
            # A caller's program is spared the code for whatever was not chosen.
            slots *= bool(np.any(marks[..., 1, :] > 0))
            grid = _unwarped(grid)
            frame = frame if frame and np.any(to_host(frame.sheared)) else None
            frame = frame and dataclasses.replace(frame, outer=grid.axes)
    options = {"grid_size": grid.shape, "periodic": grid.periodic, "binning": model.binning}
    options |= {"warp": [axis.warp for axis in grid.axes], "atoms": False}
    if arguments["alpha"] is None and arguments["length_scale"] is None:
        options["alpha"] = model.alpha
        if model.scale == "fixed" and not like.batch_shape:
            options |= {"length_scale": result.length_scale, "correlation": result.correlation}
    plan = make_plan(dim, arguments | options, how, tuned=model.scale == "tuned")
    layout = plan.layout._replace(like=True, atoms=slots, rounded=rounded)
    choices = fetched(_choices((histogram._replace(grid=grid, frame=frame), findings, clusters)))
    # The host subtracts an origin that it knows, before any cast.
    choices = choices._replace(grid=Grid(choices.grid.axes, fetched(grid.origin)))
    return plan._replace(layout=layout, like=choices)


def bounds_of(like: Estimate) -> Any:
    """Those that were stated, in the samples' own numbers."""
    stated, box = fetched((parts_of(like)[1].stated, like.grid.bounds))
    return array_module(stated, box).where(stated, box, np.array([-np.inf, np.inf]))
