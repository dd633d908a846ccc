"""Code that differs between a CPU and an accelerator."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from .tree import is_traced

T = TypeVar("T")

# Whether the code now traced will run on a CPU, or None if only its lowering can tell. An eager
# call knows, and is spared tracing the other branch. JAX's caches are keyed by this.
for_cpu: Any = jax.make_user_context(None)


def is_cpu(device: Any) -> bool:
    """For a device or a platform's name. Under `for_cpu(False)`, a CPU plays an accelerator."""
    return getattr(device, "platform", device) == "cpu" and for_cpu.value is not False


def is_resident(tree: Any) -> bool:
    """Whether any array is traced, or lies on one accelerator. The host leaves both unread."""

    def on_accelerator(x: Any) -> bool:
        return isinstance(x, jax.Array) and x.sharding.num_devices == 1 and not is_cpu(x.device)

    return is_traced(tree) or any(map(on_accelerator, jax.tree.leaves(tree)))


def by_platform(cpu: Callable[..., T], accelerator: Callable[..., T], *args: Any) -> T:
    """`cpu(*args)` or `accelerator(*args)`, by the platform that the code is lowered for."""
    if for_cpu.value is not None:
        return (cpu if for_cpu.value else accelerator)(*args)

    def knowing(is_cpu: bool, function: Callable[..., T]) -> Callable[..., T]:
        def branch(*args: Any) -> T:
            with for_cpu(is_cpu):
                return function(*args)

        return branch

    return lax.platform_dependent(
        *args, cpu=knowing(True, cpu), default=knowing(False, accelerator)
    )


def expects_cpu() -> bool:
    """Whether the code now traced is for a CPU. Outside `by_platform`, this machine's is assumed.

    It serves a choice that is right everywhere, and is not worth tracing both ways.
    """
    return jax.default_backend() == "cpu" if for_cpu.value is None else for_cpu.value
