"""Ways to run a step on all members: in one traced program, or chunk by chunk on any devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._jax import distribute, for_cpu, is_cpu, take, with_default_checks, zeros_from
from .._runtime import one_blas_thread
from .rounds import Step

_SPLIT, _WHOLE = PartitionSpec("datasets"), PartitionSpec()


def _in_chunks(x: Any, size: int) -> Any:
    xp = np if isinstance(x, np.ndarray) else jnp
    return xp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1)).reshape(
        -1, size, *x.shape[1:]
    )


class Traced:
    """A derivative keeps each round's start, and works the round out again."""

    def __init__(self, count: int, most: int):
        self.count, self.size = count, -(-count // -(-count // most))

    def deal(self, members: Any) -> Any:
        return jax.tree.map(lambda x: _in_chunks(x, self.size), members)

    def each(self, step: Step, shared: Any, *dealt: Any) -> tuple[Any, Any]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def one(total: Any, chunk: Any) -> tuple[Any, Any]:
            own, sums = step(shared, *chunk)
            return jax.tree.map(jnp.add, total, sums), own

        return lax.scan(one, zeros_from(lambda: step(shared, *take(dealt, 0))[1]), dealt)[::-1]

    def gather(self, dealt: Any) -> Any:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.count], dealt)

    def repeat(self, times: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
        one = jax.checkpoint(lambda *args: (step(*args), None))  # pyright: ignore
        return lax.scan(one, state, jnp.arange(times, dtype=jnp.int32))[0]


class Eager:
    """The chunks have one size, so no number of members compiles anew. `each` may use threads."""

    def __init__(self, count: int, size: int, each: Callable[..., Any] = map, tick: Any = None):
        self.count, self.size, self.map, self.tick = count, size, each, tick

    def deal(self, members: Any) -> list[Any]:
        chunks = jax.tree.map(lambda x: _in_chunks(x, self.size), jax.device_get(members))
        return [take(chunks, i) for i in range(-(-self.count // self.size))]

    def each(self, step: Step, shared: Any, *dealt: Any) -> tuple[list[Any], Any]:
        owns, total = [], None
        for own, sums in self.map(lambda chunk: step(shared, *chunk), list(zip(*dealt))):
            sums = jax.device_get(sums)
            total = sums if total is None else jax.tree.map(np.add, total, sums)
            owns.append(own)
            if self.tick:
                self.tick(1 / len(dealt[0]))
        return owns, total

    def gather(self, dealt: list[Any]) -> Any:
        return jax.tree.map(lambda *x: np.concatenate(x)[: self.count], *jax.device_get(dealt))

    def repeat(self, times: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
        return functools.reduce(step, np.arange(times, dtype=np.int32), state)


@functools.lru_cache
def _over(mesh: Mesh, step: Step) -> Step:
    """Each device takes its share of a chunk, and only the sums pass between them."""

    def shared_out(shared: Any, chunk: Any) -> Any:
        own, sums = step(shared, *chunk)
        return own, lax.psum(sums, "datasets")

    specs: Any = {"in_specs": (_WHOLE, _SPLIT), "out_specs": (_SPLIT, _WHOLE)}
    mapped = with_default_checks(
        jax.jit(jax.shard_map(shared_out, mesh=mesh, check_vma=False, **specs))
    )

    def run(shared: Any, *chunk: Any) -> tuple[Any, Any]:
        with for_cpu(is_cpu(mesh.devices[0])), one_blas_thread():
            return jax.block_until_ready(mapped(shared, chunk))

    return run


class OnMesh(Eager):
    """The chunks stay on the devices from round to round."""

    def __init__(self, count: int, size: int, devices: Sequence[Any], tick: Any = None):
        self.mesh = Mesh(np.array(devices), ("datasets",))
        super().__init__(count, -(-size // len(devices)) * len(devices), tick=tick)

    def deal(self, members: Any) -> list[Any]:
        return distribute(super().deal(members), self.mesh, _SPLIT)

    def each(self, step: Step, shared: Any, *dealt: Any) -> tuple[list[Any], Any]:
        shared = distribute(jax.tree.map(np.asarray, jax.device_get(shared)), self.mesh, _WHOLE)
        return super().each(_over(self.mesh, step), shared, *dealt)

    def gather(self, dealt: list[Any]) -> Any:
        if self.mesh.is_multi_process:
            everywhere = jax.jit(lambda x: x, out_shardings=NamedSharding(self.mesh, _WHOLE))
            dealt = [everywhere(chunk) for chunk in dealt]
        return super().gather(dealt)
