"""The lines of point masses in 2D. Each is a field in modes, fitted to the rows along it."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import (
    Axis,
    Grid,
    Histogram,
    PointMasses,
    borrowed,
    no_sample_cdf,
)
from .._intake import Model
from .._jax import take, zeros_unless
from .._status import Status
from .fit import Result, fit_histogram

T = TypeVar("T")


def to_fit(counts: Float[Array, "slots+1 cells"]) -> Float[Array, "slots cells"]:
    """A line with few rows borrows from its whole column."""
    return counts[:-1] + borrowed(jnp.sum(counts[:-1], 1, keepdims=True), jnp.sum(counts, axis=0))


def for_each_line(
    function: Callable[[Histogram, Result, Any, Model, Any], T],
    atoms: PointMasses,
    binning: str,
    extras: Any = (None, None),
) -> list[T]:
    """For each axis, `function` of the fit of each line, in units of cells. Zeros if it is unused.

    Its last argument is the line's own entry of the axis's `extras`.
    """
    assert atoms.counts is not None
    table, zero = atoms.table, jnp.zeros_like(atoms.rest)

    def of_line(periodic: bool, counts: Array, extra: Any) -> T:
        axis = Axis(zero, zero + counts.size, zero, zero, zero > 0, counts.size, periodic, "none")
        grid = Grid((axis,), jnp.zeros((2, 1), zero.dtype))
        model = Model(None, "spectral", "chosen", binning, modal=True)
        histogram = Histogram(grid, counts, jnp.int32(Status.OK), jnp.int32(0))
        return function(
            histogram,
            *fit_histogram(histogram, no_sample_cdf(1), None, model, jnp.zeros(())),
            model,
            extra,
        )

    def of_lines(periodic: bool, lines: tuple) -> T:
        return lax.map(lambda x: zeros_unless(x[0], partial(of_line, periodic), *x[1:]), lines)

    used = table[:-1, -1] > 0, table[-1, :-1] > 0
    first, second = zip(used, map(to_fit, atoms.counts), extras)
    periodic, slots = atoms.grid.periodic[::-1], len(table) - 1
    if periodic[0] != periodic[1] or first[1].shape != second[1].shape:
        return [of_lines(*one) for one in zip(periodic, (first, second))]
    both = of_lines(periodic[0], jax.tree.map(lambda *x: jnp.concatenate(x), first, second))
    return [take(both, slice(slots)), take(both, slice(slots, None))]
