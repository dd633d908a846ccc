"""Many datasets: group them by padded length, and fit them in chunks over all devices."""

import collections
import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._boundary import home_of, own_rules, working_dtype
from ._counting import Layout, Samples, from_samples
from ._fit import assemble
from ._intake import (
    Binning,
    Datasets,
    GridSize,
    Lengths,
    Periodic,
    Plan,
    SolverName,
    Warps,
    documents_options,
    make_plan,
    plain_arguments,
    whole_number,
)
from ._models import Model, Scale
from ._result import Estimate
from ._status import Status, warn
from ._tree import is_traced

# A chunk holds about this many samples and cells per device: tens of MB on a CPU, which gains
# nothing from more, and enough work to fill an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**18, 2**24
# A progress bar appears once a run has lasted this many seconds.
_PATIENCE = 3.0


def _fit_chunk(samples: Samples, scale: Scale | None, layout: Layout, model: Model) -> Estimate:
    return jax.vmap(lambda one: assemble(from_samples(one, layout), scale, model))(samples)


@functools.lru_cache
def _compiled(layout: Layout, model: Model, mesh: Mesh) -> Callable[..., Estimate]:
    """Each device fits its own share, with no communication until every host gets the results."""
    function = functools.partial(_fit_chunk, layout=layout, model=model)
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


def _without_mesh() -> Any:
    """`set_mesh` is refused under a transform, so it is called only if there is a mesh to lift."""
    unset = jax.sharding.get_abstract_mesh().empty
    return contextlib.nullcontext() if unset else jax.set_mesh(None)


def _chunks(
    data: Datasets, layout: Layout, mesh: Mesh, chunk_size: int | None
) -> Iterator[tuple[np.ndarray, int]]:
    """Indices of datasets with one padded length, and the size that their chunk is filled to."""
    budget = _CPU_CHUNK if mesh.devices.flat[0].platform == "cpu" else _ACCELERATOR_CHUNK
    cells = np.prod(layout.shape) * (1 if len(layout.shape) == 1 else 16)
    for length, indices in data.groups().items():
        most = max(1, budget // (length * len(layout.shape) + cells))
        most = -(-chunk_size // mesh.size) if chunk_size else 2 ** int(np.log2(most))
        # Few datasets get a smaller chunk, from few sizes so that it seldom compiles anew.
        needed = -(-len(indices) // mesh.size)
        size = mesh.size * min(most, 32 ** -(-(needed - 1).bit_length() // 5))
        for start in range(0, len(indices), size):
            yield indices[start : start + size], size


def _in_order(function: Callable[[Any], Any], items: list[Any], threads: int) -> Iterator[Any]:
    """`map`, with a bounded number of calls under way. The first runs alone, and compiles."""
    yield function(items[0])
    with ThreadPoolExecutor(threads) as pool:
        pending: collections.deque = collections.deque()
        for item in items[1:]:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _run(
    data: Datasets, plan: Plan, mesh: Mesh, chunk_size: int | None, progress: bool | None
) -> Estimate:
    """The fits, as NumPy arrays."""
    from tqdm.auto import tqdm

    compiled, x64 = _compiled(plan.layout, plan.model, mesh), working_dtype() == np.float64

    def fit_chunk(chunk: tuple[np.ndarray, int]) -> Estimate:
        # The precision may be local to the caller's thread, and a mesh that they set is not ours.
        # A guard counts `make_array_from_callback` as implicit, though it names its destination.
        with jax.enable_x64(bool(x64)), _without_mesh(), jax.transfer_guard("allow"):
            scale = _distribute(plan.scale, mesh, PartitionSpec())
            samples = _distribute(data.pack(*chunk), mesh, PartitionSpec("datasets"))
            return jax.device_get(compiled(samples, scale))

    # One CPU device runs a fit on one core, so the other cores take further chunks.
    lone_cpu = mesh.size == 1 and mesh.devices.flat[0].platform == "cpu"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chunks = list(_chunks(data, plan.layout, mesh, chunk_size))
    outputs, structure = [], None
    hidden = progress is False or jax.process_index() > 0
    bar = tqdm(
        total=len(data),
        unit="fit",
        delay=0 if progress else _PATIENCE,
        disable=True if hidden else False if progress else None,
    )
    with bar:
        results = _in_order(fit_chunk, chunks, (cores or 1) if lone_cpu else 1)
        for (indices, _), result in zip(chunks, results):
            leaves, structure = jax.tree.flatten(result)
            outputs = outputs or [np.empty((len(data), *x.shape[1:]), x.dtype) for x in leaves]
            for output, leaf in zip(outputs, leaves):
                output[indices] = leaf[: len(indices)]
            bar.update(len(indices))
    assert structure is not None
    return structure.unflatten(outputs)


def _run_traced(data: Datasets, plan: Plan) -> Estimate:
    layout, model, scale, *_ = plan
    groups = list(data.groups().values())
    parts = [_fit_chunk(data.pack(group, len(group)), scale, layout, model) for group in groups]
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)


def _is_staging() -> bool:
    """Whether a caller's `jit` is recording, in which case even a new constant is traced."""
    return is_traced(lax.iota(np.int32, 1))


@documents_options
@own_rules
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
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Fit each of `datasets`: a list of any lengths, or an array with the batch axis first.

    The result equals separate calls of `fit`, stacked. A dataset that cannot be fitted has `ok`
    false and leaves the others untouched. `bounds`, `weights` and `repeats` may be shared or given
    per dataset; bounds of shape (D, 2) are always read as shared.

    Args:
        chunk_size: the most datasets to fit at once. By default it follows their size.
        devices: where to run: by default, the device that the datasets were placed on, or else
            all devices of all hosts. With several hosts, every one makes
            the same call and gets the whole result.
        progress: whether to show a bar. By default, for long runs in a terminal or notebook.
    """
    data = Datasets(datasets)
    arguments = plain_arguments(locals(), data.units)
    plan = make_plan(data.dim, arguments)
    data.describe(plan, arguments["bounds"], weights, repeats)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    if data.traced or is_traced(plan.scale) or _is_staging():
        return dataclasses.replace(_run_traced(data, plan), units=data.units)
    home = home_of(datasets)
    devices = devices if devices is not None else [home] if home else jax.devices()
    if len(devices) == 1 and devices[0] != jax.devices()[0]:
        home = home or devices[0]
    batch = _run(data, plan, Mesh(np.array(devices), ("datasets",)), chunk_size, progress)
    dropping = np.sum(batch.num_dropped > 0)
    if dropping or np.any(batch.status != Status.OK):
        warn(
            f"{batch}. Samples were dropped from {dropping}. See `ok`, `status` and `num_dropped`, "
            "or print a member."
        )
    leaves, structure = jax.tree.flatten(
        dataclasses.replace(batch, names=data.names, units=data.units)
    )
    del batch
    # Moving them one by one holds a second copy of one array at most.
    return structure.unflatten([jax.device_put(leaves.pop(0), home) for _ in range(len(leaves))])
