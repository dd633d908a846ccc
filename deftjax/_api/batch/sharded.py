"""A batch on accelerators, or on several devices or hosts: one program, which each runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._columns import Layout, Samples, from_samples, pared_down
from ..._intake import Datasets, Model, Scale
from ..._jax import for_cpu, is_cpu, own_rules
from ..._result import Estimate
from ..._runtime import one_blas_thread
from ..single import assemble
from .chunks import ACCELERATOR_CHUNK, CPU_CHUNK, Job, cut, filled, most_at_once, run


def fit_stack(samples: Samples, scale: Scale | None, layout: Layout, model: Model) -> Estimate:
    return jax.vmap(lambda one: assemble(from_samples(one, layout), scale, model))(samples)


@functools.lru_cache
def _compiled(layout: Layout, model: Model, mesh: Mesh) -> Callable[..., Estimate]:
    """Each device fits its own share, with no communication until every host gets the results."""
    function = functools.partial(fit_stack, layout=layout, model=model)
    split, whole = PartitionSpec("datasets"), PartitionSpec()
    if mesh.size > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
    sharding = NamedSharding(mesh, whole if mesh.is_multi_process else split)
    return own_rules(jax.jit(function, out_shardings=sharding))


def _distribute(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index]), tree
    )


def fit_sharded(
    data: Datasets, devices: Any, chunk_size: int | None, progress: bool | None
) -> Estimate:
    mesh, jobs = Mesh(np.array(devices), ("datasets",)), list[Job]()
    layout = pared_down(data.plan.layout, data.surveys().max())
    compiled, on_cpu = _compiled(layout, data.plan.model, mesh), is_cpu(devices[0])

    def fit_chunk(indices: np.ndarray, size: int) -> Estimate:
        scale = _distribute(data.plan.scale, mesh, PartitionSpec())
        samples = filled(data.pack(indices, layout), size)
        with for_cpu(on_cpu):
            return compiled(_distribute(samples, mesh, PartitionSpec("datasets")), scale)

    budget = CPU_CHUNK if on_cpu else ACCELERATOR_CHUNK
    for length, members in data.groups().items():
        most = -(-chunk_size // mesh.size) if chunk_size else most_at_once(length, layout, budget)
        # Few datasets get a smaller chunk, from few sizes so that it seldom compiles anew.
        needed = -(-len(members) // mesh.size)
        size = mesh.size * min(most, 32 ** -(-(needed - 1).bit_length() // 5))
        jobs += [(one, functools.partial(fit_chunk, one, size)) for one in cut(members, size)]
    with one_blas_thread():
        return run(jobs, 1, progress)
