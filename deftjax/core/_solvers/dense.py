"""Cholesky, QR and triangular solves whose batches run in turn on a CPU.

jaxlib deals a batch out to XLA's threads, and blocks one of them until it is done. As many such
calls at once as there are cores never finish. A batch that is sharded is left to jaxlib.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from ..._jax import is_spread, product, with_default_checks

Square = Float[Array, "n n"]


def contract(x: Array, matrix: np.ndarray) -> Array:
    """Over the first axis of each."""
    return lax.dot_general(
        x, matrix.astype(x.dtype), (((0,), (0,)), ((), ())), lax.Precision.HIGHEST
    )


def _primitive(name: str, native: Callable[..., Any], shapes: Callable[..., Any]) -> Primitive:
    """`native`, on matrices with any leading axes. It gets no derivative here."""
    primitive, native = Primitive(f"deftjax_{name}"), with_default_checks(native)
    primitive.multiple_results = True

    @with_default_checks
    def in_turn(*args: Array, **options: Any) -> Any:
        if args[0].ndim == 2:
            return native(*args, **options)
        return lax.map(lambda one: in_turn(*one, **options), args)

    def batch(args: Any, axes: Any, **options: Any) -> tuple[Any, list[int]]:
        if is_spread(args):
            results = jax.vmap(functools.partial(native, **options), tuple(axes))(*args)
            return results, [0] * len(results)
        if axes[0] is None and name == "solve":
            # Many right-hand sides for one matrix are further columns.
            many = jnp.moveaxis(args[1], axes[1], -1)
            (solved,) = primitive.bind(args[0], many.reshape(*many.shape[:-2], -1), **options)
            return [solved.reshape(many.shape)], [many.ndim - 1]
        size = next(x.shape[a] for x, a in zip(args, axes) if a is not None)
        pairs = zip(args, axes)
        args = [lax.broadcast(x, (size,)) if a is None else jnp.moveaxis(x, a, 0) for x, a in pairs]
        results = primitive.bind(*args, **options)
        return results, [0] * len(results)

    primitive.def_impl(native)
    primitive.def_abstract_eval(lambda *args, **_: shapes(*args))
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(native, multiple_results=True))
    mlir.register_lowering(primitive, mlir.lower_fun(in_turn, multiple_results=True), "cpu")
    return primitive


_factor = _primitive(
    "cholesky", lambda a: [lax.linalg.cholesky(a, symmetrize_input=False)], lambda a: [a]
)
_rotate = _primitive(
    "qr", lambda a, b: [jnp.linalg.qr(jnp.concatenate([a, b], -2), mode="r")], lambda a, b: [b]
)
_solve = _primitive(
    "solve",
    lambda a, b, transposed: [
        lax.linalg.triangular_solve(a, b, left_side=True, lower=True, transpose_a=transposed)
    ],
    lambda a, b: [b],
)


# dx = L⁻¹ (db − dL x)
@with_default_checks
def _solve_jvp(primals: Any, tangents: Any, *, transposed: bool) -> tuple[list[Array], list[Array]]:
    (lower, _), (moved, push) = primals, tangents
    (x,) = _solve.bind(*primals, transposed=transposed)
    push = None if isinstance(push, ad.Zero) else push
    if not isinstance(moved, ad.Zero):
        moved = jnp.tril(moved)
        pull = product(jnp.swapaxes(moved, -1, -2) if transposed else moved, x)
        push = -pull if push is None else push - pull
    return [x], _solve.bind(lower, push, transposed=transposed)


def _solve_transpose(cotangents: Any, lower: Array, _: Any, *, transposed: bool) -> list[Any]:
    push = ad.instantiate_zeros(cotangents[0])
    return [None, *_solve.bind(lower, push, transposed=not transposed)]


ad.primitive_jvps[_solve] = _solve_jvp
ad.primitive_transposes[_solve] = _solve_transpose


def solve_lower(lower: Square, b: Float[Array, " n *k"], transposed: bool = False) -> Array:
    """L⁻¹ b, or L⁻ᵀ b."""
    return _solve.bind(lower, b.reshape(len(b), -1), transposed=transposed)[0].reshape(b.shape)


@jax.custom_jvp
def cholesky(a: Square) -> Square:
    """The lower factor."""
    return _factor.bind(a)[0]


# L⁻¹ dA L⁻ᵀ is the sum of L⁻¹ dL, which is lower triangular, and its transpose.
@cholesky.defjvp
@with_default_checks
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    both = solve_lower(lower, solve_lower(lower, tangents[0]).T).T
    return lower, product(lower, (jnp.tril(both) + jnp.tril(both, -1)) / 2)


def steady_cholesky(gram: Square, diagonal: Any = 1) -> Square:
    """Of `gram` plus a diagonal. Rounding could make it indefinite, and is allowed for."""
    jitter = 40 * jnp.finfo(gram.dtype).eps * jnp.abs(jnp.diagonal(gram))
    return cholesky(gram + jnp.diag(diagonal + jitter))


def solve_factored(lower: Square, b: Float[Array, " n *k"]) -> Array:
    """(L Lᵀ)⁻¹ b."""
    return solve_lower(lower, solve_lower(lower, b), transposed=True)


def qr(rows: Float[Array, "rows n"], upper: Square) -> Square:
    """The upper factor of both, stacked, with a positive diagonal and no derivative."""
    (upper,) = _rotate.bind(rows, upper)
    return upper * jnp.sign(upper.ravel()[:: len(upper) + 1])[:, None]
