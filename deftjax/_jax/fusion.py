"""Hints to XLA that change no result, and make a CPU compile and run much faster."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .platform import expects_cpu
from .shares import is_spread

T = TypeVar("T")

# Up to this length XLA leaves a sum to a plain loop, in which float32 loses nothing.
SHORT = 512
# jax 0.12.2 interprets a loop over any array of 128 KB, 30 times slower. A block has half that.
_BLOCK = 2**13
# Whether the code now traced is in a kernel already.
_inside: Any = jax.make_user_context(False)


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, compiled into one CPU kernel.

    Otherwise jax 0.10 interprets all but the smallest loops, up to ten times slower. `function`
    may hold no FFT, no LAPACK call and no sum over more than `SHORT` numbers, and any array that
    it closes over must have passed a barrier.
    """
    # Over a mesh, XLA may put communication in the kernel, which then fails to link.
    if is_spread(args) or _inside.value or not expects_cpu() or jax.__version_info__ >= (0, 12):
        return function(*args)

    def unmarked(*args: Any) -> T:
        # The mark would pass to every call within, and keep those from being inlined.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"), _inside(True):
            return function(*args)

    # XLA folds constant arguments into the call, and jax 0.10 then aborts on their unused
    # parameters. Barriers hide the constants, on both sides because reverse mode swaps them.
    args = lax.optimization_barrier(args)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        result = jax.jit(unmarked)(*args)
    return jax.tree.map(lax.optimization_barrier, result)


def fused_scan(step: Callable[..., Any], carry: Any, cells: Any, *, reverse: bool) -> Any:
    """`lax.scan` over vectors as `one_kernel`, a block at a time if they are long."""

    def sweep(carry: Any, cells: Any) -> Any:
        return one_kernel(lambda *args: lax.scan(step, *args, reverse=reverse), carry, cells)

    def in_blocks(carry: Any, cells: Any) -> Any:
        blocks = jax.tree.map(lambda x: x.reshape(-1, _BLOCK), cells)
        carry, outputs = lax.scan(sweep, carry, blocks, reverse=reverse)
        return carry, jax.tree.map(jnp.ravel, outputs)

    size = len(jax.tree.leaves(cells)[0])
    if size < 2 * _BLOCK:
        return sweep(carry, cells)
    cut = (size - 1) // _BLOCK * _BLOCK
    head, tail = jax.tree.map(lambda x: x[:cut], cells), jax.tree.map(lambda x: x[cut:], cells)
    if reverse:
        carry, tail = sweep(carry, tail)
        carry, head = in_blocks(carry, head)
    else:
        carry, head = in_blocks(carry, head)
        carry, tail = sweep(carry, tail)
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), head, tail)
