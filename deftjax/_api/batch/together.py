"""Datasets in chunks, each of which is one mapped program: on a CPU, or shared over a mesh."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._columns import MAX_ROWS, Counted, Layout, SampleCdf, Samples, from_samples
from ..._intake import Datasets, Model, Plan, Scale, pared_down
from ..._jax import distribute, for_cpu, is_cpu, stacked, with_default_checks
from ..._result import Estimate, Fitted, in_use, parts_of, with_point_masses
from ..._runtime import compiled, cores, one_blas_thread
from ..single import count, fit_field
from .chunks import ACCELERATOR_CHUNK, CPU_CHUNK, Job, cut, filled, most_at_once, reunited, run

# Fewer datasets than this are surveyed one by one, which takes less than compiling for a batch.
_SURVEYS_PER_COMPILE = 512
# A CPU gains nothing from fitting more at once.
_MOST = 128


@compiled("layout")
def _count_each(samples: Samples, layout: Layout) -> Counted:
    return jax.vmap(lambda one: from_samples(one, layout))(samples)


@compiled("model", effort="full")
def _fit_each(counted: Counted, scale: Scale | None, model: Model) -> Estimate:
    def one(counted: Counted) -> Estimate:
        return Estimate(*counted[:2], fit_field(counted, scale, model)[0], model, Fitted())

    return jax.vmap(one)(counted)


@compiled()
def _mix_each(fields: Estimate, cdf: SampleCdf) -> Estimate:
    histogram, findings, result, model = parts_of(fields)
    mixed = jax.vmap(partial(with_point_masses, model=model))(histogram, findings, cdf, result)
    return Estimate(histogram, *mixed, model, Fitted())


def _fit_counted(counted: Counted, scale: Scale | None, model: Model) -> Estimate:
    fields = _fit_each(counted, scale, model)
    return fields if in_use(counted[1].atoms) is None else _mix_each(fields, counted[2])


def _fit_stack(samples: Samples, scale: Scale | None, layout: Layout, model: Model) -> Estimate:
    return _fit_counted(_count_each(samples, layout), scale, model)


def traced_parts(data: Datasets) -> list[tuple[np.ndarray, Estimate]]:
    """The datasets that pad to each length, and their fits."""
    layout, model, scale, *_ = data.plan
    groups = data.groups().values()
    return [(one, _fit_stack(data.pack(one, layout), scale, layout, model)) for one in groups]


def counted_apart(data: Datasets, indices: np.ndarray | None) -> Counted:
    """Some datasets, each by its own survey. With no `indices` it is traced, and takes them all."""
    if indices is not None:
        return _count_apart(data, indices)
    layout, groups = data.plan.layout, data.groups().values()
    return reunited([(one, _count_each(data.pack(one, layout), layout)) for one in groups])


def _count_together(data: Datasets, indices: np.ndarray, layout: Layout, size: int) -> Counted:
    parts = [
        _count_each(filled(data.pack(one, layout), size), layout) for one in cut(indices, size)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(indices)], *parts)


def _count_apart(data: Datasets, indices: np.ndarray) -> Counted:
    return stacked([count(*data.member(i), data.plan_of(i)) for i in indices])


def _fit_chunk(plan: Plan, counter: Callable[..., Counted], indices: np.ndarray, size: int) -> Any:
    return _fit_counted(filled(counter(indices), size), plan.scale, plan.model)


def _on_cpu(data: Datasets, needed: np.ndarray, chunk_size: int | None) -> Iterator[Job]:
    """Counting and fitting are separate programs, so each compiles only what enough data use."""
    whole = data.plan.layout
    for length, members in data.groups().items():
        # Without a frame, the counts do not show the length, and all lengths share one fit.
        size = chunk_size or most_at_once(length if whole.frame else 0, whole, CPU_CHUNK)
        size = min(size, _MOST)
        for kind in np.unique(needed[members]):
            alike, layout = members[needed[members] == kind], pared_down(whole, kind)
            at_once = min(size, most_at_once(length, whole, CPU_CHUNK))
            counter = partial(_count_together, data, layout=layout, size=at_once)
            if layout.survey and len(alike) < _SURVEYS_PER_COMPILE or length > MAX_ROWS:
                counter = partial(_count_apart, data)
            for indices in cut(alike, size):
                yield indices, partial(_fit_chunk, data.plan, counter, indices, size)


@lru_cache
def _sharded(layout: Layout, model: Model, mesh: Mesh) -> Callable[..., Estimate]:
    """Each device fits its own share, with no communication until every host gets the results."""
    function = partial(_fit_stack, layout=layout, model=model)
    split, whole = PartitionSpec("datasets"), PartitionSpec()
    if mesh.size > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
    sharding = NamedSharding(mesh, whole if mesh.is_multi_process else split)
    return with_default_checks(jax.jit(function, out_shardings=sharding))


def _on_mesh(
    data: Datasets, needed: np.ndarray, chunk_size: int | None, mesh: Mesh
) -> Iterator[Job]:
    layout, on_cpu = pared_down(data.plan.layout, needed.max()), is_cpu(mesh.devices[0])
    sharded = _sharded(layout, data.plan.model, mesh)

    def fit_chunk(indices: np.ndarray, size: int) -> Estimate:
        scale = distribute(data.plan.scale, mesh, PartitionSpec())
        samples = filled(data.pack(indices, layout), size)
        with for_cpu(on_cpu):
            return sharded(distribute(samples, mesh, PartitionSpec("datasets")), scale)

    budget = CPU_CHUNK if on_cpu else ACCELERATOR_CHUNK
    for length, members in data.groups().items():
        most = -(-chunk_size // mesh.size) if chunk_size else most_at_once(length, layout, budget)
        # Few datasets get a smaller chunk: a power of two, so that it seldom compiles anew.
        share = -(-len(members) // mesh.size)
        size = mesh.size * min(most, 1 << (share - 1).bit_length())
        yield from ((one, partial(fit_chunk, one, size)) for one in cut(members, size))


def is_one_cpu(devices: Sequence[Any]) -> bool:
    return list(devices) == jax.devices()[:1] and is_cpu(devices[0])


def fit(
    data: Datasets, devices: Sequence[Any], chunk_size: int | None, progress: bool | None
) -> Estimate:
    with ThreadPoolExecutor(cores()) as pool:
        needed = data.surveys(pool.map)
    if is_one_cpu(devices):
        # One CPU device runs a chunk on one core, so the other cores take further chunks.
        return run(list(_on_cpu(data, needed, chunk_size)), cores(), progress)
    mesh = Mesh(np.array(devices), ("datasets",))
    with one_blas_thread():
        return run(list(_on_mesh(data, needed, chunk_size, mesh)), 1, progress)
