"""Small helpers for pytrees and control flow."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool

T = TypeVar("T")


def static(**kwargs: Any) -> Any:
    """Mark a field of a `pytree` class as part of its structure."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make an immutable dataclass that JAX flattens in C++, which keeps eager calls cheap."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def zeros_from(function: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like `function(*args)`: the first carry of a loop that runs at least once."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))


def if_needed(needed: Bool[Array, ""], general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """Run `general`, or the cheaper `shortcut` that gives the same result when not `needed`.

    A plain `cond` runs both branches under `vmap`. This one decides once for the whole batch.
    """
    return lax.cond(eqxi.unvmap_any(needed), general, shortcut)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree_util.tree_leaves(tree))


def in_float32(x: Array) -> bool:
    return x.dtype == jnp.float32
