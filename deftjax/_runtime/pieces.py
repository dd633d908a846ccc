"""Eager calls in pieces of a few fixed sizes, so that a new length needs no new program."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._jax import is_resident, stacked, take
from .boundary import to_host, working_dtype
from .dispatch import is_staging
from .effort import SMALL
from .threads import cores

# Points are asked about in short blocks, or from `_MANY` on in long ones, which are worth the full
# effort of compiling.
_SHORT, _LONG, _MANY = 2**10, 2**19, 2**18
# Likewise for the members of a batch, by their numbers in all.
_NUMBERS, _CROWD = 2**14, 2**21
# So few members are through sooner than a program for their batch is built.
_FEW = 32


def are_loose(tree: Any) -> bool:
    """Whether the host may take these: they are on a CPU, where no one has placed them."""
    placed = any(
        getattr(x, "committed", False) for x in jax.tree.leaves(tree) if not is_resident(x)
    )
    return not (is_staging() or is_resident(tree) or placed)


def _in_pieces(
    function: Callable[[Any], Any], rows: Any, count: int, size: int, axis: int, threads: int = 1
) -> Any:
    """`function` of each piece of the `rows`, joined on the host along this axis of its results."""
    x64 = bool(working_dtype() == np.float64)

    def of_piece(start: int) -> Any:
        places = slice(start, start + size)
        if start + size > count:
            places = np.minimum(np.arange(start, start + size), count - 1)
        return jax.tree.map(to_host, function(jax.tree.map(lambda x: x[places], rows)))

    def in_thread(start: int) -> Any:
        with jax.enable_x64(x64):
            return of_piece(start)

    pieces, others = [of_piece(0)], range(size, count, size)
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            pieces += pool.map(in_thread, others)
    else:
        pieces += map(of_piece, others)
    kept = (slice(None),) * axis + (slice(count),)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis)[kept], *pieces)


def by_points(
    query: Callable[[Any], Any], x: Any, event: int, lead: tuple[int, ...], held: Any
) -> Any:
    """`query(x)`, whose answer has the axes `lead` and then one number for each point.

    A point has `event` axes. The query reads the arrays that are `held`.
    """
    shape = x.shape[: x.ndim - event]
    if not shape or not x.size or not are_loose((x, held)):
        return query(x)
    count, others, answers = math.prod(shape), math.prod(lead), []
    size = _SHORT if count < _MANY else _LONG
    if others > 1:
        # Every member or draw pays for the padding.
        size = min(1 << (count - 1).bit_length(), _SHORT)

    def ask(points: Any) -> Any:
        answers.append(type(answer := query(points)))
        return answer

    rows = to_host(x).reshape(count, *x.shape[len(shape) :])
    whole = _in_pieces(ask, rows, count, size, len(lead)).reshape(lead + shape)
    return whole if answers[0] is np.ndarray else jax.device_put(whole)


def take_turns(batch: tuple[int, ...], tree: Any) -> bool:
    """Whether the members of this batch are few enough to use the programs of a single estimate."""
    return 0 < math.prod(batch) <= _FEW and are_loose(tree)


def by_members(function: Callable[..., Any], batch: tuple[int, ...], *args: Any) -> Any:
    """`function(*args)`, of which every array and every result has the batch's axes first.

    It must take a member too, with one axis fewer.
    """
    if not batch or 0 in batch or not are_loose(args):
        return function(*args)
    count, rows = batch[0], jax.tree.map(to_host, args)
    numbers = sum(x.size for x in jax.tree.leaves(args))
    size = (_NUMBERS if numbers < _CROWD else 2 * SMALL) * count // numbers
    if math.prod(batch) <= _FEW or size < 2:
        answers = [function(*take(rows, i)) for i in range(count)]
        return jax.device_put(stacked(jax.tree.map(to_host, answers)))
    return jax.device_put(_in_pieces(lambda piece: function(*piece), rows, count, size, 0, cores()))
