"""The exact O(Gα²) solver for one open axis.

The state s = (φ, ∇φ/h, …, ∇^(α−1)φ/h^(α−1)) moves from cell to cell by s′ = A s + g u, where
A = I + h·shift and u is the amplitude that the prior penalises. Minimising over u from the last
cell backwards is a Riccati recursion for the cost to go, ½ sᵀ Uᵀ D U s with U unit upper
triangular. Updating U and D, rather than their product or the band of H, keeps every pivot
positive and takes the square root of the condition number.

States are lists of scalars, so `vmap` vectorises each operation over datasets.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Float

from .._boundary import own_rules
from .._compile import one_kernel
from .base import Field, Solver

# The pivots before any cell is seen: zero, but safe to divide by in float32.
_NO_INFORMATION = 1e-30


class _Factor(NamedTuple):
    hessian: Field
    pivots: Float[Array, " cells"]  # posterior precision of each u, given the state before it
    gains: list[Float[Array, " cells"]]  # how its mean depends on that state
    diagonal: list[Float[Array, ""]]  # D in the first cell
    upper: list[list[Float[Array, ""]]]  # U in the first cell, right of the diagonal


def _scan(step: Callable[..., Any], carry: Any, cells: Any, *, reverse: bool) -> Any:
    return one_kernel(lambda *args: lax.scan(step, *args, reverse=reverse), carry, cells)


@jax.custom_jvp
def _ratio(x: Array, y: Array) -> Array:
    """x / y, with derivatives that form no power of y: pivots span most of float32's range."""
    return lax.div(x, y)


@_ratio.defjvp
@own_rules
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    ratio = _ratio(x, y)
    return ratio, (dx - ratio * dy) * _ratio(lax.full_like(y, 1), y)


def _log(x: Array) -> Array:
    """ln x, safe to differentiate repeatedly at any magnitude."""
    size = lax.stop_gradient(x)
    return jnp.log(size) + jnp.log1p((x - size) / size)


def _eliminate(diagonal: list, rows: list, direction: list, precision: Array) -> tuple[Array, list]:
    """Minimise the cost to go over one amplitude, updating D and U in place (Bierman)."""
    order = len(diagonal)
    pivot, gain = precision, [0.0] * order
    for j in reversed(range(order)):
        row = rows[j]
        reach = sum(row[k] * direction[k] for k in range(j, order))
        pull = diagonal[j] * reach
        share = _ratio(reach, pivot)
        rows[j] = [row[k] - share * gain[k] if k > j else row[k] for k in range(order)]
        gain = [gain[k] + pull * row[k] if k >= j else 0.0 for k in range(order)]
        grown = pivot + pull * reach
        diagonal[j] = diagonal[j] * _ratio(pivot, grown)
        pivot = grown
    return pivot, gain


def _observe(diagonal: list, rows: list, weight: Array) -> None:
    """Add weight·φ²/2 to the cost to go, updating D and U in place (Gentleman)."""
    order = len(diagonal)
    rest: list = [1.0] + [0.0] * (order - 1)
    for j in range(order):
        grown = diagonal[j] + weight * rest[j] * rest[j]
        kept, added = _ratio(diagonal[j], grown), _ratio(weight * rest[j], grown)
        for k in range(j + 1, order):
            rest[k], rows[j][k] = (
                rest[k] - rest[j] * rows[j][k],
                kept * rows[j][k] + added * rest[k],
            )
        diagonal[j], weight = grown, weight * kept


