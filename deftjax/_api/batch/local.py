"""A batch on one CPU device, which compiles only what enough datasets will use."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from ..._columns import MAX_ROWS, Counted, Layout, Samples, from_samples, pared_down
from ..._intake import Datasets, Model, Plan, Scale
from ..._jax import stacked
from ..._models import field_kernel
from ..._result import Estimate, in_use, mix, parts_of
from ..._runtime import kernel
from ..single import assemble, count
from .chunks import CPU_CHUNK, Job, cores, cut, filled, most_at_once, run

# By dimension: fewer datasets than this take the way of a single fit, and share what it compiles.
_FEW = {1: 64, 2: 256, 3: 256}
# A batch's survey compiles for as long as NumPy takes over about this many datasets.
_FEW_SURVEYS = 512
# A CPU gains nothing from fitting more at once.
_MOST = 128


@kernel("layout", host=None)
def _count_each(samples: Samples, layout: Layout) -> Counted:
    return jax.vmap(lambda one: from_samples(one, layout))(samples)


@field_kernel(compiled=True)
def _fit_each(counted: Counted, scale: Scale | None, model: Model) -> Estimate:
    def one(counted: Counted) -> Estimate:
        histogram, findings, cdf, rows = counted
        field = assemble((histogram, findings._replace(atoms=None), cdf, rows), scale, model)
        return Estimate(histogram, findings, parts_of(field)[2], model)

    return jax.vmap(one)(counted)


@kernel()
def _mix_each(fields: Estimate) -> Estimate:
    histogram, findings, result, model = parts_of(fields)
    return Estimate(histogram, findings, jax.vmap(mix)(histogram, findings, result), model)


def _fit_alone(data: Datasets, index: int) -> Estimate:
    one = assemble(count(*data.member(index), data.plan), data.plan.scale, data.plan.model)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], one)


def _count_together(data: Datasets, indices: np.ndarray, layout: Layout, size: int) -> Counted:
    parts = [
        _count_each(filled(data.pack(one, layout), size), layout) for one in cut(indices, size)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(indices)], *parts)


def _count_apart(data: Datasets, indices: np.ndarray) -> Counted:
    return stacked([count(*data.member(i), data.plan) for i in indices])


def _fit_chunk(plan: Plan, counter: Callable[..., Counted], indices: np.ndarray, size: int) -> Any:
    counted = filled(counter(indices), size)
    fields = _fit_each(counted, plan.scale, plan.model)
    return fields if in_use(counted[1].atoms) is None else _mix_each(fields)


def _chunks(data: Datasets, chunk_size: int | None) -> Iterator[Job]:
    needed, whole = data.surveys(), data.plan.layout
    for length, members in data.groups().items():
        # Without a frame, the counts do not show the length, and all lengths share one fit.
        size = chunk_size or most_at_once(length if whole.frame else 0, whole, CPU_CHUNK)
        size = min(size, _MOST)
        for kind in np.unique(needed[members]):
            alike, layout = members[needed[members] == kind], pared_down(whole, kind)
            at_once = min(size, most_at_once(length, whole, CPU_CHUNK))
            counter = partial(_count_together, data, layout=layout, size=at_once)
            if layout.survey and len(alike) < _FEW_SURVEYS or length > MAX_ROWS:
                counter = partial(_count_apart, data)
            for indices in cut(alike, size):
                yield indices, partial(_fit_chunk, data.plan, counter, indices, size)


def fit_locally(data: Datasets, chunk_size: int | None, progress: bool | None) -> Estimate:
    if len(data) < _FEW[data.dim]:
        return run(
            [(np.array([i]), partial(_fit_alone, data, i)) for i in range(len(data))], 0, progress
        )
    # One CPU device runs a fit on one core, so the other cores take further chunks.
    return run(list(_chunks(data, chunk_size)), cores(), progress)
