"""The solver for noisy data in 2D and 3D."""

import dataclasses
from typing import Any

import lineax as lx
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar
from ..core._solvers import Coupled, Factor, Field, Iterative, Spectral

White = Float[Array, " white"]


class Filtered(Iterative):
    """For noise in 2D and 3D, whose determinant and root are those of βΔ + C diag(m) C.

    C² is the share of its information that each mode keeps. That matrix is C (βΔ/C² + m) C, so the
    inner solver serves it with a stiffer prior. The solves still use H itself.
    """

    inner: Spectral  # pyright: ignore[reportIncompatibleVariableOverride]
    kept: Float[Array, " modes"]  # C²

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        return Factor(operator.diagonal, self.inner.factor(self._stiffer(operator.diagonal)))

    def _stiffer(self, hessian: Coupled) -> Field:
        return dataclasses.replace(hessian.direct, amplitudes=hessian.direct.amplitudes / self.kept)

    def root(self, factor: Factor, noise: White) -> Field:
        amplitudes = self.inner.root(factor.inner, noise).amplitudes
        return self.inner.expand(amplitudes * lax.rsqrt(self.kept))

    def root_transpose(self, factor: Factor, rhs: Field) -> White:
        pushes = (self.inner.project(rhs.values) + rhs.amplitudes) * lax.rsqrt(self.kept)
        return self.inner.whiten(factor.inner, pushes)

    def log_det(self, factor: Factor) -> Scalar:
        return self.inner.log_det(factor.inner._replace(hessian=self._stiffer(factor.hessian)))

    def root_log_det(self, factor: Factor) -> Scalar:
        return self.inner.root_log_det(factor.inner)
