"""H for data that leave open which cell each came from, and its solvers.

With pⱼ the chances of the cells behind datum j, H = H₀ − Σ nⱼ (diag(pⱼ) − pⱼ pⱼᵀ). H₀ is that of
direct data, and the sum is the information that was lost. H is never formed between cells. It is
applied in conjugate gradients, which a factor of H₀ preconditions, and away from the best field it
may be indefinite.
"""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._boundary import own_rules
from .._tree import Scalar, in_float32, pytree
from .base import FINE, Field, Solver
from .dense import cholesky, solve_lower
from .spectral import Spectral

Values = Float[Array, "*grid"]
Data = Float[Array, "*data"]
White = Float[Array, " white"]
Square = Float[Array, "white white"]

# Steps of CG, within a search and outside one.
_SEARCH_STEPS, _MAX_STEPS = 100, 5000
# Along negative curvature, a step is at most this many times what direct data would give.
_LONGEST = 30.0
# Added to H, in units of H₀, if it is indefinite. Each further attempt adds ten times more.
_FIRST_SHIFT = 0.02


class Origins(abc.ABC):
    """pⱼ, for every datum."""

    @abc.abstractmethod
    def mean(self, values: Values) -> Data:
        """pⱼ · values."""

    @abc.abstractmethod
    def spread(self, weights: Data) -> Values:
        """Σ weightⱼ pⱼ."""


@pytree
class Coupled(Field):
    """`values` and `amplitudes` are those of H₀."""

    direct: Field  # H₀, whose prior may vary in space
    origins: Origins
    counts: Data
    imputed: Values  # Σ nⱼ pⱼ

    def __mul__(self, other: Field) -> Field:
        shared = self.origins.spread(self.counts * self.origins.mean(other.values))
        own = (self.values - self.imputed) * other.values
        return Field(own + shared, self.pull(other.amplitudes))

    def pull(self, amplitudes: Float[Array, " modes"]) -> Float[Array, " modes"]:
        return self.direct.pull(amplitudes)


class _Factor(NamedTuple):
    hessian: Coupled
    inner: Any
    lower: Square | None = None  # the Cholesky factor of H, whitened by `inner`


class _Descent(NamedTuple):
    x: White
    residual: White
    direction: White
    size: Scalar  # of the residual, squared
    definite: Bool[Array, ""]
    steps: Int[Array, ""]


class _Iterative(Solver):
    inner: Solver

    @property
    def direct(self) -> Solver:
        return self.inner

    def start(self, counts: Values) -> Field:
        return self.inner.start(counts)

    def effective(self, noise: White) -> White:
        return self.inner.effective(noise)

    def whitened(self, factor: _Factor, z: White) -> White:
        """Pᵀ H P z."""
        return self.root_transpose(factor, factor.hessian * self.root(factor, z))

    def compute(self, state: _Factor, vector: Field, options: dict[str, Any]) -> Any:
        tolerance = options["tolerance"]
        factor = self.rooted(state) if tolerance < FINE else state
        solution, converged = _descend(self, factor, vector, tolerance)
        result = lx.RESULTS.where(converged, lx.RESULTS.successful, lx.RESULTS.max_steps_reached)
        return solution, result, {}


@functools.partial(jax.jit, static_argnames="tolerance")
def _descend(
    solver: _Iterative, factor: _Factor, rhs: Field, tolerance: float
) -> tuple[Field, Bool[Array, ""]]:
    """Conjugate gradients that end with a step downhill where they meet negative curvature.

    lineax's take that for a breakdown.
    """
    white = solver.root_transpose(factor, rhs)
    largest = jnp.max(jnp.abs(white))
    white = white / jnp.where(largest > 0, largest, 1)
    size, most = jnp.sum(white * white), _SEARCH_STEPS if tolerance >= FINE else _MAX_STEPS
    goal = tolerance**2 * size

    def step(old: _Descent) -> _Descent:
        pushed = solver.whitened(factor, old.direction)
        curvature = jnp.sum(pushed * old.direction)
        least = jnp.sum(old.direction * old.direction) / _LONGEST
        length = old.size / jnp.where(curvature > 0, curvature, least - curvature)
        residual = old.residual - length * pushed
        size = jnp.sum(residual * residual)
        direction = residual + size / old.size * old.direction
        x = old.x + length * old.direction
        return _Descent(x, residual, direction, size, curvature > 0, old.steps + 1)

    first = _Descent(jnp.zeros_like(white), white, white, size, jnp.array(True), jnp.int32(0))
    last = lax.while_loop(lambda d: (d.size > goal) & d.definite & (d.steps < most), step, first)
    return solver.root(factor, last.x * largest), (last.size <= goal) & last.definite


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


