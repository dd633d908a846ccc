"""The user's own likelihood."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.core import eval_jaxpr
from jaxtyping import Array

from .._jax import pytree, static
from ._grid import Box

# H is a matrix between all cells, which is formed at every step and factored at many.
MAX_CELLS = 1024


@pytree
class Likelihood:
    """Any log likelihood, as a JAX function of ln Q on the cells. It need not be concave.

    It is called as `function(log_density, *args)`, and returns one number. Gradients reach the
    `args` and whatever it closes over. One function with new `args` is not compiled again.
    The grid may have up to 1024 cells. N, and so t, is estimated from the function.
    """

    function: Callable[..., Array] = static()
    args: tuple[Any, ...] = ()


@pytree
class Traced:
    """A `Likelihood` on one grid, with all that it closes over as leaves."""

    jaxpr: Any = static()
    constants: list[Any]
    args: list[Any]

    def __call__(self, log_density: Array) -> Array:
        return eval_jaxpr(self.jaxpr, self.constants, log_density, *self.args)[0]


def traced(likelihood: Likelihood, cells: Box) -> Traced:
    if (size := math.prod(cells.grid_size)) > MAX_CELLS:
        raise ValueError(
            f"A `Likelihood` has a limit of {MAX_CELLS:,} cells, such as 32² or 10³; this grid has "
            f"{size:,}. Lower `grid_size`. Counts have no such limit."
        )
    like = jax.ShapeDtypeStruct(cells.grid_size, cells.bounds.dtype)
    closed = jax.make_jaxpr(likelihood.function)(like, *likelihood.args)
    if [(x.shape, x.dtype) for x in closed.out_avals] != [((), like.dtype)]:
        raise ValueError(
            f"A `Likelihood` must return one {like.dtype} number, the sum over all data; got "
            f"{', '.join(x.str_short() for x in closed.out_avals) or None}."
        )
    return Traced(closed.jaxpr, list(closed.consts), jax.tree.leaves(likelihood.args))
