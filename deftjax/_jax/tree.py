"""Small helpers for pytrees and control flow."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

T = TypeVar("T")
Scalar = Float[Array, ""]


def static(**kwargs: Any) -> Any:
    """Mark a field of a `pytree` class as part of its structure."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def transient(*, default: None) -> Any:
    """Mark a field of a `pytree` class as a cache, which no transform and no file keeps."""
    return dataclasses.field(default=default, repr=False, metadata={"transient": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, transient))
def pytree(cls: type[T]) -> type[T]:
    """Make an immutable dataclass that JAX flattens in C++, which keeps eager calls cheap."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(made)
    data = [field.name for field in fields if not field.metadata]
    meta, dropped = ([f.name for f in fields if k in f.metadata] for k in ("static", "transient"))
    return jax.tree_util.register_dataclass(made, data, meta, dropped)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@functools.partial(jax.jit, static_argnames="axis")
def pick(tree: T, index: Any, axis: int = 0) -> T:
    """`take` along an axis, for indices that are not negative. It spares the test for that."""
    index = (*(slice(None),) * axis, index) if axis >= 0 else (..., index)
    options: Any = {"mode": "clip", "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: leaf.at[index].get(**options), tree)


@jax.jit
def put(like: Array, index: Any, values: Array, others: Any = 0) -> Array:
    """The inverse of `pick` along the last axis, for distinct indices. It is shaped `like` that."""
    options: Any = {"mode": "clip", "wrap_negative_indices": False}
    return jnp.full_like(like, others).at[..., index].set(values, **options)


def stacked(trees: list[T]) -> T:
    stack = jnp.stack if is_traced(trees) else np.stack
    return jax.tree.map(lambda *leaves: stack(leaves), *trees)


def are_alike(*trees: Any) -> bool:
    """Whether they can be `stacked`."""
    kinds = {
        (structure, *map(jnp.shape, leaves)) for leaves, structure in map(jax.tree.flatten, trees)
    }
    return len(kinds) == 1


def each_of(function: Callable[..., T], calls: list[tuple]) -> list[T]:
    """`function(*args)` for each. Calls with like arguments share a loop, and so its code."""
    if len(calls) == 1 or not are_alike(*calls):
        return [function(*args) for args in calls]
    found = lax.map(lambda args: function(*args), stacked(calls))
    return [take(found, i) for i in range(len(calls))]


def zeros_from(function: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like `function(*args)`: the first carry of a loop that runs at least once."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))


def if_needed(needed: Bool[Array, ""], general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """Run `general`, or the cheaper `shortcut` that gives the same result when not `needed`.

    A plain `cond` runs both branches under `vmap`. This one decides once for the whole batch.
    """
    return lax.cond(eqxi.unvmap_any(needed), general, shortcut)


def zeros_unless(needed: Bool[Array, ""], function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which gives all zeros when it is not `needed`. It is traced once."""
    traced = jax.jit(function)
    return if_needed(needed, lambda: traced(*args), lambda: zeros_from(traced, *args))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree_util.tree_leaves(tree))


def in_float32(x: Array) -> bool:
    return x.dtype == jnp.float32


def map_batch(function: Any, depth: int) -> Any:
    """`function`, mapped over `depth` leading axes of all its arguments."""
    return functools.reduce(lambda f, _: jax.vmap(f), range(depth), function)


def holds_values(tree: Any) -> bool:
    """Whether every leaf is an array that can be read: none is traced, abstract or None."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: leaf is None)
    return not is_traced(leaves) and all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype != jax.float0
        for leaf in leaves
    )
