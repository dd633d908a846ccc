"""Data that leave open which cell each came from: noisy, censored or smeared.

With K the blur, the data's action is Σ m − Σ nⱼ ln (K m)ⱼ, which is not convex. Its force is
m − ñ, where ñ = Σ nⱼ pⱼ shares each datum out over the cells that it may have come from.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._columns import along
from .._jax import Scalar, pytree
from ..core._solvers import Basis, Field, Pairs
from ..core._theory import Counts, CoupledProblem, Problem
from .blur import Blur, Data, Separable, Values
from .origins import Origins, Shared

# A step that lowers φ by more than this is taken to gain no more from the blurred data.
_LONGEST = 40.0


def _gained(origins: Origins, counts: Data, step: Values) -> tuple[Scalar, Values, Data]:
    """What a step adds to Σ n ln μ, and the shares by which m and μ grow."""
    growth = jnp.expm1(jnp.minimum(-step, _LONGEST))
    grown = jnp.maximum(origins.mean(growth), 1e-6 - 1)
    # Where μ would vanish, the step must count as far too long.
    each = jnp.where(grown > 2e-6 - 1, jnp.log1p(grown), -1e6 * jnp.sign(counts))
    return jnp.sum(counts * each), growth, grown


@pytree
class Blurred(Counts):
    """`counts` only stand for the data, and have the sum of `exact` and `blurred`.

    `log_curvature` and `beyond_linear` are those of direct data. `BlurredProblem` adds the rest.
    """

    exact: Values  # the data whose cells are known
    blurred: Data  # negative for a condition that rows had to meet
    blur: Blur
    log_reference: Data  # about ln μ. The action is measured from it, which float32 needs.
    offset: Scalar  # of the evidence

    def action(self, field: Values) -> Scalar:
        _, log_expected = self.blur.trace(self.log_curvature(field))
        gained = jnp.sum(self.blurred * (log_expected - self.log_reference))
        return self._deviance(field, self.exact) - gained

    def imputed(self, field: Values) -> Values:
        """ñ, without the exact data."""
        return self.blur.trace(self.log_curvature(field))[0].spread(self.blurred)

    def force(self, field: Values) -> Values:
        return jnp.exp(self.log_curvature(field)) - self.imputed(field) - self.exact

    def remainder(self, field: Values, step: Values) -> Scalar:
        origins, _ = self.blur.trace(self.log_curvature(field))
        linear = jnp.sum(origins.spread(self.blurred) * step)
        return super().remainder(field, step) - (_gained(origins, self.blurred, step)[0] + linear)

    def information(self, basis: Basis, pairs: Pairs, log_m: Values) -> tuple[Array, Any]:
        """The matrix takes the axes for independent in tracing a datum back."""
        assert isinstance(self.blur, Separable)
        m, (origins, log_expected) = jnp.exp(log_m), self.blur.trace(log_m)
        direct = jnp.sum(self.exact) / jnp.sum(self.counts)
        expected = jnp.exp(log_expected) * along((1 - direct) * self.blur.shares, 0, m.ndim + 1)

        def of_level(total: Array, one: tuple[tuple[Array, ...], Values]) -> tuple[Array, None]:
            return total + dataclasses.replace(basis, axes=one[0]).paired().gram(one[1]), None

        levels = self.blur.traced_back(basis.axes, m), expected
        gram = lax.scan(of_level, direct * super().information(basis, pairs, log_m)[0], levels)[0]
        return (
            gram,
            lambda values: direct * m * values + origins.spread(expected * origins.mean(values)),
        )

    def baseline(self) -> Scalar:
        shares = self.log_reference - jnp.log(jnp.sum(self.counts))
        return self._perfect(self.exact) + jnp.sum(self.blurred * shares) + self.offset

    def adapt(self, problem: Problem) -> "BlurredProblem":
        parts: dict[str, Any] = vars(problem) | {"solver": self.blur.solver(problem.solver)}
        return BlurredProblem(**parts)

    def with_counts(self, counts: Values) -> Self:
        return dataclasses.replace(self, counts=counts, exact=self.exact + (counts - self.counts))


@pytree
class BlurredProblem(CoupledProblem):
    likelihood: Blurred  # pyright: ignore[reportIncompatibleVariableOverride, reportGeneralTypeIssues]

    def hessian(self, t: Scalar, field: Field) -> Shared:
        direct, data = super().hessian(t, field), self.likelihood
        origins, _ = data.blur.trace(data.log_curvature(field.values))
        imputed = origins.spread(data.blurred)
        return Shared(direct.values, direct.amplitudes, origins, data.blurred, imputed)

    def noise(self, field: Field) -> Scalar:
        return jnp.sum(self.likelihood.exact) / jnp.sum(self.counts) * super().noise(field)

    def beyond_linear(self, hessian: Field, field: Field, step: Field) -> tuple[Array, Array]:
        assert isinstance(hessian, Shared)
        remainder, push = super().beyond_linear(hessian, field, step)
        origins = hessian.origins
        gained, growth, grown = _gained(origins, hessian.counts, step.values)
        linear = jnp.sum(hessian.imputed * step.values)
        imputed = (1 + growth) * origins.spread(hessian.counts / (1 + grown))
        remainder = jnp.sum(remainder) - (gained + linear)
        return remainder, push - (imputed - hessian.imputed)
