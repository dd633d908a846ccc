"""A likelihood that is any function f of the cells' normalised log density.

With z = ln mean exp(−φ), which f does not see, its term in the action is −f + N (e^z − 1 − z). The
second part fixes the field's level, and for counts makes the whole that of Poisson's law. N sets
the scale of t and of the preconditioner. No result depends on it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import Scalar, log_sum, product, pytree, total
from .._solvers import Coupled, Exact, Field
from .likelihood import Counts, Values
from .problem import CoupledProblem, Problem

Square = Float[Array, "cells cells"]


@pytree
class General(Counts):
    """`counts` are even and sum to N. `log_curvature` is that of such direct data."""

    value: Callable[[Values], Scalar]  # f, as a pytree
    log_cell: Scalar  # ln of a cell's volume
    reference: Scalar  # f where the field is level

    def action(self, field: Values) -> Scalar:
        return _action(self, field)

    def force(self, field: Values) -> Values:
        return -_gradient(self, field)

    def baseline(self) -> Scalar:
        """As for counts, whose likelihood is that of the cells' masses and not of the density."""
        size = jnp.sum(self.counts)
        return self.reference + size * self.log_cell + jnp.log(size) / 2

    def adapt(self, problem: Problem) -> "GeneralProblem":
        parts: dict[str, Any] = vars(problem) | {"solver": Exact(problem.solver)}
        return GeneralProblem(**parts)

    def with_counts(self, counts: Values) -> Self:
        return self


@jax.jit
def _action(data: General, field: Values) -> Scalar:
    log_mass = -data.with_base(field)
    level = log_sum(log_mass)
    gained = data.value(log_mass - level - data.log_cell) - data.reference
    z = level - math.log(field.size)
    return jnp.sum(data.counts) * (jnp.expm1(z) - z) - gained


_gradient = jax.jit(jax.grad(_action, 1))


@jax.jit
def _curvature(data: General, field: Values) -> Square:
    matrix = jax.jacfwd(_gradient, 1)(data, field).reshape(field.size, field.size)
    return (matrix + matrix.T) / 2


def _size(data: General, log_density: Values) -> Scalar:
    """N for counts. Of other data, the most of what their pull and their curvature suggest."""
    shape, shares = log_density.shape, jax.nn.softmax(log_density, axis=None)
    angles = np.pi * (np.indices(shape).T + 0.5) / shape
    wave = jnp.asarray(np.sum(np.cos(angles) + np.cos(2 * angles), axis=-1).T, shares.dtype)
    wave -= total(shares * wave)
    slope = jax.grad(lambda x: data.value(x - log_sum(x) + log_sum(log_density)))
    pull, bend = jax.jvp(slope, (log_density,), (wave,))
    bend = total(bend * wave) / (total(shares * wave**2) + 1e-6)
    rows = total(jax.grad(data.value)(log_density))
    return jnp.max(jnp.abs(jnp.stack([rows, total(jnp.abs(pull)) / 2, bend])), initial=1)


def general(
    function: Any, shape: tuple[int, ...], log_cell: Scalar, log_base: Values | None
) -> General:
    level = jnp.zeros(shape, log_cell.dtype)
    data = General(level + 1, function, log_cell, 0 * log_cell, log_base=log_base)
    start = -data.with_base(level) - math.log(level.size) - log_cell
    counts, reference = level + _size(data, start) / level.size, data.value(start)
    return dataclasses.replace(data, counts=counts, reference=lax.stop_gradient(reference))


@pytree
class Dense(Coupled):
    matrix: Square  # the data's part of H

    def push(self, values: Values) -> Values:
        return product(self.matrix, values.ravel()).reshape(values.shape)

    def lost(self) -> Square:
        return jnp.diag(self.values.ravel()) - self.matrix

    def energy(self, many: Float[Array, "n *grid"]) -> Scalar:
        many = many.reshape(len(many), -1)
        return jnp.sum(self.matrix * product(many.T, many))


@pytree
class GeneralProblem(CoupledProblem):
    likelihood: General  # pyright: ignore[reportIncompatibleVariableOverride, reportGeneralTypeIssues]

    def hessian(self, t: Scalar, field: Field) -> Dense:
        direct = super().hessian(t, field)
        matrix = _curvature(self.likelihood, field.values)
        return Dense(direct.values, direct.amplitudes, matrix)

    def beyond_linear(self, hessian: Field, field: Field, step: Field) -> tuple[Array, Array]:
        data, both = self.likelihood, (field.values, field.values + step.values)
        before, after = map(jax.value_and_grad(data.action), both)
        remainder = after[0] - before[0] - total(before[1] * step.values)
        # Where rounding could explain their difference, the trapezoid rule is the better.
        trapezoid = total((after[1] - before[1]) * step.values) / 2
        sizes = jnp.abs(data.reference) + jnp.abs(before[0]) + jnp.sum(data.counts)
        rounded = jnp.abs(remainder - trapezoid) < 8 * jnp.finfo(sizes.dtype).eps * sizes
        return jnp.where(rounded, trapezoid, remainder), before[1] - after[1]
