"""Two hints to XLA that change no result and make the CPU backend several times faster."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, compiled into one CPU kernel. It may hold no FFT or LAPACK call.

    Otherwise jax 0.10 interprets all but the smallest loops, up to ten times slower.
    """
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*args)


def in_turn_on_cpu(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which `vmap` turns into a loop on a CPU. Not differentiable.

    Vectorised, an adaptive search leaves the cache and makes every dataset wait for the slowest.
    That is the right trade on an accelerator only.
    """
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> Any:
        args = jax.tree.map(
            lambda b, x: x if b else lax.broadcast(x, (size,)), tuple(batched), args
        )
        result = lax.platform_dependent(
            *args,
            cpu=lambda *args: lax.map(lambda one: mapped(*one), args),
            default=jax.vmap(function),
        )
        return result, jax.tree.map(lambda _: True, result)

    return mapped(*lax.stop_gradient(args))