@jax.custom_jvp
def _log_det(matrix: Square) -> Scalar:
    return _of_root(_definite(matrix)[0])


# d ln det A = tr(A⁻¹ dA)
@_log_det.defjvp
@own_rules
def _log_det_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Scalar, Scalar]:
    lower = _shifted(primals[0], _definite(lax.stop_gradient(primals[0]))[1])
    root = solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))
    inverse = jnp.matmul(root.T, root, precision=lax.Precision.HIGHEST)
    return _of_root(lower), jnp.sum(inverse * tangents[0])


class Exact(_Iterative):
    """For one axis. Whitened by H₀, H is a matrix that float32 can factor whole."""

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        # ln det H = ln det PᵀHP − 2 ln det P for any P, so P needs no derivative.
        inner = lax.stop_gradient(self.inner).factor(lax.stop_gradient(operator.diagonal.direct))
        return _Factor(operator.diagonal, inner)

    def _matrix(self, factor: _Factor) -> Square:
        return _whiten(lax.stop_gradient(self), factor)

    def rooted(self, factor: _Factor) -> _Factor:
        return factor._replace(lower=_definite(self._matrix(factor))[0])

    def root(self, factor: _Factor, noise: White) -> Field:
        if factor.lower is not None:
            noise = solve_lower(factor.lower, noise, transposed=True)
        return self.inner.root(factor.inner, noise)

    def root_transpose(self, factor: _Factor, rhs: Field) -> White:
        # An entry that the root ignores has no curvature, and CG would grow it until it counts.
        white = self.effective(self.inner.root_transpose(factor.inner, rhs))
        return white if factor.lower is None else solve_lower(factor.lower, white)

    def log_det(self, factor: _Factor) -> Scalar:
        lost = _log_det(self._matrix(factor)) if factor.lower is None else _of_root(factor.lower)
        # The inner factor is a constant, so the prior's own determinant must move here.
        prior = factor.hessian.amplitudes
        fixed = lax.stop_gradient(prior)
        moved = jnp.sum(jnp.log1p((prior - fixed) / jnp.where(fixed > 0, fixed, 1)))
        return lax.stop_gradient(self.inner.root_log_det(factor.inner)) + lost - moved


@jax.jit
def _whiten(solver: Exact, factor: _Factor) -> Square:
    like = jax.eval_shape(solver.root_transpose, factor, factor.hessian.direct)
    eye = jnp.eye(like.size, dtype=like.dtype)
    return jax.vmap(lambda z: solver.whitened(factor, z) + (z - solver.effective(z)))(eye)


class Filtered(_Iterative):
    """For noise in 2D and 3D, whose determinant and root are those of βΔ + C diag(m) C.

    C² is the share of its information that each mode keeps. That matrix is C (βΔ/C² + m) C, so the
    inner solver serves it with a stiffer prior. The solves still use H itself.
    """

    inner: Spectral
    kept: Float[Array, " modes"]  # C²

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        direct = operator.diagonal.direct
        stiffer = dataclasses.replace(direct, amplitudes=direct.amplitudes / self.kept)
        return _Factor(operator.diagonal, self.inner.factor(stiffer))

    def root(self, factor: _Factor, noise: White) -> Field:
        amplitudes = self.inner.root(factor.inner, noise).amplitudes
        return self.inner.expand(amplitudes * lax.rsqrt(self.kept))

    def root_transpose(self, factor: _Factor, rhs: Field) -> White:
        pushes = (self.inner.project(rhs.values) + rhs.amplitudes) * lax.rsqrt(self.kept)
        return self.inner.whiten(factor.inner, pushes)

    def log_det(self, factor: _Factor) -> Scalar:
        return self.inner.log_det(factor.inner)

    def root_log_det(self, factor: _Factor) -> Scalar:
        return self.inner.root_log_det(factor.inner)
