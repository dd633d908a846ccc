"""The solver for blurred data along one axis, with the true determinant and an exact root."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, in_float32, own_rules
from ..core._solvers import Field, Spectral, cholesky, product, solve_lower
from .coupled import Coupled, Factor, Iterative, Table, White

Square = Float[Array, "white white"]

# Added to H, in units of H₀, if it is indefinite. Each further attempt adds ten times more.
_FIRST_SHIFT = 0.02


def _shifted(matrix: Square, shift: Scalar) -> Square:
    return cholesky((matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)).T)


def _definite(matrix: Square) -> tuple[Square, Scalar]:
    """The Cholesky factor after the least shift that gives one, and that shift."""
    rounding = 1e-5 if in_float32(matrix) else 1e-12

    def attempt(state: tuple[Square, Scalar]) -> tuple[Square, Scalar]:
        shift = jnp.where(state[1] == 0, rounding, jnp.maximum(10 * state[1], _FIRST_SHIFT))
        return _shifted(matrix, shift), shift

    def failed(state: tuple[Square, Scalar]) -> Bool[Array, ""]:
        return ~(state[0][-1, -1] > 0) & (state[1] < 100)

    return lax.while_loop(failed, attempt, (jnp.zeros_like(matrix), jnp.zeros((), matrix.dtype)))


def _of_root(lower: Square) -> Scalar:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


class Exact(Iterative):
    """For one axis. Whitened by H₀, H is a matrix that float32 can factor whole."""

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        # ln det H = ln det PᵀHP − 2 ln det P for any P, so P needs no derivative.
        return Factor(operator.diagonal, self.inner.factor(operator.diagonal.direct))

    def rooted(self, factor: Factor) -> Factor:
        return factor._replace(lower=_definite(_whiten(self, factor))[0])

    def root(self, factor: Factor, noise: White) -> Field:
        if factor.lower is not None:
            noise = solve_lower(factor.lower, noise, transposed=True)
        return self.inner.root(factor.inner, noise)

    def root_transpose(self, factor: Factor, rhs: Field) -> White:
        # An entry that the root ignores has no curvature, and CG would grow it until it counts.
        white = self.effective(self.inner.root_transpose(factor.inner, rhs))
        return white if factor.lower is None else solve_lower(factor.lower, white)

    def log_det(self, factor: Factor) -> Scalar:
        lost = _log_det(self, factor) if factor.lower is None else _of_root(factor.lower)
        # The inner factor is a constant, so the prior's own determinant must move here.
        prior = factor.hessian.amplitudes
        fixed = lax.stop_gradient(prior)
        moved = jnp.sum(jnp.log1p((prior - fixed) / jnp.where(fixed > 0, fixed, 1)))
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
    (size,), amplitudes = solver.inner.shape, columns.amplitudes
    rows = solver.inner.rows(lax.iota(jnp.int32, size), solver.inner.basis.size, amplitudes.dtype)
    return Field(product(amplitudes, rows.T), amplitudes)


def _by_products(solver: Exact, factor: Factor) -> Square:
    hessian, columns, units = factor.hessian, _columns(solver, factor), _units(solver, factor)
    pushes = jax.vmap(lambda column: hessian * column)(columns)
    products = product(columns.values, pushes.values.T) + product(
        columns.amplitudes, pushes.amplitudes.T
    )
    return products + (units - jax.vmap(solver.effective)(units))


@jax.custom_jvp
@jax.jit
def _whiten(solver: Exact, factor: Factor) -> Square:
    """PᵀHP. If P is exact, that is 1 − Pᵀ(H₀ − H)P, which takes half the time."""
    hessian = factor.hessian
    if not (solver.inner.exact_root and isinstance(hessian.origins, Table)):
        return _by_products(solver, factor)
    lost = jnp.diag(hessian.imputed) - hessian.origins.gram(hessian.counts)
    none = jnp.zeros_like(hessian.amplitudes)
    each = jax.vmap(lambda values: solver.root_transpose(factor, Field(values, none)), 1)
    return _units(solver, factor) - each(each(lost))


@_whiten.defjvp
@own_rules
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
@own_rules
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    solver, factor = lax.stop_gradient(primals[0]), primals[1]
    matrix = _whiten(solver, factor)
    lower = _shifted(matrix, _definite(lax.stop_gradient(matrix))[1])
    rough = _columns(solver, factor)
    values, amplitudes = (solve_lower(lower, x) for x in (rough.values, rough.amplitudes))

    def trace(hessian: Coupled) -> Scalar:
        own = Field(hessian.values - hessian.imputed, hessian.amplitudes)
        squares = jnp.sum(jax.vmap(hessian.origins.mean)(values) ** 2, axis=0)
        variances = Field(jnp.sum(values**2, axis=0), jnp.sum(amplitudes**2, axis=0))
        return own.dot(variances) + jnp.sum(hessian.counts * squares)

    return _of_root(lower), jax.jvp(trace, (factor.hessian,), (tangents[1].hessian,))[1]
