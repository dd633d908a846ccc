"""Each dataset by the way of a single fit, with what that has compiled.

It serves few datasets; indirect ones, whose fits are too long to gain from their neighbours; and
those with a base or with rows kept beyond the bounds.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ..._intake import Datasets, Observing
from ..._jax import stacked
from ..._result import Estimate
from ..._runtime import cores
from ..single import fit_one
from .chunks import run


def _fit_one(data: Datasets, how: Observing, home: Any, member: tuple) -> Estimate:
    points, factors, bounds, noise, like = member
    plan = data.plan._replace(like=like)
    return fit_one(points, factors, bounds, plan, how._replace(noise=noise), home)


def _member(data: Datasets, index: Any) -> tuple:
    return *data.member(index), data.noise and data.noise[index], data.plan_of(index).like


def traced_parts(data: Datasets, how: Observing) -> list[tuple[np.ndarray, Estimate]]:
    """The datasets of each length, and their fits."""
    groups = [np.flatnonzero(data.rows == rows) for rows in np.unique(data.rows)]
    each = jax.vmap(partial(_fit_one, data, how, None))
    return [(group, each(stacked([_member(data, i) for i in group]))) for group in groups]


def fit(data: Datasets, how: Observing, devices: Sequence[Any], progress: bool | None) -> Estimate:
    """Dealt out over the devices of this host."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    homes = [None] if local in ([], jax.local_devices()[:1]) else local

    def job(index: int) -> Estimate:
        one = _fit_one(data, how, homes[index % len(homes)], _member(data, index))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], one)

    jobs = [(np.array([i]), partial(job, i)) for i in range(len(data))]
    # A direct fit is mostly Python, and so is any in 2D and 3D. Threads would not speed those up.
    threads = 0 if how.direct else max(cores() * (data.dim == 1), len(homes))
    return run(jobs, threads, progress)
