"""Many datasets: group them by padded length, and fit them in chunks over all devices."""

import collections
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import _inputs
from ._estimate import Estimate
from ._fit import Lengths, Warps, plan
from ._fit_grid import Scale, fit_grid
from ._histogram import Samples, from_samples
from ._options import Binning, GridSize, Layout, Model, Periodic, SolverName, whole_number
from ._ragged import Datasets
from ._status import FitWarning, Status
from ._tree import is_traced

# A chunk holds about this many samples and cells per device: tens of MB on a CPU, which gains
# nothing from more, and enough work to fill an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**18, 2**24
# A progress bar appears once a run has lasted this many seconds.
_PATIENCE = 3.0


def _fit_chunk(samples: Samples, scale: Scale | None, layout: Layout, model: Model) -> Estimate:
    def one(samples: Samples) -> Estimate:
        histogram = from_samples(samples, layout)
        return Estimate(histogram, fit_grid(histogram, scale, model)[0], model)

    return jax.vmap(one)(samples)


@functools.lru_cache
def _compiled(layout: Layout, model: Model, mesh: Mesh) -> Callable[..., Estimate]:
    """Each device fits its own share, with no communication until every host gets the results."""
    function = functools.partial(_fit_chunk, layout=layout, model=model)
    split, whole = PartitionSpec("datasets"), PartitionSpec()
    if mesh.size > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
    return jax.jit(
        function, out_shardings=NamedSharding(mesh, whole if mesh.is_multi_process else split)
    )


def _distribute(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index]), tree
    )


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
    data: Datasets,
    scale: Scale | None,
    layout: Layout,
    model: Model,
    mesh: Mesh,
    chunk_size: int | None,
    progress: bool | None,
) -> Estimate:
    from tqdm.auto import tqdm

    compiled, x64 = _compiled(layout, model, mesh), _inputs.working_dtype() == np.float64
    scale = _distribute(scale, mesh, PartitionSpec())

    def fit_chunk(chunk: tuple[np.ndarray, int]) -> Estimate:
        # The precision setting may be local to the caller's thread.
        with jax.enable_x64(bool(x64)):
            samples = _distribute(data.pack(*chunk), mesh, PartitionSpec("datasets"))
            return jax.device_get(compiled(samples, scale))

    # One CPU device runs a fit on one core, so the other cores take further chunks.
    lone_cpu = mesh.size == 1 and mesh.devices.flat[0].platform == "cpu"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chunks = list(_chunks(data, layout, mesh, chunk_size))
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
    # Moving them one by one holds a second copy of one array at most.
    return structure.unflatten([jnp.asarray(outputs.pop(0)) for _ in range(len(outputs))])


def _run_traced(data: Datasets, scale: Scale | None, layout: Layout, model: Model) -> Estimate:
    groups = list(data.groups().values())
    parts = [_fit_chunk(data.pack(group, len(group)), scale, layout, model) for group in groups]
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)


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
        devices: where to run: by default, all devices of all hosts. With several hosts, every one
            makes the same call and gets the whole result.
        progress: whether to show a bar. By default, for long runs in a terminal or notebook.
    """
    data = Datasets(datasets)
    layout, model, scale = plan(
        data.dim,
        grid_size=grid_size,
        alpha=alpha,
        periodic=periodic,
        binning=binning,
        length_scale=length_scale,
        correlation=correlation,
        warp=warp,
        solver=solver,
    )
    data.describe(layout, bounds, weights, repeats, rounding)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    # Inside a caller's `jit`, even a new constant is traced.
    if data.traced or is_traced((scale, jnp.zeros(()) + 0)):
        return _run_traced(data, scale, layout, model)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("datasets",))
    batch = _run(data, scale, layout, model, mesh, chunk_size, progress)
    batch = Estimate(batch._histogram, batch._result, model, data.names)
    doubtful = np.sum(np.asarray(batch.status) != Status.OK)
    dropping = np.sum(np.asarray(batch.num_dropped) > 0)
    if doubtful or dropping:
        warnings.warn(
            f"{batch}. Samples were dropped from {dropping}. See `ok`, `status` and `num_dropped`, "
            "or print a member.",
            FitWarning,
            stacklevel=2,
        )
    return batch
