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

from ..._jax import one_kernel, own_rules, steady_log
from .base import Field, Solver

# The pivots before any cell is seen: zero, but safe to divide by in float32.
NO_INFORMATION = 1e-30

# D, and the rows of U right of its diagonal.
Cost = tuple[list[Array], list[list[Array]]]


class _Factor(NamedTuple):
    hessian: Field
    pivots: Float[Array, " cells"]  # posterior precision of each u, given the state before it
    gains: list[Float[Array, " cells"]]  # how its mean depends on that state
    diagonal: list[Float[Array, ""]]  # D in the first cell
    upper: list[list[Float[Array, ""]]]  # U in the first cell, right of the diagonal


def _scan(step: Callable[..., Any], carry: Any, cells: Any, *, reverse: bool) -> Any:
    return one_kernel(lambda *args: lax.scan(step, *args, reverse=reverse), carry, cells)


@jax.custom_jvp
def ratio(x: Array, y: Array) -> Array:
    """x / y, with derivatives that form no power of y: pivots span most of float32's range."""
    return lax.div(x, y)


@ratio.defjvp
@own_rules
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value = ratio(x, y)
    return value, (dx - value * dy) * ratio(lax.full_like(y, 1), y)


def whole_rows(upper: list[list[Array]]) -> list[list]:
    return [[0.0] * j + [1.0] + list(row) for j, row in enumerate(upper)]


def eliminate_one(
    diagonal: list, rows: list, direction: list, precision: Array
) -> tuple[Array, list]:
    """Minimise the cost to go over one amplitude, updating D and U in place (Bierman)."""
    order = len(diagonal)
    pivot, gain = precision, [0.0] * order
    for j in reversed(range(order)):
        row = rows[j]
        reach = sum(row[k] * direction[k] for k in range(j, order))
        pull = diagonal[j] * reach
        share = ratio(reach, pivot)
        rows[j] = [row[k] - share * gain[k] if k > j else row[k] for k in range(order)]
        gain = [gain[k] + pull * row[k] if k >= j else 0.0 for k in range(order)]
        grown = pivot + pull * reach
        diagonal[j] = diagonal[j] * ratio(pivot, grown)
        pivot = grown
    return pivot, gain


def _observe(diagonal: list, rows: list, weight: Array) -> None:
    """Add weight·φ²/2 to the cost to go, updating D and U in place (Gentleman)."""
    order = len(diagonal)
    rest: list = [1.0] + [0.0] * (order - 1)
    for j in range(order):
        grown = diagonal[j] + weight * rest[j] * rest[j]
        kept, added = ratio(diagonal[j], grown), ratio(weight * rest[j], grown)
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

    @property
    def known(self) -> Float[Array, " order"]:
        """D before any cell is seen."""
        nothing = jnp.full_like(self.free, NO_INFORMATION)
        return jnp.where(self.free > 0, nothing, 1 / NO_INFORMATION)

    def effective(self, noise: Float[Array, " white"]) -> Float[Array, " white"]:
        return noise * jnp.pad(self.free, (0, self.size), constant_values=1)

    def drift(self, state: list) -> list:
        """A·state."""
        return [a + self.unit * b for a, b in zip(state, state[1:])] + [state[-1]]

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
        free = jnp.sum(
            lax.stop_gradient(self.free) * (steady_log(jnp.stack(factor.diagonal)) - to_box)
        )
        return jnp.sum(steady_log(ratio(factor.pivots, factor.hessian.amplitudes))) + free

    def start(self, counts: Float[Array, " cells"]) -> Field:
        zeros = jnp.zeros_like(counts)
        if self.order < 3:
            return Field(zeros, zeros)
        x, mass = jnp.arange(self.size, dtype=counts.dtype), counts / jnp.sum(counts)
        square = (x - jnp.sum(mass * x)) ** 2
        gaussian = self.free[2] * square / (2 * jnp.sum(mass * square) + 1)
        return Field(gaussian + jnp.log(jnp.mean(jnp.exp(-gaussian))), zeros)

    def eliminate(self, hessian: Field) -> tuple[Cost, Array, list[Array]]:
        """The cost to go from the first cell, and each amplitude's pivot and unscaled gains."""
        direction, order = self.constant_direction(), self.order

        def step(cost: Cost, cell: Field) -> Any:
            diagonal, rows = list(cost[0]), whole_rows(cost[1])
            pivot, gains = eliminate_one(diagonal, rows, direction, cell.amplitudes)
            rows = [self.retreat(row) for row in rows]
            _observe(diagonal, rows, cell.values)
            return (diagonal, [row[j + 1 :] for j, row in enumerate(rows)]), (pivot, gains)

        zero = jnp.zeros((), hessian.values.dtype)
        last = list(self.known), [[zero] * (order - 1 - j) for j in range(order)]
        first, (pivots, gains) = _scan(step, last, hessian, reverse=True)
        return first, pivots, gains

    def pull_back(self, gains: list[Array], rhs: Field) -> tuple[list[Array], Array]:
        """The force on the first state, and that on each amplitude given the state before it."""
        direction = self.constant_direction()

        def step(force: list, cell: tuple[Field, list]) -> Any:
            push, gains = cell
            total = push.amplitudes + sum(g * f for g, f in zip(direction, force))
            force = self.retreat([f - k * total for f, k in zip(force, gains)])
            return [force[0] + push.values, *force[1:]], total

        last = [jnp.zeros((), rhs.values.dtype)] * self.order
        return _scan(step, last, (rhs, gains), reverse=True)

    def roll_out(self, gains: list[Array], first: list[Array], innovations: Array) -> Field:
        """The field that starts in a state, and whose amplitudes follow their gains."""
        direction = self.constant_direction()

        def step(state: list, cell: tuple[Array, list]) -> Any:
            innovation, gains = cell
            drift = self.drift(state)
            amplitude = innovation - sum(k * s for k, s in zip(gains, drift))
            return [s + g * amplitude for s, g in zip(drift, direction)], Field(state[0], amplitude)

        return _scan(step, first, (innovations, gains), reverse=False)[1]


@jax.jit
def _factorise(solver: Banded, hessian: Field) -> _Factor:
    (diagonal, upper), pivots, gains = solver.eliminate(hessian)
    return _Factor(hessian, pivots, [ratio(gain, pivots) for gain in gains], diagonal, upper)


@jax.jit
def _backward(solver: Banded, factor: _Factor, rhs: Field) -> Float[Array, " white"]:
    force, totals = solver.pull_back(factor.gains, rhs)
    for j, row in enumerate(factor.upper):
        force[j + 1 :] = [f - u * force[j] for f, u in zip(force[j + 1 :], row)]
    first = jnp.stack(force) * lax.rsqrt(jnp.stack(factor.diagonal))
    return jnp.concatenate([first, totals * lax.rsqrt(factor.pivots)])


@jax.jit
def _forward(solver: Banded, factor: _Factor, noise: Float[Array, " white"]) -> Field:
    order = solver.order
    first = list(noise[:order] * lax.rsqrt(jnp.stack(factor.diagonal)))
    for j in reversed(range(order)):
        first[j] -= sum(u * s for u, s in zip(factor.upper[j], first[j + 1 :]))
    return solver.roll_out(factor.gains, first, noise[order:] * lax.rsqrt(factor.pivots))
