"""The exact O(Gα²) solver for one open axis.

The state s = (φ, ∇φ/h, …, ∇^(α−1)φ/h^(α−1)) moves from cell to cell by s′ = A s + g u, where
A = I + h·shift and u is the amplitude that the prior penalises. Minimising over u from the last
cell backwards is a Riccati recursion for the cost to go, ½ sᵀ Uᵀ D U s with U unit upper
triangular. Updating U and D, rather than their product or the band of H, keeps every pivot
positive and takes the square root of the condition number.

States are lists of scalars, so under `vmap` each operation fills a vector's lanes with datasets.
"""

import functools
import math
import operator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import fused_scan, ratio, steady_log, total, with_default_checks
from .base import Field, Solver

# The pivots before any cell is seen: zero, but safe to divide by in float32.
NO_INFORMATION = 1e-30

# Datasets side by side fill at least one vector register, and gain nothing beyond the cache.
_FEWEST_LANES, _MOST_LANES, _CELLS_IN_CACHE = 8, 64, 2**13

State = list[Array]
# D, and the rows of U right of its diagonal.
Cost = tuple[list[Array], list[list[Array]]]


class Factor(NamedTuple):
    hessian: Field
    pivots: Float[Array, " cells"]  # posterior precision of each u, given the state before it
    gains: list[Float[Array, " cells"]]  # how its mean depends on that state
    diagonal: list[Float[Array, ""]]  # D in the first cell
    upper: list[list[Float[Array, ""]]]  # U in the first cell, right of the diagonal
    seam: Any = None  # what closes a periodic axis

    @property
    def scales(self) -> Float[Array, " white"]:
        """The standard deviations of the variables that H leaves independent."""
        return lax.rsqrt(jnp.concatenate([jnp.stack(self.diagonal), self.pivots]))


def whole_rows(upper: list[list[Array]]) -> list[list]:
    return [[0.0] * j + [1.0] + list(row) for j, row in enumerate(upper)]


def _is(x: Any, number: float) -> bool:
    return isinstance(x, float) and x == number


def _times(a: Any, b: Any) -> Any:
    """U's known zeros and ones are Python's, and cost no operation."""
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else a * b


def _plus(*terms: Any) -> Any:
    return functools.reduce(operator.add, [x for x in terms if not _is(x, 0)] or [0.0])


def _minus(a: Any, b: Any) -> Any:
    return a if _is(b, 0) else -b if _is(a, 0) else a - b


def eliminate_one(
    diagonal: list, rows: list, direction: list, precision: Array
) -> tuple[Array, list]:
    """Minimise the cost to go over one amplitude, updating D and U in place (Bierman)."""
    order = len(diagonal)
    pivot, gain = precision, [0.0] * order
    for j in reversed(range(order)):
        row = rows[j]
        reach = _plus(*map(_times, row, direction))
        pull = diagonal[j] * reach
        share = ratio(reach, pivot)
        rows[j] = [_minus(u, _times(share, k)) for u, k in zip(row, gain)]
        gain = [_plus(k, _times(pull, u)) for u, k in zip(row, gain)]
        grown = pivot + pull * reach
        diagonal[j] = diagonal[j] * ratio(pivot, grown)
        pivot = grown
    return pivot, gain


