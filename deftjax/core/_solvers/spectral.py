"""The FFT solver, for periodic axes and for two or three dimensions.

H is factored densely between the lowest modes. That block and a diagonal on the other modes
precondition conjugate gradients, and give the log determinant without random probes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..._jax import clip, if_needed, product, rounded_once
from . import block
from .base import ROUGH, Field, Solver, final_tolerance
from .dense import solve_lower
from .modes import Modes

# Steps of CG. Cut short, it still points downhill, so the searches, which iterate, get fewer.
_SEARCH_STEPS, _MAX_STEPS = 300, 20_000
# Nodes per table in `_high_mode_log_det`, and the range of ln m that its table spans below ln N.
_NODES, _DEPTH = 96, 40.0


class _Factor(NamedTuple):
    hessian: Field
    upper: block.Block  # the block's Cholesky factor, transposed
    widths: Float[Array, " high"]  # the root of its inverse, on the other modes


class Spectral(Modes, Solver):
    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        return _factorise(self, operator.diagonal)

    def refreshed(self, factor: _Factor, hessian: Field) -> _Factor:
        return self.factor(hessian) if self.whole else _with_block(self, hessian, factor.upper)

    def compute(self, state: _Factor, vector: Field, options: dict[str, Any]) -> Any:
        white, tolerance = self.root_transpose(state, vector), options.get("tolerance")
        steps = _MAX_STEPS if tolerance is None else _SEARCH_STEPS
        goal = final_tolerance(white) if tolerance is None else tolerance
        iterate = functools.partial(_conjugate_gradients, self, state, white, goal, steps)
        if not self.whole or tolerance is None:
            white, converged = iterate()
        else:
            # The block is all of H, and off by its jitter alone.
            softest = jnp.min(state.hessian.amplitudes[len(self.terms) + 1 :])
            off = (block.jitter(state.hessian.values) > softest / 10) & (tolerance < ROUGH)
            white, converged = if_needed(off, iterate, lambda: (white, jnp.array(True)))
        result = lx.RESULTS.where(converged, lx.RESULTS.successful, lx.RESULTS.max_steps_reached)
        return self.root(state, white), result, {}

    def root(self, factor: _Factor, noise: Float[Array, " white"]) -> Field:
        low, high = jnp.split(noise, [self.block_size])
        low = solve_lower(factor.upper.T, low, transposed=True)
        return self.expand(jnp.concatenate([low, high * factor.widths]))

    def root_transpose(self, factor: _Factor, rhs: Field) -> Float[Array, " white"]:
        return self.whiten(factor, self.project(rhs.values) + rhs.amplitudes)

    def whiten(self, factor: _Factor, pushes: Float[Array, " modes"]) -> Float[Array, " white"]:
        """`root_transpose`, for a right-hand side that pushes on the amplitudes alone."""
        low, high = jnp.split(pushes, [self.block_size])
        low = solve_lower(factor.upper.T, low)
        return jnp.concatenate([low, high * factor.widths])

    def log_det(self, factor: _Factor) -> Float[Array, ""]:
        low = block.log_det(self, factor.hessian, factor.upper)
        if self.whole:
            return low
        m, high = factor.hessian.values, factor.hessian.amplitudes[self.block_size :]
        return low + _high_mode_log_det(m, high) / self.basis.size

    def root_log_det(self, factor: _Factor) -> Float[Array, ""]:
        high = factor.hessian.amplitudes[self.block_size :]
        low = block.log_det(self, factor.hessian, factor.upper)
        return low - 2 * jnp.sum(jnp.log(factor.widths * jnp.sqrt(high)))

    def start(self, counts: Float[Array, "*grid"]) -> Field:
        amplitudes = jnp.zeros(len(self.terms) + self.basis.size, counts.dtype)
        return Field(jnp.zeros_like(counts), amplitudes)


def _with_block(solver: Spectral, hessian: Field, upper: block.Block) -> _Factor:
    m, high = hessian.values, hessian.amplitudes[solver.block_size :]
    # On concentrated data the root mean square takes a third of the CG steps that the mean does.
    return _Factor(hessian, upper, lax.rsqrt(high + jnp.sqrt(jnp.sum(m * m) / solver.basis.size)))


@jax.jit
def _factorise(solver: Spectral, hessian: Field) -> _Factor:
    return _with_block(solver, hessian, block.factorise(solver, hessian))


@functools.partial(jax.jit, static_argnames="steps")
def _conjugate_gradients(
    solver: Spectral, factor: _Factor, rhs: Float[Array, " white"], tolerance: ArrayLike, steps: int
) -> tuple[Float[Array, " white"], Array]:
    """Solve Pᵀ H P x = rhs, in which form the residual's length is close to the energy norm."""
    # lineax takes an operator below 200·eps·n for a breakdown, and asks its steps to be as small
    # as its residual. Scaling the operator up disarms both; scaling the right-hand side
    # makes an absolute tolerance of 1 the relative one.
    gain = 1e8

    def apply(x: Array) -> Array:
        def applied() -> Array:
            return gain * solver.root_transpose(factor, factor.hessian * solver.root(factor, x))

        # The first call is for the starting point, which is zero.
        return if_needed(jnp.any(x != 0), applied, lambda: x)

    largest = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(largest > 0, largest, 1)
    length = jnp.maximum(jnp.linalg.norm(rhs), 1) * tolerance
    structure = jax.eval_shape(lambda x: x, rhs)
    operator = lx.FunctionLinearOperator(apply, structure, lx.positive_semidefinite_tag)
    cg = lx.CG(0, 1, jnp.linalg.norm, stabilise_every=None, max_steps=steps)
    # Its own status may be a success where the operator is NaN.
    solution = lx.linear_solve(operator, rhs / length, cg, throw=False)
    x = solution.value * (gain * length) * largest
    return x, (solution.stats["num_steps"] < steps) & jnp.all(jnp.isfinite(x))


