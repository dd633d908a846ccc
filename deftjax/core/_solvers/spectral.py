"""The FFT solver, for periodic axes and for two or three dimensions.

H is factored densely between the lowest modes. That block and a diagonal on the other modes
precondition conjugate gradients, and give the log determinant without random probes.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import if_needed, in_float32, unsplittable
from .base import FINE, ROUGH, Field, Solver
from .dense import cholesky, qr, solve_lower
from .hartley import Hartley, hartley
from .varying import Varying

# Up to this many modes the block is all of H, and the evidence is exact.
_EXACT_UP_TO = 640
# Modes in the block otherwise, by dimension: about where a larger one stops paying for itself.
_BLOCK = {1: 256, 2: 256, 3: 512}
# Steps of CG. Cut short, it still points downhill, so the searches, which iterate, get fewer.
_SEARCH_STEPS, _MAX_STEPS = 300, 20_000
# Nodes per table in `_high_mode_log_det`, and the range of ln m that its table spans below ln N.
_NODES, _DEPTH = 96, 40.0
# How far jitter may shift ln det H: more where that is approximate anyway. Past this the data are
# concentrated, and the cells that hold most of their mass are spared the jitter.
_EXACT_BIAS, _BIAS, _FULLEST = 0.2, 1.0, 512

Block = Float[Array, "block block"]


class _Factor(NamedTuple):
    hessian: Field
    upper: Block  # the block's Cholesky factor, transposed
    diagonal: Float[Array, " high"]


class Spectral(Solver):
    """The amplitudes are those of the trend's polynomials, if any, then the Hartley modes.

    A trend adds every linear and quadratic term in the open (padded) axes, so that a Gaussian
    costs almost nothing, as it does under exact open edges.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    padded: tuple[int, ...] = eqx.field(static=True)
    trend: bool = eqx.field(static=True, default=False)

    @property
    def basis(self) -> Hartley:
        return hartley(self.shape, self.padded)

    @property
    def terms(self) -> list[tuple[int, ...]]:
        """The axes multiplied in each polynomial of the trend."""
        axes = [a for a, (n, p) in enumerate(zip(self.shape, self.padded)) if p > n and self.trend]
        return [c for d in (1, 2) for c in itertools.combinations_with_replacement(axes, d)]

    @property
    def low_modes(self) -> int:
        size = self.basis.size
        return size if size <= _EXACT_UP_TO else self.basis.whole_shells(_BLOCK[len(self.shape)])

    @property
    def block_size(self) -> int:
        return len(self.terms) + self.low_modes

    def polynomials(self) -> list[Array]:
        x = jnp.meshgrid(*(jnp.linspace(-1, 1, n) for n in self.shape), indexing="ij")
        norm = jnp.asarray(self.basis.size**-0.5)
        return [math.prod((x[a] for a in term), start=norm) for term in self.terms]

    def _trend_factors(self, dtype: Any) -> tuple[Array, list[Array]]:
        """Where each term lies among the products of 1, x and x² of all axes, and those powers."""
        dim = len(self.shape)
        places = [sum(3 ** (dim - 1 - a) for a in term) for term in self.terms]
        chosen = np.eye(3**dim)[places] * self.basis.size**-0.5
        powers = (np.vander(np.linspace(-1, 1, n), 3, increasing=True) for n in self.shape)
        return jnp.asarray(chosen, dtype), [jnp.asarray(one, dtype) for one in powers]

    def expand(self, amplitudes: Float[Array, " modes"]) -> Field:
        values = self.basis.synthesise(amplitudes[len(self.terms) :])
        if not self.terms:
            return Field(values, amplitudes)
        chosen, powers = self._trend_factors(values.dtype)
        trend = _contract(amplitudes[: len(self.terms)], chosen).reshape((3,) * len(powers))
        return Field(values + functools.reduce(_contract, (p.T for p in powers), trend), amplitudes)

    def matrix(self) -> Float[Array, "modes cells"]:
        """`expand` written out, for one axis."""
        waves = self.basis.rows((jnp.arange(self.shape[0]),), self.basis.size)
        return jnp.vstack([*self.polynomials(), waves.T])

    def project(self, values: Float[Array, "*grid"]) -> Float[Array, " modes"]:
        if not self.terms:
            return self.basis.analyse(values)
        chosen, powers = self._trend_factors(values.dtype)
        trend = _contract(functools.reduce(_contract, powers, values).ravel(), chosen.T)
        return jnp.concatenate([trend, self.basis.analyse(values)])

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        return _factorise(self, operator.diagonal)

    def compute(self, state: _Factor, vector: Field, options: dict[str, Any]) -> Any:
        white, tolerance = self.root_transpose(state, vector), options["tolerance"]
        iterate = functools.partial(_conjugate_gradients, self, state, white, tolerance)
        if self.low_modes < self.basis.size or tolerance < FINE:
            white, converged = iterate()
        elif tolerance >= ROUGH:
            return self.root(state, white), lx.RESULTS.successful, {}
        else:
            # The block is all of H, and off by its jitter alone.
            softest = jnp.min(state.hessian.amplitudes[len(self.terms) + 1 :])
            if isinstance(state.hessian, Varying):
                softest *= jnp.min(state.hessian.profile)
            off = _jitter(state.hessian.values) > softest / 10
            white, converged = if_needed(off, iterate, lambda: (white, jnp.array(True)))
        result = lx.RESULTS.where(converged, lx.RESULTS.successful, lx.RESULTS.max_steps_reached)
        return self.root(state, white), result, {}

    def root(self, factor: _Factor, noise: Float[Array, " white"]) -> Field:
        low, high = jnp.split(noise, [self.block_size])
        low = solve_lower(factor.upper.T, low, transposed=True)
        return self.expand(jnp.concatenate([low, high * lax.rsqrt(factor.diagonal)]))

    def root_transpose(self, factor: _Factor, rhs: Field) -> Float[Array, " white"]:
        return self.whiten(factor, self.project(rhs.values) + rhs.amplitudes)

    def whiten(self, factor: _Factor, pushes: Float[Array, " modes"]) -> Float[Array, " white"]:
        """`root_transpose`, for a right-hand side that pushes on the amplitudes alone."""
        low, high = jnp.split(pushes, [self.block_size])
        low = solve_lower(factor.upper.T, low)
        return jnp.concatenate([low, high * lax.rsqrt(factor.diagonal)])

    def _block_log_det(self, factor: _Factor) -> Float[Array, ""]:
        # The constant has no prior; the size stands in to give it the unit of φ.
        prior = factor.hessian.amplitudes[: self.block_size]
        prior = prior.at[len(self.terms)].set(1 / self.basis.size)
        ratios = jnp.diagonal(factor.upper) * jnp.exp(-jnp.log(prior) / 2)
        even = 2 * jnp.sum(jnp.log(ratios))
        if isinstance(factor.hessian, Varying):
            return even - factor.hessian.coupling_log_det(self.block_size)
        return even

    def log_det(self, factor: _Factor) -> Float[Array, ""]:
        block = self._block_log_det(factor)
        if self.low_modes == self.basis.size:
            return block
        m, high = factor.hessian.values, factor.hessian.amplitudes[self.block_size :]
        if isinstance(factor.hessian, Varying):
            m = m / factor.hessian.profile[tuple(slice(n) for n in self.shape)]
        return block + _high_mode_log_det(m, high) / self.basis.size

    def root_log_det(self, factor: _Factor) -> Float[Array, ""]:
        high = factor.hessian.amplitudes[self.block_size :]
        return self._block_log_det(factor) + jnp.sum(jnp.log(factor.diagonal / high))

    def start(self, counts: Float[Array, "*grid"]) -> Field:
        amplitudes = jnp.zeros(len(self.terms) + self.basis.size, counts.dtype)
        return Field(jnp.zeros_like(counts), amplitudes)


