"""A field in its few lowest cosine modes, between which H is factored whole.

It is for a field that only corrects a good base, on a grid too large to factor at every step.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from ..._jax import Scalar, steady_log
from .base import Field, Solver
from .dense import cholesky, contract, solve_lower

Square = Float[Array, "modes modes"]


class _Factor(NamedTuple):
    hessian: Field
    upper: Square


class Cosines(Solver):
    """On a cube of `size` cells a side, with `waves` cosines along each axis."""

    dim: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    waves: int = eqx.field(static=True)
    exact_root: ClassVar[bool] = True

    @property
    def basis(self) -> np.ndarray:
        """Orthonormal columns, along one axis."""
        angles = np.pi * np.outer(np.arange(0.5, self.size), np.arange(self.waves)) / self.size
        return np.cos(angles) / np.linalg.norm(np.cos(angles), axis=0)

    @property
    def laplacian(self) -> np.ndarray:
        """−∇² of each mode, over that of the softest. The first is the constant."""
        return functools.reduce(np.add.outer, [np.arange(self.waves) ** 2] * self.dim).ravel()

    def _along_all(self, x: Array, matrix: np.ndarray) -> Array:
        return functools.reduce(contract, [matrix] * self.dim, x)

    def matrix(self, hessian: Field) -> Square:
        pairs = (self.basis[:, :, None] * self.basis[:, None]).reshape(self.size, -1)
        data = self._along_all(hessian.values, pairs).reshape((self.waves,) * 2 * self.dim)
        data = data.transpose([*range(0, data.ndim, 2), *range(1, data.ndim, 2)])
        count = hessian.amplitudes.size
        return data.reshape(count, count) + hessian.block(count)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        # LAPACK works by columns, so these transposes spare copies.
        return _Factor(operator.diagonal, cholesky(self.matrix(operator.diagonal).T).T)

    def compute(self, state: _Factor, vector: Field, options: dict[str, Any]) -> Any:
        return self.root(state, self.root_transpose(state, vector)), lx.RESULTS.successful, {}

    def root(self, factor: _Factor, noise: Float[Array, " white"]) -> Field:
        amplitudes = solve_lower(factor.upper.T, noise, transposed=True)
        values = self._along_all(amplitudes.reshape((self.waves,) * self.dim), self.basis.T)
        return Field(values, amplitudes)

    def root_transpose(self, factor: _Factor, rhs: Field) -> Float[Array, " white"]:
        pushes = self._along_all(rhs.values, self.basis).ravel() + rhs.amplitudes
        return solve_lower(factor.upper.T, pushes)

    def log_det(self, factor: _Factor) -> Scalar:
        pivots = jnp.diagonal(cholesky(self.matrix(factor.hessian)))
        return 2 * jnp.sum(jnp.log(pivots)) - jnp.sum(steady_log(factor.hessian.amplitudes[1:]))

    def start(self, counts: Float[Array, "*grid"]) -> Field:
        return Field(jnp.zeros_like(counts), jnp.zeros(self.waves**self.dim, counts.dtype))
