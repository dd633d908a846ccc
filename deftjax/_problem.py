"""The action and the evidence of one histogram under one family of priors.

Everything is in cell units. With counts n and expected counts m = mean(n)·exp(−φ),

    S = ½ φ·βΔφ + Σ (m − n ln m),        H = βΔ + diag(m).

t is the paper's ln(N/β), shifted so that at t = 0 the prior's softest mode is as stiff as data
spread evenly over the box.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._solvers import Field, Solver
from ._tree import pytree

Scalar = Float[Array, ""]

# Precisions are held within exp(±this), inside float32's range and far outside what matters.
_LOG_RANGE = 69.0


@pytree
class Problem:
    counts: Float[Array, "*grid"]
    solver: Solver
    log_stiffness: Float[Array, " modes"]  # ln(βΔ / mean count) at t = 0; −inf where unpenalised
    pinned: Float[Array, "#modes"]  # precision that does not change with t
    t_end: Scalar  # where the Nyquist modes have saturated
    alpha: Scalar

    def log_expected(self, field: Field) -> Float[Array, "*grid"]:
        return jnp.log(jnp.mean(self.counts)) - field.values

    def stiffness(self, t: Scalar) -> Float[Array, " modes"]:
        """βΔ."""
        log = self.log_stiffness + (jnp.log(jnp.mean(self.counts)) - t)
        held = jnp.exp(jnp.clip(log, -_LOG_RANGE, _LOG_RANGE))
        return jnp.where(self.log_stiffness > -jnp.inf, held, 0)

    def hessian(self, t: Scalar, field: Field) -> Field:
        return Field(jnp.exp(self.log_expected(field)), self.stiffness(t) + self.pinned)

    def force(self, hessian: Field, field: Field) -> Field:
        """−∂S/∂φ, which the field equation sets to zero."""
        return Field(hessian.values - self.counts, -hessian.amplitudes * field.amplitudes)

    def drive(self, t: Scalar, field: Field) -> Field:
        """The right-hand side of the flow equation H dφ/dt = βΔφ, which is m − n on the path."""
        return Field(jnp.zeros_like(field.values), self.stiffness(t) * field.amplitudes)

    def _reference(self) -> tuple[Float[Array, "*grid"], Float[Array, "*grid"]]:
        """The counts and their logarithm as constants, both zero where a cell is near empty.

        Measuring S from them cancels its terms of size N cell by cell. They drop out of the
        evidence, so that it stays differentiable in a count of zero.
        """
        counts = lax.stop_gradient(self.counts)
        occupied = counts > 1e-3
        return jnp.where(occupied, counts, 0), jnp.log(jnp.where(occupied, counts, 1))

    def action(self, t: Scalar, field: Field) -> Scalar:
        """S, above what a perfect and unpenalised fit would have."""
        reference, log_reference = self._reference()
        excess = self.log_expected(field) - log_reference
        surplus = jnp.where(reference > 0, reference * jnp.expm1(excess), jnp.exp(excess))
        energy = jnp.sum(self.hessian(t, field).amplitudes * field.amplitudes * field.amplitudes)
        return energy / 2 + jnp.sum(surplus - self.counts * excess)

    def evidence(self, t: Scalar, field: Field, factor: Any = None) -> Scalar:
        """The log evidence above `baseline`, in Laplace's approximation about the best field."""
        if factor is None:
            factor = self.solver.factor(self.hessian(t, field))
        return -self.action(t, field) - self.solver.log_det(factor) / 2

    def baseline(self) -> Scalar:
        """The part of the log evidence that depends on the counts alone."""
        reference, log_reference = self._reference()
        log_total = jnp.log(jnp.sum(self.counts))
        perfect = self.counts * (log_reference - log_total) + (self.counts - reference)
        return jnp.sum(perfect) + log_total / 2

    def slope(self, t: Scalar, field: Field, velocity: Field) -> Scalar:
        """d evidence / dt along the path. S is stationary in φ, but the determinant is not."""
        hessian, stiffness = self.hessian(t, field), self.stiffness(t)
        change = Field(-hessian.values * velocity.values, -stiffness)
        _, growth = jax.jvp(
            lambda h: self.solver.log_det(self.solver.factor(h)), (hessian,), (change,)
        )
        return (jnp.sum(stiffness * field.amplitudes * field.amplitudes) - growth) / 2

    def growth(self, hessian: Field, field: Field, step: Field) -> Float[Array, "*grid"]:
        """How much `step` adds to the expected counts, free of cancellation."""
        m, x = hessian.values, step.values
        # A long step may revive a cell whose m has underflowed.
        return jnp.where(x > -1, m * jnp.expm1(-x), jnp.exp(self.log_expected(field) - x) - m)

    def rise(self, hessian: Field, field: Field, step: Field) -> Scalar:
        """S(field + step) − S(field), less its linear term."""
        energy = jnp.sum(hessian.amplitudes * step.amplitudes * step.amplitudes)
        return energy / 2 + jnp.sum(
            self.growth(hessian, field, step) + hessian.values * step.values
        )