@jax.jit
def _high_mode_log_det(
    m: Float[Array, "*grid"], precision: Float[Array, " high"]
) -> Float[Array, ""]:
    """Σ over modes k and cells x of ln(1 + m(x)/precision(k)), at the cost of a sum over each."""
    top = jnp.log(jnp.sum(m))
    log_m = jnp.log(clip(m.ravel(), jnp.exp(top - _DEPTH)))
    log_precision = jnp.log(precision)
    a, weight_a = _quadrature(log_m, top - _DEPTH, top)
    b, weight_b = _quadrature(log_precision, jnp.min(log_precision), jnp.max(log_precision) + 1)
    return jnp.sum(weight_a[:, None] * jax.nn.softplus(a[:, None] - b) * weight_b)


@functools.cache
def _spline_weights() -> np.ndarray:
    """From the sums of 1, f, f² and f³ in each cell to the nodes' weights, sharpened again."""
    spline = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
    eye = np.eye(_NODES)
    weights = sum(np.kron(np.roll(eye, i - 1, 0), row) for i, row in enumerate(spline))
    return (8 * eye - np.roll(eye, 1, 0) - np.roll(eye, -1, 0)) / 6 @ weights


def _quadrature(
    points: Float[Array, " n"], low: Float[Array, ""], high: Float[Array, ""]
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Even nodes, and weights with Σ weight·f(node) ≈ Σ f(point) for smooth f.

    Cubic B-splines spread each point, which keeps the sum twice differentiable in it.
    """
    spacing = (high - low) / (_NODES - 7)
    position = rounded_once((points - low) / spacing + 3)
    cell = jnp.floor(position)
    f = position - cell
    # Sum the powers of f in each cell first: the spline is a cubic in f.
    powers = jnp.stack([jnp.ones_like(f), f, f * f, f * f * f], axis=-1)
    sums = jnp.zeros((_NODES, 4), f.dtype).at[cell.astype(jnp.int32)]
    sums = sums.add(powers, mode="clip", wrap_negative_indices=False)
    weights = product(_spline_weights().astype(f.dtype), sums.ravel())
    return low + spacing * (np.arange(_NODES, dtype=f.dtype) - 3), weights
