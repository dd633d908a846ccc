"""What `vmap` makes of the steps that it would do badly: searches, and FFTs of a sharded batch.

XLA cannot split a loop over datasets, an FFT or a `top_k` between devices, and would gather the
whole batch on each. Here every device is told to work on its own share.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .checks import with_default_checks
from .deferred import deferred
from .fusion import one_kernel
from .platform import by_platform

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


def _by_shares(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with the leading axis of all arrays dealt out over their mesh, if any."""
    sharding = _spread(args)
    if sharding is None:
        return function(*args)
    mesh, size = sharding.mesh, len(jax.tree.leaves(args)[0])
    # The type does not tell how the batch is split, so use every axis of the mesh that divides it.
    names: list[Any] = []
    for name, devices in mesh.shape.items():
        if size % devices == 0:
            names, size = [*names, name], size // devices
    split = PartitionSpec(tuple(names))
    return jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        *args
    )


def _in_groups(lanes: int, function: Callable[..., T], *args: Any) -> T:
    """`vmap(function)`, for up to `lanes` members at a time."""
    size = len(jax.tree.leaves(args)[0])
    groups = -(-size // lanes)
    if groups <= 1:
        return jax.vmap(function)(*args)
    lanes = -(-size // groups)

    def grouped(x: Array) -> Array:
        widths = [(0, groups * lanes - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, widths, "edge").reshape(groups, lanes, *x.shape[1:])

    results = lax.map(lambda group: jax.vmap(function)(*group), jax.tree.map(grouped, args))
    return jax.tree.map(lambda x: x.reshape(groups * lanes, *x.shape[2:])[:size], results)


def in_lanes_on_cpu(lanes: int, function: Callable[..., T], *args: Any, fuse: bool = False) -> T:
    """`function(*args)`, which `vmap` runs for `lanes` members at a time on a CPU. No derivative.

    Over a whole batch, an adaptive search leaves the cache and makes every dataset wait for the
    slowest. That is the right trade on an accelerator only. With `fuse`, a call for one member is
    `one_kernel`.
    """
    # While it is traced, diffrax puts a few constants of its own on the device.
    function = jax.jit(jax.transfer_guard("allow")(function))
    mapped = custom_vmap(deferred(partial(one_kernel, function) if fuse else function))

    def on_cpu(*args: Any) -> T:
        if lanes == 1:
            return lax.map(lambda one: mapped(*one), args)
        return _in_groups(lanes, function, *args)

    @deferred
    def over_batch(*args: Any) -> T:
        return by_platform(on_cpu, jax.vmap(function), *args)

    @mapped.def_vmap
    @with_default_checks
    def rule(size: int, batched: Any, *args: Any) -> Any:
        args = jax.tree.map(
            lambda b, x: x if b else lax.broadcast(x, (size,)), tuple(batched), args
        )
        result = over_batch(*args) if _spread(args) is None else _locally(over_batch, 1, *args)
        return result, jax.tree.map(lambda _: True, result)

    return mapped(*lax.stop_gradient(args))


def unsplittable(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, which XLA cannot split over a sharded batch. Linear, if x has a derivative."""
    return function(x) if _spread(x) is None else _locally(function, 0, x)


def _locally(function: Callable[..., T], depth: int, *args: Any) -> T:
    """`function(*args)` by shares. `function` takes the `depth` leading batch axes too."""
    leaves, structure = jax.tree.flatten(args)
    results = []

    def flat(*leaves: Array) -> list[Array]:
        outputs, result = jax.tree.flatten(function(*structure.unflatten(leaves)))
        results.append(result)
        return outputs

    outputs = _local.bind(*leaves, function=flat, depth=depth)
    return results[0].unflatten(outputs)


# A primitive for two reasons: `custom_vmap` has no transpose, and `shard_map` refuses an axis that
# `vmap` is still mapping over, so it must wait until the program is lowered.
_local = Primitive("deftjax_local")
_local.multiple_results = True


@with_default_checks
def _apply(*args: Array, function: Any, depth: int) -> list[Array]:
    return _by_shares(function, *args) if depth else function(*args)


@with_default_checks
def _abstract(*args: Any, function: Any, depth: int) -> Any:
    likes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in args]
    return jax.make_jaxpr(function)(*likes).out_avals


def _transpose(cotangents: list[Array], x: Any, *, function: Any, depth: int) -> list[Array]:
    def transposed(y: Array) -> list[Array]:
        like = jax.ShapeDtypeStruct(y.shape[:depth] + x.aval.shape[depth:], x.aval.dtype)
        return list(jax.linear_transpose(function, like)([y]))

    return _local.bind(*map(ad.instantiate_zeros, cotangents), function=transposed, depth=depth)


def _batch(args: Any, axes: Any, *, function: Any, depth: int) -> tuple[list[Array], list[int]]:
    pairs = list(zip(args, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    args = [lax.broadcast(x, (size,)) if a is None else jnp.moveaxis(x, a, 0) for x, a in pairs]
    outputs = _local.bind(*args, function=jax.vmap(function), depth=depth + 1)
    return outputs, [0] * len(outputs)


_local.def_impl(_apply)
_local.def_abstract_eval(_abstract)
ad.deflinear2(_local, _transpose)
batching.primitive_batchers[_local] = _batch
mlir.register_lowering(_local, mlir.lower_fun(_apply, multiple_results=True))
