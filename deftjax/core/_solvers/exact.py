"""The solver for data that couple few cells, with the true determinant and an exact root."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax import Scalar, in_float32, product, total, with_default_checks
from .base import Field
from .coupled import Coupled, Factor, Iterative, White
from .dense import cholesky, solve_lower
from .spectral import Spectral

Square = Float[Array, "white white"]

# Added to H, in units of H₀, if it is indefinite. Each further attempt adds ten times more.
_FIRST_SHIFT = 0.02


def _shifted(matrix: Square, shift: Scalar) -> Square:
    return cholesky((matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)).T)


def _rounding(matrix: Square) -> float:
    return 1e-5 if in_float32(matrix) else 1e-12


def _definite(matrix: Square) -> tuple[Square, Scalar]:
    """The Cholesky factor after the least shift that gives one, and that shift."""
    rounding = _rounding(matrix)

    def attempt(state: tuple[Square, Scalar]) -> tuple[Square, Scalar]:
        shift = jnp.where(state[1] == 0, rounding, jnp.maximum(10 * state[1], _FIRST_SHIFT))
        return _shifted(matrix, shift), shift

    def failed(state: tuple[Square, Scalar]) -> Bool[Array, ""]:
        return ~(state[0][-1, -1] > 0) & (state[1] < 100)

    return lax.while_loop(failed, attempt, (jnp.zeros_like(matrix), jnp.zeros((), matrix.dtype)))


def _of_root(lower: Square) -> Scalar:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


class Exact(Iterative):
    """Whitened by H₀, H is a matrix that float32 can factor whole."""

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        # ln det H = ln det PᵀHP − 2 ln det P for any P, so P needs no derivative.
        return Factor(operator.diagonal, self.inner.factor(operator.diagonal.direct))

    def rooted(self, factor: Factor) -> Factor:
        return factor._replace(lower=_definite(_whiten(self, factor))[0])

    def is_definite(self, factor: Factor) -> Bool[Array, ""]:
        """Whether the data and the prior hold the field in every direction, above rounding."""
        matrix = _whiten(self, factor)
        return _shifted(matrix, jnp.asarray(-_rounding(matrix), matrix.dtype))[-1, -1] > 0

    def effective(self, factor: Factor, noise: White) -> White:
        if factor.lower is None or not self.inner.bound:
            return self.inner.effective(factor.inner, noise)
        # Here that part is no set of entries, so the factor mixes it with the rest.
        white = solve_lower(factor.lower, noise, transposed=True)
        return noise - solve_lower(factor.lower, white - self.inner.effective(factor.inner, white))

    def root(self, factor: Factor, noise: White) -> Field:
        if factor.lower is not None:
            noise = solve_lower(factor.lower, noise, transposed=True)
        return self.inner.root(factor.inner, noise)

    def root_transpose(self, factor: Factor, rhs: Field) -> White:
        # What the root ignores has no curvature, and CG would grow its rounding until it counts.
        white = self.inner.effective(factor.inner, self.inner.root_transpose(factor.inner, rhs))
        return white if factor.lower is None else solve_lower(factor.lower, white)

    def log_det(self, factor: Factor) -> Scalar:
        lost = _log_det(self, factor) if factor.lower is None else _of_root(factor.lower)
        # The inner factor is a constant, so the prior's own determinant must move here.
        prior = factor.hessian.amplitudes
        fixed = lax.stop_gradient(prior)
        moved = jnp.sum(jnp.log1p((prior - fixed) / jnp.where(fixed > 0, fixed, 1)))
        moved *= 1 - self.inner.bound / prior.size
        return lax.stop_gradient(self.inner.root_log_det(factor.inner)) + lost - moved


def _units(solver: Exact, factor: Factor) -> Square:
    like = jax.eval_shape(solver.root_transpose, factor, factor.hessian.direct)
    return jnp.eye(like.size, dtype=like.dtype)


def _columns(solver: Exact, factor: Factor) -> Field:
    """Those of P, one in each row."""
    columns = jax.vmap(lambda z: solver.root(factor, z))(_units(solver, factor))
    if not isinstance(solver.inner, Spectral):
        return columns
    # XLA fails on a batch of FFTs that a product of matrices has laid out by columns.
    inner, amplitudes = solver.inner, columns.amplitudes
    cells = lax.iota(jnp.int32, math.prod(inner.shape))
    rows = inner.rows(cells, inner.basis.size, amplitudes.dtype)
    return Field(product(amplitudes, rows.T).reshape(-1, *inner.shape), amplitudes)


def _by_products(solver: Exact, factor: Factor) -> Square:
    hessian, columns, units = factor.hessian, _columns(solver, factor), _units(solver, factor)
    pushes = jax.vmap(lambda column: hessian * column)(columns)
    values, pushed = (x.values.reshape(len(units), -1) for x in (columns, pushes))
    data = product(values, pushed.T)
    prior = product(columns.amplitudes, pushes.amplitudes.T)
    return data + prior + (units - jax.vmap(solver.effective, (None, 0))(factor, units))


@jax.custom_jvp
@jax.jit
def _whiten(solver: Exact, factor: Factor) -> Square:
    """PᵀHP. If P is exact, that is 1 − Pᵀ(H₀ − H)P, which takes half the time."""
    hessian = factor.hessian
    if not solver.inner.exact_root:
        return _by_products(solver, factor)
    none = jnp.zeros_like(hessian.amplitudes)
    each = jax.vmap(lambda values: solver.root_transpose(factor, Field(values, none)), 1)
    return _units(solver, factor) - each(each(hessian.lost()))


@_whiten.defjvp
@with_default_checks
def _whiten_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    solver, factor = lax.stop_gradient(primals[0]), primals[1]
    _, moved = jax.jvp(
        lambda hessian: _by_products(solver, factor._replace(hessian=hessian)),
        (factor.hessian,),
        (tangents[1].hessian,),
    )
    return _whiten(*primals), moved


@jax.custom_jvp
def _log_det(solver: Exact, factor: Factor) -> Scalar:
    """Of PᵀHP."""
    return _of_root(_definite(_whiten(solver, factor))[0])


# d ln det H = tr(H⁻¹ dH) = Σ v·dH v, over the columns v of a root of H⁻¹.
@_log_det.defjvp
@with_default_checks
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    solver, factor = lax.stop_gradient(primals[0]), primals[1]
    matrix = _whiten(solver, factor)
    lower = _shifted(matrix, _definite(lax.stop_gradient(matrix))[1])
    rough = _columns(solver, factor)
    values, amplitudes = (solve_lower(lower, x) for x in (rough.values, rough.amplitudes))

    def trace(hessian: Coupled) -> Scalar:
        return hessian.energy(values) + total(hessian.amplitudes * jnp.sum(amplitudes**2, axis=0))

    return _of_root(lower), jax.jvp(trace, (factor.hessian,), (tangents[1].hessian,))[1]
