"""H for data that couple the cells, and its solves.

H = H₀ − L, where H₀ is that of direct data and L is the information that was lost. It is applied in
conjugate gradients, which a factor of H₀ preconditions. Away from the best field it may be
indefinite.
"""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax import Scalar, pytree
from .base import Field, Solver, final_tolerance

Values = Float[Array, "*grid"]
White = Float[Array, " white"]

# Steps of CG, within a search and outside one.
_SEARCH_STEPS, _MAX_STEPS = 100, 5000
# Along negative curvature, a step is at most this many times what direct data would give.
_LONGEST = 30.0


@pytree
class Coupled(Field, abc.ABC):
    """`values` and `amplitudes` are those of H₀."""

    @property
    def direct(self) -> Field:
        """H₀."""
        return Field(self.values, self.amplitudes)

    @abc.abstractmethod
    def push(self, values: Values) -> Values:
        """The data's part of H, applied to values."""

    @abc.abstractmethod
    def lost(self) -> Float[Array, "cells cells"]:
        """L."""

    @abc.abstractmethod
    def energy(self, many: Float[Array, "n *grid"]) -> Scalar:
        """Σ v · push(v)."""

    def __mul__(self, other: Field) -> Field:
        return Field(self.push(other.values), self.pull(other.amplitudes))


class Factor(NamedTuple):
    hessian: Coupled
    inner: Any
    lower: Float[Array, "white white"] | None = None  # Cholesky's of H, whitened by `inner`


class _Descent(NamedTuple):
    x: White
    residual: White
    direction: White
    size: Scalar  # of the residual, squared
    definite: Bool[Array, ""]
    steps: Int[Array, ""]


class Iterative(Solver):
    inner: Solver

    @property
    def direct(self) -> Solver:
        return self.inner

    def start(self, counts: Values) -> Field:
        return self.inner.start(counts)

    def effective(self, factor: Factor, noise: White) -> White:
        return self.inner.effective(factor.inner, noise)

    def whitened(self, factor: Factor, z: White) -> White:
        """Pᵀ H P z."""
        return self.root_transpose(factor, factor.hessian * self.root(factor, z))

    def compute(self, state: Factor, vector: Field, options: dict[str, Any]) -> Any:
        if (tolerance := options.get("tolerance")) is None:
            final = final_tolerance(vector.values), _MAX_STEPS
            solution, converged = _descend(self, self.rooted(state), vector, *final)
        else:
            solution, converged = _descend(self, state, vector, tolerance, _SEARCH_STEPS)
        result = lx.RESULTS.where(converged, lx.RESULTS.successful, lx.RESULTS.max_steps_reached)
        return solution, result, {}


@functools.partial(jax.jit, static_argnames="most")
def _descend(
    solver: Iterative, factor: Factor, rhs: Field, tolerance: ArrayLike, most: int
) -> tuple[Field, Bool[Array, ""]]:
    """Conjugate gradients that end with a step downhill where they meet negative curvature.

    lineax's take that for a breakdown.
    """
    white = solver.root_transpose(factor, rhs)
    largest = jnp.max(jnp.abs(white))
    white = white / jnp.where(largest > 0, largest, 1)
    size = jnp.sum(white * white)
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
