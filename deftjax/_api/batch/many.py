"""The public call for many datasets."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from ..._intake import (
    Binning,
    Datasets,
    GridSize,
    Lengths,
    Outside,
    Periodic,
    SolverName,
    Warps,
    as_observing,
    documents_options,
    make_plan,
    underflows,
    whole_number,
)
from ..._jax import is_traced, with_default_checks
from ..._result import Estimate, Fitted, Pool, provenance_of
from ..._runtime import is_staging, to_host, widened
from ..._status import Status, warn
from ..like import as_like, bounds_of, plan_like
from . import apart, pooled, together
from .chunks import as_the_caller, reunited

# By dimension: on one CPU, fewer datasets than this are fitted apart sooner than a chunk compiles.
_FEWEST_TOGETHER = {1: 64, 2: 256, 3: 256}


def _is_recorded() -> bool:
    """Whether a caller's `jit` is recording, in which case even a new constant is traced."""
    return is_staging() and is_traced(lax.iota(np.int32, 1))


@documents_options
@with_default_checks
def fit_many(
    datasets: Any,
    bounds: Any = None,
    *,
    grid_size: GridSize = None,
    alpha: int | None = None,
    periodic: Periodic = False,
    binning: Binning = "linear",
    length_scale: Lengths = None,
    correlation: Any = None,
    weights: Any = None,
    repeats: Any = None,
    rounding: Lengths = None,
    warp: Warps = None,
    atoms: Any = None,
    chain: bool = False,
    solver: SolverName = "auto",
    errors: Any = None,
    selection: Callable[[Any], Any] | None = None,
    support: Any = None,
    outside: Outside = "drop",
    base: Any = None,
    like: Estimate | None = None,
    upper: Any = None,
    entry: Any = None,
    pool: bool = False,
    along: Any = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Fit each of `datasets`: a list, a mapping, a groupby, or an array with the batch axis first.

    Unless they are pooled, the result equals separate calls of `fit`, stacked. It keeps any labels.
    A dataset that cannot be fitted has `ok` false and leaves the others untouched.
    `bounds`, `weights` and `repeats` may be shared or given
    per dataset; bounds of shape (D, 2) are always read as shared. So may `errors`, and a list of
    D or N numbers is read as shared. `selection`, `support` and `base` are shared, and `entry`
    is one number or given per dataset. `like` is one estimate, or a batch with one for each.

    Args:
        upper: the upper ends of intervals, whose lower ends are then `datasets`, as for
            `fit_intervals`. A list of SciPy's `CensoredData` needs none.
        pool: whether the datasets are related, and so borrow strength from each other. They then
            share one grid, in 1D or 2D, and the batch has `typical` and `update`.
        along: a number or date for each dataset, or "labels". They are pooled, near ones are more
            alike, and the batch has `at`.
        chunk_size: the most datasets to fit at once. By default it follows their size.
        devices: where to run: by default, the device that the datasets were placed on, or else
            all devices of all hosts. With several hosts, every one makes
            the same call and gets the whole result.
        progress: whether to show a bar. By default, for long runs in a terminal or notebook.
    """
    arguments = dict(locals())
    as_like(arguments)
    data = Datasets(datasets, arguments)
    fit = partial(_fit_all, data, chunk_size, devices, progress)
    return widened(fit, underflows(data.points))


def _fit_all(
    data: Datasets, chunk_size: Any, devices: Any, progress: bool | None, wide: bool
) -> Estimate:
    arguments, pool = data.arguments, None
    if not isinstance(arguments["pool"], bool | np.bool_):
        raise ValueError("`pool` must be True or False. For a covariate, pass `along`.")
    if pooling := arguments["pool"] or arguments["along"] is not None:
        pooled.check(data)
    data.describe_noise(arguments["errors"])
    how = as_observing(arguments, data.dim, data.units, data.names)
    how = how._replace(noise=data.noise and data.noise[0], intervals=data.intervals)
    if data.like is None:
        plan = make_plan(data.dim, arguments, how)
    else:
        plan = plan_like(data.like, data.dim, arguments, how)
        arguments = arguments | {"bounds": bounds_of(data.like)}
    # A member that float32 can hold goes back to it when it is taken from the batch.
    plan = plan._replace(layout=plan.layout._replace(centred=True)) if wide else plan
    plan = pooled.planned(plan) if pooling else plan
    data.describe(plan, *(arguments[name] for name in ("bounds", "weights", "repeats")))
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)

    def labelled(batch: Estimate, pool: Pool | None = None) -> Estimate:
        own: Any = provenance_of(batch)
        own = Fitted(region=how.region) if pool is None else dataclasses.replace(own, pool=pool)
        tags: Any = {"names": data.names, "units": data.units, "_labels": data.labels}
        return dataclasses.replace(batch, _provenance=own, **tags)

    if pooling and (data.traced or is_staging()):
        return labelled(*pooled.fit(data, None, chunk_size, False))
    if not how.bare and (data.traced or is_staging()):
        return labelled(reunited(apart.traced_parts(data, how)))
    if data.traced or _is_recorded():
        return labelled(reunited(together.traced_parts(data)))

    home = data.home
    devices = devices if devices is not None else [home] if home else jax.devices()
    if len(devices) == 1 and devices[0] != jax.devices()[0]:
        home = home or devices[0]
    if pooling:
        batch, pool = as_the_caller(lambda _: pooled.fit(data, devices, chunk_size, progress))(None)
    elif not how.bare or together.is_one_cpu(devices) and len(data) < _FEWEST_TOGETHER[data.dim]:
        batch = apart.fit(data, how, devices, progress)
    else:
        batch = together.fit(data, devices, chunk_size, progress)
    dropping = np.count_nonzero(to_host(batch.num_dropped))
    if dropping or np.any(to_host(batch.status) != Status.OK):
        warn(
            f"{batch}. Samples were dropped from {dropping}. See `ok`, `status` and `num_dropped`, "
            "or print a member."
        )
    leaves, structure = jax.tree.flatten(batch)
    del batch
    # Moving them one by one holds a second copy of one array at most.
    batch = structure.unflatten([jax.device_put(leaves.pop(0), home) for _ in range(len(leaves))])
    return labelled(batch, pool)
