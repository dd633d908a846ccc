"""Checks of single arguments, whose errors name the argument and what it may be."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax import is_traced
from .._runtime import to_host
from ..core._grid import MAX_DIMENSIONS as MAX_DIMENSIONS


def is_listed(value: Any) -> bool:
    """Whether it has items, unlike a number or an array of no axes."""
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def per_axis(name: str, value: Any, dim: int) -> tuple[Any, ...]:
    if isinstance(value, str) or not is_listed(value):
        return (value,) * dim
    if len(value) != dim:
        raise ValueError(f"`{name}` has {len(value)} entries. Give one, or one per axis ({dim}).")
    return tuple(value)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, float) and value % 1 == 0:
        return whole_number(name, int(value), least)
    try:
        number = operator.index(value)  # pyright: ignore[reportArgumentType]
    except TypeError:
        raise ValueError(
            f"`{name}` must be an integer, and static under jit; got {value!r}."
        ) from None
    if number < least or isinstance(value, bool):
        raise ValueError(f"`{name}` must be an integer of at least {least}; got {value}.")
    return number


def one_of(name: str, value: Any, *allowed: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def check_level(name: str, level: Any) -> Any:
    if is_traced(level):
        return jnp.asarray(level)
    if not np.all(np.abs(to_host(level) - 0.5) < 0.5):
        raise ValueError(f"`{name}` must lie between 0 and 1, as 0.9 does; got {level}.")
    return to_host(level)
