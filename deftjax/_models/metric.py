"""`tune`, and the default on one periodic axis: a metric and α, by evidence.

The prior penalises (−∇·M∇)^α, by default about a free Gaussian trend. The flow finds the best t for
an even M and α = 3; from there optax's L-BFGS climbs the evidence in all parameters at once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._intake import Model
from .._jax import Scalar, in_float32, in_lanes_on_cpu, product, select, take
from ..core._solvers import Field, Spectral, cholesky, forcing, solve_lower
from ..core._theory import (
    Likelihood,
    Optimum,
    Problem,
    at_peak,
    follow,
    implicit,
    or_placeholder,
    reach,
    spectral_problem,
    spectral_solver,
)
from .mixture import DOUBT, Mixture, alone, weighed

Parameters = Float[Array, " parameters"]

# Weak Gaussian priors give the evidence a peak even where it is flat, as it is for Gaussian data.
# These are the widths for t / α, each coordinate of ln M, and the logit of α.
_T_WIDTH, _METRIC_WIDTH, _ALPHA_WIDTH = 4.0, 1.0, 1.0
# About a base the field may well be flat, so there the trend's size is learned too.
# It is e to this many times a parameter of this width.
_TREND_STEP, _TREND_WIDTH = 3.0, 2.0
_ALPHA_RANGE = (2.0, 4.0)
# The budget of the ascent. A step whose solves are cut short, as on very sharp data, takes long
# and says little, so it counts several times over.
_MAX_STEPS, _BLUNT_COST, _MAX_CORRECTIONS = 100, 8, 20
_LONGEST_STEP = 1.0
# The pairs that L-BFGS keeps, and the share of the field's energy that tells about the parameters.
_MEMORY, _TELLING = 6, 0.3
# In standard deviations of the parameters: the step that ends the ascent in float32 and in float64,
# and the one that does if solves are cut short.
_ROUGH_STEP, _FINE_STEP, _CLOSE = 0.1, 1e-8, 0.5


def _traceless_basis(dim: int) -> np.ndarray:
    """Orthonormal symmetric matrices of zero trace, whose exponentials have determinant 1."""
    basis = [np.diag([1.0] * k + [-k] + [0] * (dim - k - 1)) for k in range(1, dim)]
    for a, b in zip(*np.triu_indices(dim, 1)):
        basis.append(np.zeros((dim, dim)))
        basis[-1][a, b] = basis[-1][b, a] = 1
    return np.reshape([m / np.linalg.norm(m) for m in basis], (-1, dim, dim))


def _exp(matrix: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """By scaling and squaring. `jax.scipy.linalg.expm` would double the time to compile."""
    result = eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    for k in range(6, 0, -1):
        result = eye + product(matrix, result) / (16 * k)
    for _ in range(4):
        result = product(result, result)
    return result


class _Family(NamedTuple):
    """Priors by their parameters: t / α, ln M, any size of the trend, and α's logit."""

    solver: Spectral
    alpha: int | None
    shrunk: bool  # whether the trend's size is learned

    @property
    def widths(self) -> np.ndarray:
        metric = [_METRIC_WIDTH] * len(_traceless_basis(len(self.solver.shape)))
        others = [_TREND_WIDTH] * self.shrunk + [_ALPHA_WIDTH] * (self.alpha is None)
        return np.array([_T_WIDTH, *metric, *others])

    def prior(self, data: Likelihood, x: Parameters) -> tuple[Problem, Scalar, Array]:
        basis = _traceless_basis(len(self.solver.shape))
        metric = _exp(jnp.sum(x[1 : 1 + len(basis), None, None] * basis, axis=0))
        low, high = _ALPHA_RANGE
        alpha = self.alpha or low + (high - low) * jax.nn.sigmoid(x[-1])
        trend = [jnp.exp(_TREND_STEP * x[1 + len(basis)])] if self.shrunk else []
        problem = spectral_problem(data, self.solver, alpha, metric, *trend)
        return problem, alpha * x[0], metric

    def loss(self, data: Likelihood, x: Parameters, field: Field, factor: Any) -> Scalar:
        problem, t, _ = self.prior(data, x)
        cost = jax.nn.softplus(t - problem.t_end) ** 2
        evidence = problem.evidence(t, field, problem.attach(factor, t, field))
        return jnp.sum((x / self.widths) ** 2) / 2 + cost - evidence

    def gradient(self, data: Likelihood, x: Parameters, known: tuple[Field, Any]) -> Parameters:
        """Of the loss along the best fields, in a form that can be differentiated further."""

        def loss(x: Parameters) -> Scalar:
            problem, t, _ = self.prior(data, x)
            return self.loss(data, x, implicit.best_field(problem, t, *known), known[1])

        return jax.grad(loss)(x)

    def spread(self, data: Likelihood, x: Parameters, field: Field) -> Float[Array, "k k"]:
        """A rough root of the parameters' covariance, from how they move the field's energy."""

        def log_precision(x: Parameters) -> tuple[Array, Array]:
            problem, t, _ = self.prior(data, x)
            precision = problem.stiffness(t) + problem.pinned
            return jnp.log(jnp.where(precision > 0, precision, 1)), precision * field.amplitudes**2

        slopes, energy = jax.jacfwd(log_precision, has_aux=True)(x)
        own = jnp.asarray(self.widths**-2, x.dtype)
        lower = cholesky(_TELLING * product(slopes.T * energy, slopes) + jnp.diag(own))
        return solve_lower(lower, jnp.eye(x.size, dtype=x.dtype)).T

    def force(self, data: Likelihood, x: Parameters, field: Field) -> Field:
        problem, t, _ = self.prior(data, x)
        return problem.force(problem.hessian(t, field), field)


