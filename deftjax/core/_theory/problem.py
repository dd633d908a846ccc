"""The action and the evidence of one likelihood under one family of priors.

Everything is in cell units. With m the curvature of the likelihood,

    S = ½ φ·βΔφ + the likelihood's action,        H = βΔ + diag(m).

t is the paper's ln(N/β), shifted so that at t = 0 the prior's softest mode is as stiff as data
spread evenly over the box.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from ..._jax import Scalar, pytree, total
from .._solvers import Field, Solver
from .likelihood import Likelihood

# Precisions are held within exp(±this), inside float32's range and far outside what matters.
_LOG_RANGE = 69.0


@jax.custom_jvp
@jax.jit
def _held_exp(log: Array) -> Array:
    return jnp.where(log > -jnp.inf, jnp.exp(jnp.clip(log, -_LOG_RANGE, _LOG_RANGE)), 0)


_held_exp.defjvps(lambda dlog, value, _: value * dlog)


@pytree
class Problem:
    likelihood: Likelihood
    solver: Solver
    log_stiffness: Float[Array, " modes"]  # ln(βΔ / mean count) at t = 0; −inf where unpenalised
    pinned: Float[Array, "#modes"]  # precision that does not change with t
    t_end: Scalar  # where the Nyquist modes have saturated
    alpha: Scalar
    tolerance_scale: ClassVar[float] = 1.0  # Newton's, which is squared near the peak
    convex: ClassVar[bool] = True  # whether the action is, which it is where no datum couples cells

    def posed(self) -> "Problem":
        """In the form that its likelihood needs."""
        return self.likelihood.adapt(self)

    @property
    def counts(self) -> Float[Array, "*grid"]:
        return self.likelihood.counts

    # An inner `jit` here or on `action` can abort XLA's compiler on 0.10.2.
    def stiffness(self, t: Scalar) -> Float[Array, " modes"]:
        """βΔ."""
        return _held_exp(self.log_stiffness + (self.likelihood.log_mean - t))

    def hessian(self, t: Scalar, field: Field) -> Field:
        curvature = jnp.exp(self.likelihood.log_curvature(field.values))
        return Field(curvature, self.stiffness(t) + self.pinned)

    def force(self, hessian: Field, field: Field) -> Field:
        """−∂S/∂φ, which the field equation sets to zero."""
        return Field(self.likelihood.force(field.values), -hessian.pull(field.amplitudes))

    def drive(self, t: Scalar, field: Field) -> Field:
        """The right-hand side of the flow equation H dφ/dt = βΔφ, which is m − n on the path."""
        zeros = jnp.zeros_like(field.values)
        return Field(zeros, self.stiffness(t) * field.amplitudes)

    def action(self, t: Scalar, field: Field) -> Scalar:
        """S, above what a perfect and unpenalised fit would have."""
        energy = total(self.hessian(t, field).pull(field.amplitudes) * field.amplitudes)
        return energy / 2 + self.likelihood.action(field.values)

    def factor(self, t: Scalar, field: Field) -> Any:
        return self.solver.factor(self.hessian(t, field))

    def attach(self, factor: Any, t: Scalar, field: Field) -> Any:
        """A `factor` made here, whose determinant then moves with the problem, t and the field."""
        return factor._replace(hessian=self.hessian(t, field))

    def evidence(self, t: Scalar, field: Field, factor: Any) -> Scalar:
        """The log evidence above the baseline, in Laplace's approximation about the best field."""
        return -self.action(t, field) - self.solver.log_det(factor) / 2

    def slope(self, drive: Field, field: Field, change: Field, factor: Any) -> Scalar:
        """d evidence / dt along the path, from dH/dt. S is stationary in φ, but H is not."""
        energy = total(drive.amplitudes * field.amplitudes)
        return (energy - self.solver.growth(factor, change)) / 2

    def remaining(self, t: Scalar, field: Field, action: Scalar) -> Scalar:
        """Of the `action`, what a rougher field could still take away."""
        return action

    def noise(self, field: Field) -> Scalar:
        """The action of Poisson noise, about (1 − exp(−6m))/2 in a cell.

        Linear binning leaves two thirds of that in 1D, or half in 2D.
        """
        m = jnp.exp(self.likelihood.log_curvature(field.values))
        return total(jnp.expm1(-6 * m)) / (-3 if m.ndim == 1 else -4)

    def beyond_linear(self, hessian: Field, field: Field, step: Field) -> tuple[Array, Array]:
        """What `step` adds to the data's action beyond its linear term, and to their force.

        The first is in parts, which are to be summed.
        """
        return self.likelihood.beyond_linear(field.values, hessian.values, step.values)

    def rise(self, hessian: Field, field: Field, step: Field) -> Scalar:
        """S(field + step) − S(field), less its linear term."""
        energy = total(hessian.pull(step.amplitudes) * step.amplitudes)
        return energy / 2 + total(self.beyond_linear(hessian, field, step)[0])


@pytree
class CoupledProblem(Problem):
    """For data that couple the cells."""

    # Away from the best field, the determinant is much further off than that of direct data.
    tolerance_scale: ClassVar[float] = 0.1
    convex: ClassVar[bool] = False

    def remaining(self, t: Scalar, field: Field, action: Scalar) -> Scalar:
        """An estimate: that of direct data which would exert the same force."""
        hessian, log_m = (
            Problem.hessian(self, t, field),
            self.likelihood.log_curvature(field.values),
        )
        seen = jnp.maximum(hessian.values - self.likelihood.force(field.values), 0)
        energy = jnp.sum(hessian.pull(field.amplitudes) * field.amplitudes)
        return energy / 2 + jnp.sum(xlogy(seen, seen) - seen * log_m + (hessian.values - seen))
