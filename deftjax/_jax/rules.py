"""JAX's strict checks.

The kernels broadcast, mix integers with floats, and mark what is absent with NaN or infinity. A
caller may forbid all that in their own code, so every way in sets those checks aside.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")


def own_rules(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` under JAX's default checks.

    Derivative and batching rules need this too, since JAX calls them after the fit has returned.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            return function(*args, **kwargs)

    return call
