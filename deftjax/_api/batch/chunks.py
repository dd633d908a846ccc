"""Which datasets are fitted together, and how the results of the chunks come together again."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..._columns import Layout
from ..._intake import array_module
from ..._result import Estimate
from ..._runtime import PATIENCE, one_blas_thread, shows_progress, working_dtype

# A chunk holds about this many samples and cells per device: tens of MB on a CPU, which gains
# nothing from more, and enough work to fill an accelerator.
CPU_CHUNK, ACCELERATOR_CHUNK = 2**18, 2**24

# The indices of some datasets, and the call that fits them as a batch, which may be longer.
Job = tuple[np.ndarray, Callable[[], Estimate]]


def most_at_once(length: int, layout: Layout, budget: int) -> int:
    dim = len(layout.shape)
    cells = np.prod(layout.shape) * (1 if dim == 1 else 16)
    return 2 ** int(np.log2(max(1, budget // (length * dim + cells))))


def cut(indices: np.ndarray, size: int) -> list[np.ndarray]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def reunited(parts: list[tuple[np.ndarray, Any]]) -> Any:
    """One batch in the datasets' order, from the indices and the results of each group."""
    groups, results = zip(*parts)
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *x: array_module(x).concatenate(x)[order], *results)


def filled(batch: Any, size: int) -> Any:
    """A batch of NumPy arrays, made `size` long with copies of its last member."""

    def fill(x: np.ndarray) -> np.ndarray:
        widths = [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)
        return x if len(x) == size else np.pad(x, widths, "edge")

    return jax.tree.map(fill, batch)


def _without_mesh() -> Any:
    """`set_mesh` is refused under a transform, so it is called only if there is a mesh to lift."""
    unset = jax.sharding.get_abstract_mesh().empty
    return contextlib.nullcontext() if unset else jax.set_mesh(None)


def in_order(function: Callable[[Any], Any], items: list[Any], threads: int) -> Iterator[Any]:
    """`map`, with a bounded number of calls under way. The first runs alone, and compiles."""
    alone = 1 if threads else len(items)
    yield from map(function, items[:alone])
    if len(items) <= alone:
        return
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        pending: collections.deque = collections.deque()
        for item in items[alone:]:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def as_the_caller(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For any thread. The precision may be local to the caller's, and their mesh is not ours."""
    x64 = bool(working_dtype() == np.float64)

    def call(item: Any) -> Any:
        # A guard counts `make_array_from_callback` as implicit, though it names its destination.
        with jax.enable_x64(x64), _without_mesh(), jax.transfer_guard("allow"):
            return function(item)

    return call


def progress_bar(total: int, progress: bool | None, **style: Any) -> Any:
    from tqdm.auto import tqdm

    hidden = progress is False or jax.process_index() > 0
    disable = True if hidden else False if progress else None
    return tqdm(total=total, delay=0 if progress else PATIENCE, disable=disable, **style)


def run(jobs: list[Job], threads: int, progress: bool | None) -> Estimate:
    """All the fits, as NumPy arrays. With no `threads`, the jobs run in the caller's."""

    @as_the_caller
    def do(job: Job) -> tuple[list[np.ndarray], Any]:
        leaves, structure = jax.tree.flatten(job[1]())
        return [np.asarray(leaf) for leaf in leaves], structure

    if progress is not False:
        # The bar moves only between jobs, and the first compiles.
        do = shows_progress("fitting")(do)
    outputs, structure, total = [], None, sum(len(indices) for indices, _ in jobs)
    with progress_bar(total, progress, unit="fit") as bar:
        for (indices, _), result in zip(jobs, in_order(do, jobs, threads)):
            leaves, structure = result
            outputs = outputs or [np.empty((total, *x.shape[1:]), x.dtype) for x in leaves]
            for output, leaf in zip(outputs, leaves):
                output[indices] = leaf[: len(indices)]
            bar.update(len(indices))
    assert structure is not None
    return structure.unflatten(outputs)
