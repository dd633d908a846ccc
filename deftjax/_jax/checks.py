"""JAX's strict checks.

The kernels broadcast, mix integers with floats, and mark what is absent with NaN or infinity. A
caller may forbid all that in their own code, so every way in sets those checks aside.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")


def _are_default() -> bool:
    config: Any = jax.config
    promotions = config.jax_numpy_rank_promotion, config.jax_numpy_dtype_promotion
    return promotions == ("allow", "standard") and not (
        config.jax_debug_nans or config.jax_debug_infs
    )


def with_default_checks(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` under JAX's default checks.

    Derivative and batching rules need this too, since JAX calls them after the fit has returned.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        # Setting them takes a twentieth of a small fit.
        if _are_default():
            return function(*args, **kwargs)
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            return function(*args, **kwargs)

    return call