class _Ascent(NamedTuple):
    x: Parameters
    field: Field
    factor: Any
    adjoint: Field
    loss: Scalar
    step: Parameters  # in standard deviations, roughly
    memory: Any
    steps: Int[Array, ""]
    sharp: Bool[Array, ""]  # whether the last gradient met its tolerance


def _ascend(family: _Family, data: Likelihood, x: Parameters, field: Field) -> _Ascent:
    """L-BFGS, which backs off a step that loses more than a rough field could explain."""
    tolerance, noise = (_ROUGH_STEP, 2e-5) if in_float32(x) else (_FINE_STEP, 1e-12)
    optimiser = optax.chain(optax.scale_by_lbfgs(_MEMORY, False), optax.scale(-1.0))
    blank, spread = optimiser.init(x), family.spread(data, x, field)

    def attempt(old: _Ascent) -> _Ascent:
        x, length = old.x + product(spread, old.step), jnp.linalg.norm(old.step)
        problem, t, _ = family.prior(data, x)
        # A step moves the field by about its own length, and one of Newton's follows a short one.
        accuracy = 4 * jnp.where(old.steps == 0, 1, jnp.minimum(length**2, 1))
        field, converged = reach(problem, t, old.field, t, accuracy, _MAX_CORRECTIONS, old.factor)
        factor = problem.factor(t, field)
        # `family.gradient`, but improving on the last adjoint.
        loss, (direct, by_field) = jax.value_and_grad(family.loss, (1, 2))(data, x, field, factor)
        residual = by_field - factor.hessian * old.adjoint
        change, sharp = problem.solver.solve(factor, residual, 3 * forcing(x))
        adjoint = old.adjoint + change
        gradient = direct + jax.grad(lambda x: family.force(data, x, field).dot(adjoint))(x)
        gradient = product(gradient, spread)
        slack = noise * (100 + jnp.abs(loss)) + 0.05 * jnp.minimum(length, 1)
        better = converged & (loss < old.loss + slack)
        better &= jnp.all(jnp.isfinite(gradient))
        # A pair that shows negative curvature would send L-BFGS downhill: start afresh.
        convex = jnp.sum(old.step * (gradient - old.memory[0].updates)) > 0
        memory = select(convex, old.memory, blank)
        step, memory = optimiser.update(gradient, memory, memory[0].params + old.step)
        step = jnp.asarray(step)
        step /= jnp.maximum(jnp.linalg.norm(product(spread, step)) / _LONGEST_STEP, 1)
        new = _Ascent(x, field, factor, adjoint, loss, step, memory, old.steps, sharp)
        new = select(better, new, old._replace(step=old.step / 3))
        return new._replace(steps=old.steps + jnp.where(sharp, 1, _BLUNT_COST), sharp=sharp)

    def moving(state: _Ascent) -> Bool[Array, ""]:
        going = jnp.linalg.norm(state.step) > jnp.where(state.sharp, tolerance, _CLOSE)
        return (state.steps == 0) | (going & (state.steps < _MAX_STEPS))

    problem, t, _ = family.prior(data, x)
    first = _Ascent(
        x,
        field,
        problem.factor(t, field),
        field.scale(0),
        jnp.full_like(x[0], jnp.inf),
        0 * x,
        blank,
        jnp.array(0),
        jnp.array(True),
    )
    return lax.while_loop(moving, attempt, first)