def _contract(x: Array, matrix: Array) -> Array:
    """Over the first axis of each."""
    return lax.dot_general(x, matrix, (((0,), (0,)), ((), ())), lax.Precision.HIGHEST)


def _jitter(m: Float[Array, "*grid"]) -> Float[Array, ""]:
    """Where much of the box is empty, rounding can make the block indefinite by about this much."""
    return jnp.finfo(m.dtype).eps * lax.stop_gradient(jnp.max(m))


def _cholesky(solver: Spectral, m: Float[Array, "*grid"], prior: Block, floor: Any = 0) -> Block:
    """The upper factor of the block, with its jitter."""
    block, terms = solver.basis.block(m, solver.low_modes), len(solver.terms)
    if terms:
        border = jax.vmap(solver.project)(m * jnp.stack(solver.polynomials()))[:, : len(prior)]
        block = jnp.block([[border], [border[:, terms:].T, block]])
    # LAPACK works by columns. Transposing a symmetric matrix going in, and its factor coming out,
    # spares a copy at every use.
    block += prior + jnp.eye(len(prior), dtype=m.dtype) * (_jitter(m) + floor)
    return cholesky(block.T).T


def _by_rows(solver: Spectral, m: Float[Array, "*grid"], prior: Block) -> Block:
    """The same factor, with the fullest cells added by QR. Only the others then need jitter."""
    count = min(m.size, _FULLEST)
    fullest = unsplittable(lambda x: lax.top_k(x, count)[1], lax.stop_gradient(m).ravel())
    cells = jnp.unravel_index(fullest, m.shape)
    trend = [polynomial[cells][:, None] for polynomial in solver.polynomials()]
    rows = jnp.hstack([*trend, solver.basis.rows(cells, solver.low_modes)])
    # The floor is what rounding does to a row anyway. It keeps the root differentiable.
    floor = jnp.finfo(m.dtype).eps * _jitter(m)
    rest = _cholesky(solver, m.at[cells].set(0), prior, floor)
    _, upper = qr(jnp.vstack([jnp.sqrt(m[cells] + floor)[:, None] * rows, rest]))
    return upper * jnp.sign(jnp.diagonal(upper))[:, None]


