"""A batch that is sharded over devices, each of which is told to work on its own share.

XLA cannot split a loop over datasets, an FFT or a `top_k`, and would gather the whole batch on
every device.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from .checks import with_default_checks

T = TypeVar("T")


def _spread(tree: Any) -> Any:
    """The sharding of an array in `tree` that lives on a mesh of several devices, or None."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree))
    return next((s for s in shardings if s.mesh.size > 1 and not s.mesh.manual_axes), None)


def is_spread(tree: Any) -> bool:
    return _spread(tree) is not None


def distribute(tree: T, mesh: Mesh, spec: PartitionSpec) -> T:
    """NumPy arrays that every host has, as arrays on the mesh."""
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index]), tree
    )


def with_batch_rule(function: Callable[..., T], of_batch: Callable[..., T]) -> Callable[..., T]:
    """`function`, which `vmap` replaces by `of_batch`. That has a leading axis on every array."""
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @with_default_checks
    def rule(size: int, batched: Any, *args: Any) -> Any:
        each = jax.tree.map(
            lambda b, x: x if b else lax.broadcast(x, (size,)), tuple(batched), args
        )
        result = of_batch(*each)
        return result, jax.tree.map(lambda _: True, result)

    return mapped


def by_shares(of_batch: Callable[..., T], *args: Any) -> T:
    """`of_batch(*args)`, with the leading axis of all arrays dealt out over their mesh, if any."""
    if not is_spread(args):
        return of_batch(*args)

    def dealt(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        traced, results = jax.make_jaxpr(of_batch, return_shape=True)(*args)

        def flat(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(of_batch(*structure.unflatten(leaves)))

        outputs = _dealt.bind(*leaves, function=flat, results=tuple(traced.out_avals))
        return jax.tree.structure(results).unflatten(outputs)

    # Under a further `vmap`, it is that one's axis that is dealt out.
    return with_batch_rule(dealt, functools.partial(by_shares, jax.vmap(of_batch)))(*args)


@with_default_checks
def _deal(*args: Array, function: Any, results: Any) -> list[Array]:
    mesh, size = _spread(args).mesh, len(args[0])
    # The type does not tell how the batch is split, so use every axis of the mesh that divides it.
    names: list[Any] = []
    for name, devices in mesh.shape.items():
        if size % devices == 0:
            names, size = [*names, name], size // devices
    split = PartitionSpec(tuple(names))
    dealt = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return dealt(*args)


# `shard_map` refuses an explicit axis that `vmap` is mapping over, so it waits for the lowering.
# No transform ever meets this primitive.
_dealt = Primitive("deftjax_dealt")
_dealt.multiple_results = True
_dealt.def_impl(_deal)
_dealt.def_abstract_eval(lambda *_, function, results: results)
mlir.register_lowering(_dealt, mlir.lower_fun(_deal, multiple_results=True))


def locally(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, which `vmap` runs by shares. It has no derivative."""
    if not is_spread(x):
        return function(x)
    return with_batch_rule(function, functools.partial(by_shares, jax.vmap(function)))(x)


def highest(score: Array, count: int) -> Int[Array, "*rows count"]:
    """The places of the highest scores along the last axis, from the highest down."""
    return locally(lambda x: lax.top_k(x, count)[1], lax.stop_gradient(score))
