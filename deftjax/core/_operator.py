"""e⁻ᵗΔ + Q on cell values, as a lineax operator, and its solver."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, with_default_checks
from ._grid import Box, pose, pose_spectral
from ._solvers import Field, Solver, Spectral, Symmetric
from ._theory import Counts

Values = Float[Array, "*grid"]

# Steps of CG on the padding. A 64² grid at α = 3 takes some hundreds in float64.
_MAX_STEPS = 20_000


def _by_fft(solver: Spectral, eigenvalues: Array, padded: Array) -> Array:
    return solver.basis.synthesise_padded(eigenvalues * solver.basis.analyse(padded))


def _continued(solver: Spectral, eigenvalues: Array, values: Values) -> Float[Array, "*padded"]:
    """`values`, and in the padding whatever the prior penalises least. NaN if that is not found."""
    widths = [(0, p - n) for n, p in zip(solver.shape, solver.padded)]
    known = jnp.pad(values, widths)
    outside = jnp.pad(jnp.zeros_like(values), widths, constant_values=1)
    # The padding is a third of the period, so it holds no wave longer than about the second.
    softest = lax.stop_gradient(eigenvalues[len(solver.shape) * 4])

    def in_padding(scales: Array, x: Array) -> Array:
        return outside * _by_fft(solver, scales, outside * x) + (1 - outside) * x

    def solve(apply: Any, b: Array) -> Array:
        precondition = functools.partial(in_padding, 1 / (lax.stop_gradient(eigenvalues) + softest))
        eps, size = float(jnp.finfo(b.dtype).eps), jnp.linalg.norm(b)
        x, _ = jax.scipy.sparse.linalg.cg(apply, b, tol=eps, maxiter=_MAX_STEPS, M=precondition)
        return jnp.where(jnp.linalg.norm(apply(x) - b) <= math.sqrt(eps) * size, x, jnp.nan)

    push = -outside * _by_fft(solver, eigenvalues, known)
    apply = functools.partial(in_padding, eigenvalues)
    return known + lax.custom_linear_solve(apply, push, solve, symmetric=True)


class Operator(lx.AbstractLinearOperator):
    """Symmetric and positive definite."""

    cells: Box
    t: Scalar
    density: Values

    def in_cell_units(self, poser: Any = pose) -> tuple[Solver, Field]:
        """The solver, and V times this operator in the form that it takes."""
        problem, shift = poser(self.cells, Counts(jnp.ones_like(self.density)))
        return problem.solver, Field(
            self.density * self.cells.volume, problem.stiffness(self.t - shift)
        )

    @with_default_checks
    def mv(self, vector: Values) -> Values:
        return _penalty(self, vector) + self.density * vector

    def as_matrix(self) -> Float[Array, "cells cells"]:
        size = self.density.size
        units = jnp.eye(size, dtype=self.density.dtype).reshape(size, *self.density.shape)
        # Under `vmap`, jax 0.10 gives the FFT the layout that LAPACK wants, and then refuses it.
        return lax.map(self.mv, units).reshape(size, size)

    def transpose(self) -> "Operator":
        return self

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.density.shape, self.density.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


@jax.jit
def _penalty(operator: Operator, values: Values) -> Values:
    """e⁻ᵗΔ values."""
    cells, alpha = operator.cells, operator.cells.alpha
    if cells.periodic == (False,):
        scale = jnp.exp(-operator.t - 2 * alpha * jnp.log(cells.cell_volume))
        return (-1) ** alpha * scale * jnp.diff(jnp.pad(jnp.diff(values, alpha), alpha), alpha)
    solver, hessian = operator.in_cell_units(pose_spectral)
    assert isinstance(solver, Spectral)
    if not all(cells.periodic):
        values = _continued(solver, hessian.amplitudes / jnp.max(hessian.amplitudes), values)
    return solver.basis.synthesise(hessian.amplitudes * solver.basis.analyse(values)) / cells.volume


def _materialised(operator: Operator) -> lx.AbstractLinearOperator:
    matrix = operator.as_matrix().reshape(2 * operator.density.shape)
    tags = lx.symmetric_tag, lx.positive_semidefinite_tag
    return lx.PyTreeLinearOperator(matrix, operator.out_structure(), tags)


for _question, _answer in [
    (lx.is_symmetric, True),
    (lx.is_positive_semidefinite, True),
    (lx.is_negative_semidefinite, False),
    (lx.is_diagonal, False),
    (lx.is_tridiagonal, False),
    (lx.is_lower_triangular, False),
    (lx.is_upper_triangular, False),
    (lx.has_unit_diagonal, False),
]:
    _question.register(Operator, lambda _, answer=_answer: answer)
for _same in (lx.linearise, lx.conj):
    _same.register(Operator, lambda operator: operator)
lx.materialise.register(Operator, _materialised)
lx.diagonal.register(Operator, lambda operator: lx.diagonal(_materialised(operator)))
lx.tridiagonal.register(Operator, lambda operator: lx.tridiagonal(_materialised(operator)))


class OperatorSolver(Symmetric):
    """Factors an `Operator` by the solver that a fit on its grid uses."""

    @with_default_checks
    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Any:
        if not isinstance(operator, Operator):
            raise ValueError(
                f"`prior.solver()` solves what `prior.operator` returns; got a "
                f"{type(operator).__name__}. Use one of lineax's own solvers for that."
            )
        solver, hessian = operator.in_cell_units()
        return solver, solver.factor(hessian), operator.cells.volume

    @with_default_checks
    def compute(self, state: Any, vector: Values, options: dict[str, Any]) -> Any:
        solver, factor, volume = state
        rhs = Field(vector * volume, jnp.zeros_like(factor.hessian.amplitudes))
        solution, result, stats = solver.compute(factor, rhs, {})
        return solution.values, result, stats
