"""How `vmap` runs an adaptive search: a few members at a time on a CPU, and else all at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .platform import by_platform
from .shares import by_shares, with_batch_rule

T = TypeVar("T")


def _in_groups(lanes: int, function: Callable[..., T], *args: Any) -> T:
    """`vmap(function)`, for up to `lanes` members at a time."""
    size = len(jax.tree.leaves(args)[0])
    groups = -(-size // lanes)
    if groups <= 1:
        return jax.vmap(function)(*args)
    lanes = -(-size // groups)

    def grouped(x: Array) -> Array:
        widths = [(0, groups * lanes - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, widths, "edge").reshape(groups, lanes, *x.shape[1:])

    results = lax.map(lambda group: jax.vmap(function)(*group), jax.tree.map(grouped, args))
    return jax.tree.map(lambda x: x.reshape(groups * lanes, *x.shape[2:])[:size], results)


def in_lanes_on_cpu(
    lanes: int, function: Callable[..., T], *args: Any, alone: Callable[..., T] | None = None
) -> T:
    """`function(*args)`, which `vmap` runs for `lanes` members at a time on a CPU. No derivative.

    Over a whole batch, an adaptive search leaves the cache and makes every dataset wait for the
    slowest. That is the right trade on an accelerator only. With `alone`, a lone member's
    search branches on the platform too, and a CPU runs it as `alone(function, *args)`.
    """
    # While it is traced, diffrax puts a few constants of its own on the device.
    function = jax.jit(jax.transfer_guard("allow")(function))

    def on_cpu(*args: Any) -> T:
        if lanes == 1:
            return lax.map(lambda one: mapped(*one), args)
        return _in_groups(lanes, function, *args)

    of_batch = partial(by_shares, partial(by_platform, on_cpu, jax.vmap(function)))
    of_one = function if alone is None else partial(by_platform, partial(alone, function), function)
    mapped = with_batch_rule(of_one, of_batch)
    return mapped(*lax.stop_gradient(args))