class Banded(Solver):
    """One compiled solver serves several priors, because both of its arrays may be traced."""

    direction: Float[Array, " order"]  # g: 1 at the entry whose difference is penalised
    free: Float[Array, " order"]  # 1 for each degree of polynomial that is free, 0 if it is absent
    size: int = eqx.field(static=True)
    exact_root: ClassVar[bool] = True

    @property
    def order(self) -> int:
        return self.direction.shape[-1]

    @property
    def unit(self) -> float:
        """h, midway between a cell and the box so that the pivots fit float32 at either end."""
        return self.size**-0.5

    def constant_direction(self) -> list[Array]:
        return list(lax.optimization_barrier(tuple(lax.stop_gradient(self.direction))))

    def retreat(self, row: list) -> list:
        """row·A."""
        return [row[0]] + [b + self.unit * a for a, b in zip(row, row[1:])]

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        return _factorise(self, operator.diagonal)

    def compute(self, state: _Factor, vector: Field, options: dict[str, Any]) -> Any:
        return self.root(state, self.root_transpose(state, vector)), lx.RESULTS.successful, {}

    def root(self, factor: _Factor, noise: Float[Array, " white"]) -> Field:
        return _forward(self, factor, noise)

    def root_transpose(self, factor: _Factor, rhs: Field) -> Float[Array, " white"]:
        return _backward(self, factor, rhs)

    def log_det(self, factor: _Factor) -> Float[Array, ""]:
        # The flat prior on the polynomials is in units of the box, whatever the grid.
        to_box = 2 * jnp.arange(self.order) * math.log(self.unit * self.size)
        free = jnp.sum(lax.stop_gradient(self.free) * (_log(jnp.stack(factor.diagonal)) - to_box))
        return jnp.sum(_log(_ratio(factor.pivots, factor.hessian.amplitudes))) + free

    def start(self, counts: Float[Array, " cells"]) -> Field:
        zeros = jnp.zeros_like(counts)
        if self.order < 3:
            return Field(zeros, zeros)
        x, mass = jnp.arange(self.size, dtype=counts.dtype), counts / jnp.sum(counts)
        square = (x - jnp.sum(mass * x)) ** 2
        gaussian = self.free[2] * square / (2 * jnp.sum(mass * square) + 1)
        return Field(gaussian + jnp.log(jnp.mean(jnp.exp(-gaussian))), zeros)


@jax.jit
def _factorise(solver: Banded, hessian: Field) -> _Factor:
    direction, order = solver.constant_direction(), solver.order

    def step(cost: tuple[list, list], cell: Field) -> Any:
        diagonal = list(cost[0])
        rows = [[0.0] * j + [1.0] + list(row) for j, row in enumerate(cost[1])]
        pivot, gains = _eliminate(diagonal, rows, direction, cell.amplitudes)
        rows = [solver.retreat(row) for row in rows]
        _observe(diagonal, rows, cell.values)
        return (diagonal, [row[j + 1 :] for j, row in enumerate(rows)]), (pivot, gains)

    zero = jnp.zeros((), hessian.values.dtype)
    known = jnp.where(solver.free > 0, zero + _NO_INFORMATION, 1 / _NO_INFORMATION)
    last = list(known), [[zero] * (order - 1 - j) for j in range(order)]
    (diagonal, upper), (pivots, gains) = _scan(step, last, hessian, reverse=True)
    gains = [_ratio(gain, pivots) for gain in gains]
    return _Factor(hessian, pivots, gains, diagonal, upper)


@jax.jit
def _backward(solver: Banded, factor: _Factor, rhs: Field) -> Float[Array, " white"]:
    direction = solver.constant_direction()

    def step(force: list, cell: tuple[Field, list]) -> Any:
        push, gains = cell
        total = push.amplitudes + sum(g * f for g, f in zip(direction, force))
        force = solver.retreat([f - k * total for f, k in zip(force, gains)])
        return [force[0] + push.values, *force[1:]], total

    last = [jnp.zeros((), rhs.values.dtype)] * solver.order
    force, totals = _scan(step, last, (rhs, factor.gains), reverse=True)
    for j, row in enumerate(factor.upper):
        force[j + 1 :] = [f - u * force[j] for f, u in zip(force[j + 1 :], row)]
    first = jnp.stack(force) * lax.rsqrt(jnp.stack(factor.diagonal))
    return jnp.concatenate([first, totals * lax.rsqrt(factor.pivots)])


@jax.jit
def _forward(solver: Banded, factor: _Factor, noise: Float[Array, " white"]) -> Field:
    direction, order = solver.constant_direction(), solver.order

    def step(state: list, cell: tuple[Array, list]) -> Any:
        innovation, gains = cell
        drift = [a + solver.unit * b for a, b in zip(state, state[1:])] + [state[-1]]
        amplitude = innovation - sum(k * s for k, s in zip(gains, drift))
        return [s + g * amplitude for s, g in zip(drift, direction)], Field(state[0], amplitude)

    first = list(noise[:order] * lax.rsqrt(jnp.stack(factor.diagonal)))
    for j in reversed(range(order)):
        first[j] -= sum(u * s for u, s in zip(factor.upper[j], first[j + 1 :]))
    innovations = noise[order:] * lax.rsqrt(factor.pivots)
    return _scan(step, first, (innovations, factor.gains), reverse=False)[1]
