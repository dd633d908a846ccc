"""A batch on one CPU device, which compiles only what enough datasets will use."""

import functools
import os

import jax
import numpy as np

from .._boundary import kernel
from .._counting import MAX_ROWS, Counted, Layout, Samples, from_samples, pared_down
from .._fit import assemble, count
from .._intake import Datasets
from .._models import Model, Scale, field_kernel
from .._result import Estimate, in_use, mix, parts_of
from .._tree import stacked
from .chunks import CPU_CHUNK, Job, cut, filled, most_at_once, run

# By dimension: fewer datasets than this take the way of a single fit, and share what it compiles.
_FEW = {1: 64, 2: 256, 3: 256}


@kernel("layout", host=None)
def _count_each(samples: Samples, layout: Layout) -> Counted:
    return jax.vmap(lambda one: from_samples(one, layout))(samples)


@field_kernel(compiled=True)
def _fit_each(counted: Counted, scale: Scale | None, model: Model) -> Estimate:
    def one(counted: Counted) -> Estimate:
        histogram, findings, *rest = counted
        field = assemble((histogram, findings._replace(atoms=None), *rest), scale, model)
        return Estimate(histogram, findings, parts_of(field)[2], model)

    return jax.vmap(one)(counted)


@kernel()
def _mix_each(fields: Estimate) -> Estimate:
    histogram, findings, result, model = parts_of(fields)
    return Estimate(histogram, findings, jax.vmap(mix)(histogram, findings, result), model)


def _fit_alone(data: Datasets, index: int) -> Estimate:
    one = assemble(count(*data.member(index), data.plan), data.plan.scale, data.plan.model)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], one)


def _fit_chunk(
    data: Datasets, indices: np.ndarray, layout: Layout, size: int, few: bool
) -> Estimate:
    if few:
        each = [count(*data.member(i), data.plan) for i in indices]
        counted = filled(stacked(each), size)
    else:
        counted = _count_each(filled(data.pack(indices, layout), size), layout)
    fields = _fit_each(counted, data.plan.scale, data.plan.model)
    return fields if in_use(counted[1].atoms) is None else _mix_each(fields)


def fit_locally(data: Datasets, chunk_size: int | None, progress: bool | None) -> Estimate:
    if len(data) < _FEW[data.dim] or data.rows.min() > MAX_ROWS:
        alone = (functools.partial(_fit_alone, data, i) for i in range(len(data)))
        return run(list(zip(np.arange(len(data))[:, None], alone)), 0, progress)
    needed, whole, jobs = data.surveys(), data.plan.layout, list[Job]()
    for length, members in data.groups().items():
        size = min(chunk_size, len(data)) if chunk_size else most_at_once(length, whole, CPU_CHUNK)
        for kind in np.unique(needed[members]):
            alike, layout = members[needed[members] == kind], pared_down(whole, kind)
            # The survey is slow to compile for a batch, and NumPy takes 2 to 20 ms for a dataset.
            few = len(alike) < _FEW[data.dim] * (4 if layout.survey else 0)
            for indices in cut(alike, size):
                jobs.append(
                    (indices, functools.partial(_fit_chunk, data, indices, layout, size, few))
                )
    # One CPU device runs a fit on one core, so the other cores take further chunks.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return run(jobs, cores or 1, progress)
