"""Blurs: the chance K[j, x] of datum j from a point in cell x.

Given the expected counts m, each yields μ = K m, and the chances pⱼ = K[j] m / μⱼ of the cells.
"""

import abc
import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax import product, pytree
from ..core._solvers import Exact, Solver, Spectral
from .filtered import Filtered
from .origins import Origins, Table

Values = Float[Array, "*grid"]
Data = Float[Array, "*data"]

# Expected counts below e to this power are none, so that their products are normal numbers.
_LOG_NONE = -55.0
# Added to each μ in 2D and 3D. A datum that the field has left this far behind no longer pulls.
_LEAST = 1e-22
# The share of its information that a mode keeps at least.
_LEAST_KEPT = 1e-6

_einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class Blur(abc.ABC):
    @abc.abstractmethod
    def trace(self, log_m: Values) -> tuple[Origins, Data]:
        """Where the data came from, and ln μ."""

    @abc.abstractmethod
    def solver(self, direct: Solver) -> Solver:
        """For the H that it leads to."""


@pytree
class Matrix(Blur):
    """Along one axis. In logarithms, a datum keeps its pull however far the field is from it."""

    log_kernel: Float[Array, "data cells"]

    def trace(self, log_m: Values) -> tuple[Origins, Data]:
        terms = self.log_kernel + log_m
        top = lax.stop_gradient(jnp.max(terms, axis=1, keepdims=True))
        terms = jnp.exp(jnp.minimum(terms - top, 1))
        total = product(terms, jnp.ones_like(log_m))
        return Table(terms, 1 / total), top[:, 0] + jnp.log(total)

    def solver(self, direct: Solver) -> Solver:
        return Exact(direct)


@pytree
class Separable(Blur):
    """From the cells to one histogram for each level of noise.

    A level's blur is a sum of terms, each of which acts along the axes in turn.
    """

    factors: tuple[Float[Array, "levels terms seen cells"], ...]  # per axis
    shares: Float[Array, " levels"]  # of the data
    noise: Float[Array, "levels dim dim"]  # its typical covariance, in cells

    def forward(self, values: Values) -> Data:
        first, *others = self.factors
        values = _einsum("ltyx,x...->lt...y", first, values)
        for factor in others:
            values = _einsum("ltyx,ltx...->lt...y", factor, values)
        return jnp.sum(values, axis=1)

    def backward(self, weights: Data) -> Values:
        first, *others = self.factors
        weights = _einsum("ltyx,ly...->lt...x", first, weights)
        for factor in others:
            weights = _einsum("ltyx,lty...->lt...x", factor, weights)
        return jnp.sum(weights, axis=(0, 1))

    def traced_back(self, functions: tuple[Array, ...], m: Values) -> tuple[Array, ...]:
        """For each axis and level, the mean of some functions of the cell behind each datum."""
        weights, found = jnp.mean(jnp.sum(self.factors[0], axis=2), axis=2), []
        for a, (factor, own) in enumerate(zip(self.factors, functions)):
            margin = jnp.sum(m, tuple(b for b in range(m.ndim) if b != a)) + 1e-9
            kernel = (
                _einsum("lt,ltyx->lyx", weights if a else jnp.ones_like(weights), factor) * margin
                + 1e-15
            )
            found.append(product(kernel / jnp.sum(kernel, axis=2, keepdims=True), own))
        return tuple(found)

    def trace(self, log_m: Values) -> tuple[Origins, Data]:
        m = jnp.where(log_m > _LOG_NONE, jnp.exp(jnp.maximum(log_m, _LOG_NONE)), 0)
        expected = self.forward(m) + _LEAST
        # No derivative may form a power of μ, which float32 could not hold.
        fixed = lax.stop_gradient(expected)
        ratio = 1 + (expected - fixed) / fixed
        return _Traced(self, m, 1 / fixed / ratio), jnp.log(fixed) + jnp.log(ratio)

    def solver(self, direct: Solver) -> Solver:
        assert isinstance(direct, Spectral)
        angles = jnp.asarray(direct.basis.angles, self.noise.dtype)
        lost = _einsum("lab,abk->lk", self.noise, angles * angles[:, None])
        kept = product(self.shares, jnp.exp(-jnp.minimum(lost, 30)))
        kept = _LEAST_KEPT + (1 - _LEAST_KEPT) * kept
        return Filtered(direct, jnp.pad(kept, (len(direct.terms), 0), constant_values=1))


@pytree
class _Traced(Origins):
    blur: Separable
    m: Values
    inverse: Data  # of μ

    def mean(self, values: Values) -> Data:
        return self.blur.forward(self.m * values) * self.inverse

    def spread(self, weights: Data) -> Values:
        return self.m * self.blur.backward(weights * self.inverse)
