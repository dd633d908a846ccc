"""H between the lowest modes: its Cholesky factor, its log determinant, and the derivative of that.

Where data are concentrated, float32 rounds m's share of the block by more than the prior gives to
the modes that live in the empty cells. The fullest cells then enter as rows of the basis instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax import (
    Scalar,
    highest,
    if_needed,
    in_float32,
    product,
    steady_log,
    with_default_checks,
)
from .base import Field
from .dense import cholesky, qr, solve_lower
from .modes import Modes

Block = Float[Array, "block block"]

# How far jitter may shift ln det H before the fullest cells are spared it: more where that
# determinant is approximate anyway.
_EXACT_BIAS, _BIAS = 0.2, 1.0
# How many cells that is. Twice the block in 2D, beyond which they would cost more than it does.
_FULLEST = 512


def jitter(m: Float[Array, "*grid"]) -> Scalar:
    """Where much of the box is empty, rounding can make the block indefinite by about this much."""
    return jnp.finfo(m.dtype).eps * jnp.max(m)


def _identity(modes: Modes, like: Array) -> Block:
    return jnp.eye(modes.block_size, dtype=like.dtype)


def _diagonal(modes: Modes, matrix: Block) -> Float[Array, " block"]:
    return matrix.ravel()[:: modes.block_size + 1]


@jax.jit
def _fullest(modes: Modes, m: Float[Array, "*grid"]) -> tuple[Int[Array, " n"], Array, Array]:
    """The flat places of the fullest cells, the block's rows there, and 1 in all other cells."""
    if m.size <= _FULLEST:
        cells, others = lax.iota(np.int32, m.size), jnp.zeros_like(m)
    else:
        cells = highest(m.ravel(), _FULLEST)
        others = jnp.ones(m.size, m.dtype).at[cells].set(0, wrap_negative_indices=False)
    return cells, modes.rows(cells, modes.low_modes, m.dtype), others.reshape(m.shape)


def _at(values: Array, cells: Int[Array, " n"]) -> Float[Array, " n"]:
    return values.ravel().at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def factorise(modes: Modes, hessian: Field) -> Block:
    """The upper factor, with its jitter."""
    m, prior = hessian.values, hessian.block(modes.block_size)

    @jax.jit
    def upper_of(m: Array, floor: Scalar) -> Block:
        # LAPACK works by columns. Transposing a symmetric matrix going in, and its factor coming
        # out, spares a copy at every use.
        return cholesky((modes.block(m) + prior + _identity(modes, m) * (jitter(m) + floor)).T).T

    def by_rows() -> Block:
        cells, rows, others = _fullest(modes, m)
        # The floor is what rounding does to a row anyway.
        floor = jnp.finfo(m.dtype).eps * jitter(m)
        rows *= jnp.sqrt(_at(m, cells) + floor)[:, None]
        return jnp.where(biased, qr(rows, upper_of(m * others, floor)), quick)

    quick = upper_of(m, jnp.zeros((), m.dtype))
    if not in_float32(m):
        return quick
    # The jitter adds about jitter·tr(H⁻¹) to ln det H. One fixed probe estimates that.
    probe = np.random.default_rng(0).choice([-1, 1], modes.block_size).astype(np.float32)
    spread = jnp.sum(solve_lower(quick.T, jnp.asarray(probe)) ** 2)
    biased = ~(jitter(m) * spread < (_EXACT_BIAS if modes.whole else _BIAS))
    return if_needed(biased, by_rows, lambda: quick)


def _apart(modes: Modes, hessian: Field, change: Field) -> tuple[Block, Array | None, Any]:
    """How a `change` of H moves the block: without the fullest cells, their rows, and their m."""
    _, prior = jax.jvp(lambda h: h.block(modes.block_size), (hessian,), (change,))
    if not in_float32(hessian.values):
        return prior + modes.block(change.values), None, None
    cells, rows, others = _fullest(modes, lax.stop_gradient(hessian.values))
    if hessian.values.size > _FULLEST:
        prior += modes.block(change.values * others)
    return prior, rows, _at(change.values, cells)


@jax.custom_jvp
def _root(modes: Modes, hessian: Field, upper: Block) -> Block:
    """An R with R Rᵀ the inverse of the block B."""
    return solve_lower(upper.T, _identity(modes, upper)).T


# d(B⁻¹) = −B⁻¹ dB B⁻¹, which dR = −½ R (Rᵀ dB R) satisfies.
@_root.defjvp
@with_default_checks
def _root_jvp(primals: Any, tangents: Any) -> tuple[Block, Block]:
    root = _root(*primals)
    rest, rows, weights = _apart(primals[0], primals[1], tangents[1])
    white = product(root.T, product(rest, root))
    if rows is not None:
        rows = product(rows, root)
        white += product(rows.T * weights, rows)
    return root, product(root / -2, white)


def _units(modes: Modes, precision: Array) -> Float[Array, " block"]:
    """The constant has no prior; the size stands in to give it the unit of φ."""
    constant = np.arange(modes.block_size) == len(modes.terms)
    return jnp.where(constant, 1 / modes.basis.size, precision[: modes.block_size])


@jax.custom_jvp
def log_det(modes: Modes, hessian: Field, upper: Block) -> Scalar:
    """Of the block, less that of its prior without any profile. `upper` is a constant."""
    ratios = _diagonal(modes, upper) * lax.rsqrt(_units(modes, hessian.amplitudes))
    return 2 * jnp.sum(jnp.log(ratios))


# d ln det B = tr(B⁻¹ dB).
@log_det.defjvp
@with_default_checks
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    modes, hessian, _ = primals
    root = _root(*primals)
    rest, rows, weights = _apart(modes, hessian, tangents[1])
    growth = jnp.sum(product(root, root.T) * rest)
    if rows is not None:
        growth += jnp.sum(jnp.sum(product(rows, root) ** 2, axis=1) * weights)
    _, own = jax.jvp(
        lambda precision: jnp.sum(steady_log(_units(modes, precision))),
        (hessian.amplitudes,),
        (tangents[1].amplitudes,),
    )
    return log_det(*primals), growth - own