def _observe(diagonal: list, rows: list, weight: Array) -> None:
    """Add weight·φ²/2 to the cost to go, updating D and U in place (Gentleman)."""
    rest, grown = list(rows[0]), diagonal[0] + weight
    kept = ratio(diagonal[0], grown)
    diagonal[0], rows[0][1:], weight = grown, [kept * u for u in rest[1:]], weight * kept
    for j in range(1, len(diagonal)):
        pull = weight * rest[j]
        grown = diagonal[j] + pull * rest[j]
        kept, added = ratio(diagonal[j], grown), ratio(pull, grown)
        for k in range(j + 1, len(diagonal)):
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
    fusable: ClassVar[bool] = True

    @property
    def order(self) -> int:
        return self.direction.shape[-1]

    @property
    def lanes(self) -> int:
        return min(max(_CELLS_IN_CACHE // self.size, _FEWEST_LANES), _MOST_LANES)

    @property
    def unit(self) -> float:
        """h, midway between a cell and the box so that the pivots fit float32 at either end."""
        return self.size**-0.5

    def constant_direction(self) -> list[Array]:
        return list(lax.optimization_barrier(tuple(lax.stop_gradient(self.direction))))

    @property
    def known(self) -> Float[Array, " order"]:
        """D before any cell is seen."""
        nothing = np.full(self.order, NO_INFORMATION, self.free.dtype)
        return lax.select(self.free > 0, nothing, 1 / nothing)

    def effective(self, factor: Factor, noise: Float[Array, " white"]) -> Float[Array, " white"]:
        return noise * jnp.pad(self.free, (0, self.size), constant_values=1)

    def retreat(self, row: list) -> list:
        """row·A."""
        return [row[0]] + [b + self.unit * a for a, b in zip(row, row[1:])]

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Factor:
        assert isinstance(operator, lx.DiagonalLinearOperator)
        return _factorise(self, operator.diagonal)

    def compute(self, state: Factor, vector: Field, options: dict[str, Any]) -> Any:
        return _solved(self, state, vector), lx.RESULTS.successful, {}

    def root(self, factor: Factor, noise: Float[Array, " white"]) -> Field:
        return _root(self, factor, noise)

    def root_transpose(self, factor: Factor, rhs: Field) -> Float[Array, " white"]:
        return _root_transpose(self, factor, rhs)

    def log_det(self, factor: Factor) -> Float[Array, ""]:
        return _log_det(self, factor)

    def growth(self, factor: Factor, change: Field) -> Float[Array, ""]:
        return _growth(self, factor.hessian, change)

    def start(self, counts: Float[Array, " cells"]) -> Field:
        zeros = jnp.zeros_like(counts)
        if self.order < 3:
            return Field(zeros, zeros)
        x, mass = jnp.arange(self.size, dtype=counts.dtype), counts / jnp.sum(counts)
        square = (x - jnp.sum(mass * x)) ** 2
        gaussian = self.free[2] * square / (2 * jnp.sum(mass * square) + 1)
        return Field(gaussian + jnp.log(jnp.mean(jnp.exp(-gaussian))), zeros)

    def factorised(self, hessian: Field, solves: bool = True) -> Factor:
        """Unless it `solves`, it may do without gains."""
        (diagonal, upper), pivots, gains = self.eliminate(hessian, solves)
        return Factor(hessian, pivots, [ratio(gain, pivots) for gain in gains], diagonal, upper)

    def determinant(self, factor: Factor) -> Float[Array, ""]:
        """`log_det`, without its rule for derivatives."""
        # The flat prior on the polynomials is in units of the box, whatever the grid.
        to_box = 2 * math.log(self.unit * self.size) * np.arange(self.order, dtype=self.free.dtype)
        free = jnp.sum(self.free * (steady_log(jnp.stack(factor.diagonal)) - to_box))
        return total(steady_log(ratio(factor.pivots, factor.hessian.amplitudes))) + free

    def eliminate(self, hessian: Field, solves: bool) -> tuple[Cost, Array, list[Array]]:
        """The cost to go from the first cell, and each amplitude's pivot and unscaled gains."""
        direction, order = self.constant_direction(), self.order

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def step(cost: Cost, cell: Field) -> Any:
            diagonal, rows = list(cost[0]), whole_rows(cost[1])
            pivot, gains = eliminate_one(diagonal, rows, direction, cell.amplitudes)
            rows = [self.retreat(row) for row in rows]
            _observe(diagonal, rows, cell.values)
            upper = [row[j + 1 :] for j, row in enumerate(rows)]
            return (diagonal, upper), (pivot, gains if solves else [])

        zero = jnp.zeros((), hessian.values.dtype)
        last = list(self.known), [[zero] * (order - 1 - j) for j in range(order)]
        first, (pivots, gains) = fused_scan(step, last, hessian, reverse=True)
        return first, pivots, gains

    def pull_back(self, gains: list[Array], rhs: Field, last: State) -> tuple[State, Array]:
        """The force on the first state, and that on each amplitude given the state before it.

        `last` is a further force, on the state after the last cell.
        """
        direction = self.constant_direction()

        def step(force: list, cell: tuple[Field, list]) -> Any:
            push, gains = cell
            pull = push.amplitudes + _plus(*map(_times, direction, force))
            force = self.retreat([f - k * pull for f, k in zip(force, gains)])
            return [force[0] + push.values, *force[1:]], pull

        return fused_scan(step, last, (rhs, gains), reverse=True)

    def roll_out(self, gains: list[Array], first: State, innovations: Array) -> Field:
        """The field that starts in a state, and whose amplitudes follow their gains."""
        direction = self.constant_direction()

        def step(state: list, cell: tuple[Array, list]) -> Any:
            innovation, gains = cell
            drift = [a + self.unit * b for a, b in zip(state, state[1:])] + [state[-1]]  # A·state
            amplitude = innovation - _plus(*map(_times, gains, drift))
            return [s + g * amplitude for s, g in zip(drift, direction)], Field(state[0], amplitude)

        return fused_scan(step, first, (innovations, gains), reverse=False)[1]


@jax.jit
def _factorise(solver: Banded, hessian: Field) -> Factor:
    return solver.factorised(hessian)


def _by_sweep(solver: Banded, hessian: Field) -> Float[Array, ""]:
    solver = lax.stop_gradient(solver)
    return solver.determinant(solver.factorised(hessian, solves=False))


# ∂ ln det H/∂H is the diagonal of H⁻¹. The recursion's adjoint finds it in one more sweep, and in
# the square-root form's own variables, where a recursion for covariances would fail in float32.
_variances = jax.jit(jax.grad(_by_sweep, 1))


@jax.custom_jvp
def _log_det(solver: Banded, factor: Factor) -> Float[Array, ""]:
    return solver.determinant(factor)


@_log_det.defjvp
@with_default_checks
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    solver, factor = primals
    return _log_det(*primals), _variances(solver, factor.hessian).dot(tangents[1].hessian)


def _along(solver: Banded, hessian: Field, change: Field) -> Float[Array, ""]:
    return jax.jvp(lambda h: _by_sweep(solver, h), (hessian,), (change,))[1]


_growth = jax.custom_jvp(jax.jit(_along))
_growth_gradient = jax.jit(jax.grad(_along, (1, 2)))


# Its gradient in `change` is the variances, so that the growth itself is variances·change.
@_growth.defjvp
@with_default_checks
def _growth_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    moved, variances = _growth_gradient(*primals)
    return variances.dot(primals[2]), moved.dot(tangents[1]) + variances.dot(tangents[2])


def uncoupled(factor: Factor, force: State) -> State:
    """A force on the first state, as forces on α independent variables."""
    for j, row in enumerate(factor.upper):
        force = force[: j + 1] + [f - u * force[j] for f, u in zip(force[j + 1 :], row)]
    return force


def _backward(solver: Banded, factor: Factor, rhs: Field) -> tuple[State, Array]:
    """The force on each of the variables that H leaves independent: α first, then one per cell."""
    nothing = [jnp.zeros((), rhs.values.dtype)] * solver.order
    force, totals = solver.pull_back(factor.gains, rhs, nothing)
    return uncoupled(factor, force), totals


def _forward(solver: Banded, factor: Factor, first: State, rest: Array) -> Field:
    """The field in which those variables have these values."""
    for j in reversed(range(solver.order)):
        first[j] = _minus(first[j], _plus(*map(_times, factor.upper[j], first[j + 1 :])))
    return solver.roll_out(factor.gains, first, rest)


@jax.jit
def _solved(solver: Banded, factor: Factor, rhs: Field) -> Field:
    first, rest = _backward(solver, factor, rhs)
    first = list(map(ratio, first, factor.diagonal))
    return _forward(solver, factor, first, ratio(rest, factor.pivots))


@jax.jit
def _root_transpose(solver: Banded, factor: Factor, rhs: Field) -> Float[Array, " white"]:
    first, rest = _backward(solver, factor, rhs)
    return jnp.concatenate([jnp.stack(first), rest]) * factor.scales


@jax.jit
def _root(solver: Banded, factor: Factor, noise: Float[Array, " white"]) -> Field:
    first, rest = jnp.split(noise * factor.scales, [solver.order])
    return _forward(solver, factor, list(first), rest)
