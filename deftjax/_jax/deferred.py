"""Trace a function for the platform that it is lowered for, and for no other.

`lax.platform_dependent` traces every branch, and each transform then works through them all.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import get_abstract_mesh, use_abstract_mesh
from jaxtyping import Array

from .checks import with_default_checks
from .platform import by_platform, for_cpu

F = TypeVar("F", bound=Callable[..., Any])
# Of one function, whose traces are kept.
_SIGNATURES = 64


# No tuple, since JAX keeps a weak reference to a primitive's parameters if they can be called.
@dataclasses.dataclass(frozen=True)
class _Body:
    function: Callable[..., list[Array]]  # jitted, so that it is traced once for each platform
    # These two may have changed by the time that it is lowered.
    x64: bool
    mesh: Any

    @with_default_checks
    def __call__(self, cpu: bool, *args: Array) -> list[Array]:
        with for_cpu(cpu), jax.enable_x64(self.x64), use_abstract_mesh(self.mesh):
            return self.function(*args)


def _guess(body: _Body, *args: Array) -> list[Array]:
    """The shapes are the same everywhere, and this trace is the likeliest to be used again."""
    return body(jax.default_backend() == "cpu", *args)


def _abstract(*args: Any, body: _Body) -> Any:
    likes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in args]
    return jax.make_jaxpr(functools.partial(_guess, body))(*likes).out_avals


def _batch(args: Any, axes: Any, *, body: _Body) -> tuple[list[Array], list[int]]:
    mapped = dataclasses.replace(body, function=jax.jit(jax.vmap(body.function, tuple(axes))))
    outputs = _deferred.bind(*args, body=mapped)
    return outputs, [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, *, body: _Body) -> Any:
    """A derivative has to be transposed, so here both platforms are traced after all."""
    both = functools.partial(by_platform, *(functools.partial(body, cpu) for cpu in (True, False)))
    return jax.jvp(both, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _lowering(cpu: bool) -> Any:
    return mlir.lower_fun(lambda *args, body: body(cpu, *args), multiple_results=True)


_deferred = Primitive("deftjax_deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *args, body: _guess(body, *args))
_deferred.def_abstract_eval(_abstract)
batching.primitive_batchers[_deferred] = _batch
ad.primitive_jvps[_deferred] = _jvp
mlir.register_lowering(_deferred, _lowering(False))
mlir.register_lowering(_deferred, _lowering(True), "cpu")


def deferred(function: F) -> F:
    """`jax.jit`, inside which the platform is known. All arrays must come in as arguments."""
    jitted = jax.jit(function)

    @functools.lru_cache(maxsize=_SIGNATURES)
    def flattened(structure: Any, *_shapes: Any) -> tuple[Callable[..., list[Array]], list[Any]]:
        def flat(*leaves: Array) -> list[Array]:
            outputs, result = jax.tree.flatten(function(*structure.unflatten(leaves)))
            results[:] = [result]
            return outputs

        results: list[Any] = []
        return jax.jit(flat), results

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if for_cpu.value is not None:
            return jitted(*args)
        leaves, structure = jax.tree.flatten(args)
        flat, results = flattened(structure, *map(jax.numpy.shape, leaves))
        body = _Body(flat, jax.config.jax_enable_x64, get_abstract_mesh())  # pyright: ignore
        outputs = _deferred.bind(*map(jax.numpy.asarray, leaves), body=body)
        return results[0].unflatten(outputs)

    return call  # pyright: ignore[reportReturnType]