@jax.jit
def _factorise(solver: Spectral, hessian: Field) -> _Factor:
    m = hessian.values
    low, high = jnp.split(hessian.amplitudes, [solver.block_size])
    if isinstance(hessian, Varying):
        prior, high = hessian.block(low.size), high * jnp.mean(hessian.profile)
    else:
        prior = jnp.diag(low)
    upper = quick = _cholesky(solver, m, prior)
    if in_float32(m):
        # The jitter adds about jitter·tr(H⁻¹) to ln det H. One fixed probe estimates that.
        probe = np.random.default_rng(0).choice([-1, 1], low.size).astype(np.float32)
        spread = jnp.sum(solve_lower(lax.stop_gradient(quick).T, jnp.asarray(probe)) ** 2)
        exact = solver.low_modes == solver.basis.size
        biased = ~(_jitter(m) * spread < (_EXACT_BIAS if exact else _BIAS))
        upper = if_needed(
            biased, lambda: jnp.where(biased, _by_rows(solver, m, prior), quick), lambda: quick
        )
    # On concentrated data the root mean square takes a third of the CG steps that the mean does.
    return _Factor(hessian, upper, high + jnp.sqrt(jnp.sum(m * m) / solver.basis.size))


@eqx.filter_jit
def _conjugate_gradients(
    solver: Spectral, factor: _Factor, rhs: Float[Array, " white"], tolerance: float
) -> tuple[Float[Array, " white"], Array]:
    """Solve Pᵀ H P x = rhs, in which form the residual's length is close to the energy norm."""
    # lineax takes an operator below 200·eps·n for a breakdown, and asks its steps to be as small
    # as its residual. Scaling the operator up disarms both; a unit right-hand side makes the
    # absolute tolerance a relative one.
    gain = 1e8

    def apply(x: Array) -> Array:
        def product() -> Array:
            return gain * solver.root_transpose(factor, factor.hessian * solver.root(factor, x))

        # The first call is for the starting point, which is zero.
        return if_needed(jnp.any(x != 0), product, lambda: x)

    largest = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(largest > 0, largest, 1)
    length = jnp.maximum(jnp.linalg.norm(rhs), 1)
    structure = jax.eval_shape(lambda x: x, rhs)
    operator = lx.FunctionLinearOperator(apply, structure, lx.positive_semidefinite_tag)
    steps = _SEARCH_STEPS if tolerance >= FINE else _MAX_STEPS
    cg = lx.CG(0, tolerance, jnp.linalg.norm, stabilise_every=None, max_steps=steps)
    x, _, stats = cg.compute(cg.init(operator, {}), rhs / length, {})
    x = x * (gain * length) * largest
    return x, (stats["num_steps"] < steps) & jnp.all(jnp.isfinite(x))


def _high_mode_log_det(
    m: Float[Array, "*grid"], precision: Float[Array, " high"]
) -> Float[Array, ""]:
    """Σ over modes k and cells x of ln(1 + m(x)/precision(k)), at the cost of a sum over each."""
    top = jnp.log(jnp.sum(m))
    log_m = jnp.log(jnp.maximum(m.ravel(), jnp.exp(top - _DEPTH)))
    log_precision = jnp.log(precision)
    a, weight_a = _quadrature(log_m, top - _DEPTH, top)
    b, weight_b = _quadrature(log_precision, jnp.min(log_precision), jnp.max(log_precision) + 1)
    return jnp.sum(weight_a[:, None] * jax.nn.softplus(a[:, None] - b) * weight_b)


def _quadrature(
    points: Float[Array, " n"], low: Float[Array, ""], high: Float[Array, ""]
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Even nodes, and weights with Σ weight·f(node) ≈ Σ f(point) for smooth f.

    Cubic B-splines spread each point, which keeps the sum twice differentiable in it.
    """
    spacing = (high - low) / (_NODES - 7)
    position = (points - low) / spacing + 3
    cell = jnp.floor(position)
    f = position - cell
    # Sum the powers of f in each cell first: the spline is a cubic in f.
    powers = jnp.stack([jnp.ones_like(f), f, f * f, f * f * f], axis=-1)
    sums = jnp.zeros((_NODES, 4), f.dtype).at[cell.astype(jnp.int32)].add(powers)
    spline = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
    weights = sum(jnp.roll(jnp.sum(sums * row, axis=1), i - 1) for i, row in enumerate(spline))
    weights = jnp.asarray(weights)
    sharpened = weights - (jnp.roll(weights, 1) - 2 * weights + jnp.roll(weights, -1)) / 6
    return low + spacing * (jnp.arange(_NODES) - 3), sharpened
