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
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from ..._jax import by_platform, is_spread, product, with_default_checks

Square = Float[Array, "n n"]


def contract(x: Array, matrix: np.ndarray) -> Array:
    """Over the first axis of each."""
    return lax.dot_general(
        x, matrix.astype(x.dtype), (((0,), (0,)), ((), ())), lax.Precision.HIGHEST
    )


def _in_turn(native: Callable[..., Array], columns: bool = False) -> Callable[..., Array]:
    """`native`, with a rule for `vmap`. A batch of its second argument may be further `columns`."""
    native = jax.jit(with_default_checks(native))
    mapped = custom_vmap(native)

    @mapped.def_vmap
    @with_default_checks
    def rule(_: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        at_once = jax.vmap(native, [0 if one else None for one in batched])

        def one_by_one(*args: Array) -> Array:
            members = {i: x for i, x in enumerate(args) if batched[i]}
            return lax.map(lambda own: mapped(*map(own.get, range(len(args)), args)), members)

        if is_spread(args):
            return at_once(*args), True
        if columns and not batched[0]:
            many = jnp.moveaxis(args[1], 0, -1)
            solved = mapped(args[0], many.reshape(len(many), -1))
            return jnp.moveaxis(solved.reshape(many.shape), -1, 0), True
        return by_platform(one_by_one, at_once, *args), True

    return mapped


@_in_turn
def _lower_factor(a: Square) -> Square:
    return lax.linalg.cholesky(a, symmetrize_input=False)


@_in_turn
def _upper_factor(rows: Float[Array, "rows n"], upper: Square) -> Square:
    return jnp.linalg.qr(jnp.concatenate([rows, upper]), mode="r")


@functools.partial(_in_turn, columns=True)
def _substitute_down(lower: Square, b: Float[Array, "n k"]) -> Array:
    return lax.linalg.triangular_solve(lower, b, left_side=True, lower=True)


@functools.partial(_in_turn, columns=True)
def _substitute_up(lower: Square, b: Float[Array, "n k"]) -> Array:
    return lax.linalg.triangular_solve(lower, b, left_side=True, lower=True, transpose_a=True)


@functools.partial(jax.jit, static_argnames="transposed", inline=True)
def solve_lower(lower: Square, b: Float[Array, " n *k"], transposed: bool = False) -> Array:
    """L⁻¹ b, or L⁻ᵀ b. A tangent of L must be triangular too."""

    def apply(x: Array) -> Array:
        return product(lower.T if transposed else lower, x)

    solves = (lambda _, x: _substitute_down(lower, x)), (lambda _, x: _substitute_up(lower, x))
    solve, reverse = solves[::-1] if transposed else solves
    return lax.custom_linear_solve(apply, b.reshape(len(b), -1), solve, reverse).reshape(b.shape)


@jax.custom_jvp
def cholesky(a: Square) -> Square:
    """The lower factor."""
    return _lower_factor(a)


# L⁻¹ dA L⁻ᵀ is the sum of L⁻¹ dL, which is lower triangular, and its transpose.
@cholesky.defjvp
@with_default_checks
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    both = solve_lower(lower, solve_lower(lower, tangents[0]).T).T
    below = jnp.subtract(*(lax.broadcasted_iota(both.dtype, both.shape, a) for a in (0, 1)))
    return lower, product(lower, both * ((jnp.sign(below) + 1) / 2))


def steady_cholesky(gram: Square, diagonal: Any = 1) -> Square:
    """Of `gram` plus a diagonal. Rounding could make it indefinite, and is allowed for."""
    jitter = 40 * jnp.finfo(gram.dtype).eps * jnp.abs(jnp.diagonal(gram))
    return cholesky(gram + jnp.diag(diagonal + jitter))


def solve_factored(lower: Square, b: Float[Array, " n *k"]) -> Array:
    """(L Lᵀ)⁻¹ b."""
    return solve_lower(lower, solve_lower(lower, b), transposed=True)


def qr(rows: Float[Array, "rows n"], upper: Square) -> Square:
    """The upper factor of both, stacked, with a positive diagonal and no derivative."""
    upper = _upper_factor(rows, upper)
    return upper * jnp.sign(upper.ravel()[:: len(upper) + 1])[:, None]