def _tune(family: _Family, data: Likelihood, start: Optimum) -> tuple[Parameters, Optimum]:
    x = jnp.zeros(family.widths.size, start.t.dtype)
    x = x.at[0].set(start.t / family.prior(data, x)[0].alpha)
    if family.shrunk:
        # From the size that the first fit has.
        trend = start.field.amplitudes[: len(family.solver.terms)]
        size = jnp.sqrt(jnp.mean(trend**2) / family.solver.basis.size) + 1e-3
        x = x.at[len(_traceless_basis(len(family.solver.shape))) + 1].set(
            jnp.log(size) / _TREND_STEP
        )
    top = _ascend(family, data, x, start.field)
    problem, t, _ = family.prior(data, top.x)
    converged = jnp.isfinite(top.loss) & ((jnp.linalg.norm(top.step) <= _CLOSE) | ~top.sharp)
    # The peak in t is about as wide as it was before tuning.
    span = t + jnp.array([-1, 1]) * jnp.minimum(0.65 * (start.span[1] - start.span[0]), 8)
    t_last = jnp.maximum(t + start.t_last - start.t, span[1])
    found = Optimum(t, top.field, converged, span, t_last)
    return jnp.where(converged, top.x, 0), or_placeholder(problem, found)


def fit_metric(
    likelihood: Likelihood, periodic: tuple[bool, ...], model: Model, shrunk: bool
) -> Mixture:
    """With `alpha` given there is no trend: the plain model, with its metric learned."""
    solver = spectral_solver(likelihood.counts.shape, periodic, trend=model.alpha is None)
    family = _Family(solver, model.alpha, shrunk and bool(solver.terms))
    even = spectral_problem(likelihood, solver, model.alpha or sum(_ALPHA_RANGE) / 2)
    pilot, _ = at_peak(lax.stop_gradient(even), coarse=True)
    x, solution = in_lanes_on_cpu(1, functools.partial(_tune, family), likelihood, pilot)
    fixed, t, _ = family.prior(lax.stop_gradient(likelihood), x)
    known = solution.field, fixed.factor(t, solution.field)
    x = implicit.root(family.gradient, likelihood, x, known, jnp.full(x.size, solution.converged))
    problem, t, metric = family.prior(likelihood, x)
    return alone(problem, *follow(problem, solution, t, known[1]), metric)


def fit_metric_about_base(
    likelihood: Likelihood, periodic: tuple[bool, ...], model: Model
) -> Mixture:
    """With the base, and without it in case it is badly wrong."""

    def fit_one(prior: tuple[Scalar, Scalar]) -> Mixture:
        strength, odds = prior
        centred = likelihood.centred(strength * likelihood.log_base)  # pyright: ignore
        return weighed(take(fit_metric(centred, periodic, model, True), 0), jnp.log(odds))

    priors = (0, 1), (2 * DOUBT, 2 * (1 - DOUBT))
    return lax.map(fit_one, tuple(jnp.array(x, likelihood.counts.dtype) for x in priors))
