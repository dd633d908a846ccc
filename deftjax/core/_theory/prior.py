"""The priors: Δ = (−∇²)^α in the form that each solver needs, and what t means as a length."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._jax import Scalar
from .._solvers import OPEN_SOLVERS, Banded, Cyclic, Solver, Spectral
from .likelihood import Likelihood
from .problem import Problem

# The path runs from where the softest mode is e⁻⁷ switched on to where the stiffest is e⁻⁷ short.
MARGIN = 7.0
T_START = -MARGIN
# This far beyond either end of the path, the field has stopped changing in any precision.
BEYOND = 25.0
# An open axis is embedded in a periodic one this much longer, which holds no counts. With a trend
# it needs less, since that takes up the difference between the ends.
_PADDING = {False: 1.5, True: 1.25}
# The prior standard deviation, in nats at the box's edge, of each polynomial in a trend.
_TREND_SIZE = 1e3
# No cosine's precision falls below this share of the mean count, so that float32 can factor H.
_LEAST_PRECISION = 2e-5


def log_softest(alpha: ArrayLike, open_line: bool) -> Scalar:
    """ln of roughly the least non-zero eigenvalue of Δ in a unit box."""
    return jnp.log((alpha + 1) * (np.pi / 2) if open_line else np.pi) * (2 * alpha)


def _is_open_line(solver: Solver) -> bool:
    return isinstance(solver, Banded) and not isinstance(solver, Cyclic)


def log_length(problem: Problem, t: Scalar) -> Scalar:
    """ln ℓ in units of the box, from β = ℓ^(2α−D)."""
    softest = log_softest(problem.alpha, _is_open_line(problem.solver.direct))
    log_beta = jnp.log(jnp.sum(problem.counts)) - t - softest
    return log_beta / (2 * problem.alpha - problem.counts.ndim)


def time_at(problem: Problem, log_ell: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The inverse of `log_length`."""
    power = 2 * problem.alpha - problem.counts.ndim
    return (log_length(problem, jnp.zeros(())) - log_ell) * power


def banded_problem(
    likelihood: Likelihood,
    solver_name: str,
    order: int,
    alpha: ArrayLike,
    free: ArrayLike,
    log_profile: ArrayLike = 0.0,
) -> Problem:
    """Penalise the α-th differences inside the box, with β multiplied by a profile.

    Polynomials of degree below `free` cost nothing. `order` bounds it, and sizes the solver. In
    the plain model both are α, and the solver "cyclic" then closes the axis on itself.
    """
    counts = likelihood.counts
    size, dtype = counts.shape[0], counts.dtype
    alpha = jnp.asarray(alpha, dtype)
    degrees = np.arange(1, order + 1, dtype=dtype)
    kind = Cyclic if solver_name == "cyclic" else OPEN_SOLVERS[solver_name]
    solver = kind((alpha == degrees).astype(dtype), jnp.asarray(free >= degrees, dtype), size)
    per_cell = alpha * math.log(size**2) - log_softest(alpha, _is_open_line(solver))
    log_stiffness = per_cell + (alpha - 1) * math.log(solver.unit**2) + log_profile
    # With fewer occupied cells than free polynomials the action has no minimum. A thousandth of
    # a count, spread over the box, gives it one.
    likelihood = likelihood.with_counts(counts + (jnp.sum(counts > 1e-3) < order) * (1e-3 / size))
    t_end = per_cell + alpha * math.log(4) + MARGIN
    log_stiffness = jnp.broadcast_to(log_stiffness, (size,))
    return Problem(likelihood, solver, log_stiffness, jnp.zeros(1, dtype), t_end, alpha).posed()


def spectral_solver(shape: tuple[int, ...], periodic: tuple[bool, ...], trend: bool) -> Spectral:
    padded = tuple(
        n if p else _smooth_number(n * (_PADDING[trend])) for n, p in zip(shape, periodic)
    )
    return Spectral(shape, padded, trend)


def _smooth_number(least: float) -> int:
    """The next size with no prime factor above 5, which FFTs are fast at."""
    n = math.ceil(least)
    while 30 ** n.bit_length() % n:
        n += 1
    return n


def spectral_problem(
    likelihood: Likelihood,
    solver: Spectral,
    alpha: ArrayLike,
    metric: Float[Array, "dim dim"] | None = None,
    trend_size: ArrayLike = _TREND_SIZE,
) -> Problem:
    """Penalise (−∇·metric ∇)^α, with lengths in units of the box and a metric of determinant 1."""
    dim, dtype, terms = likelihood.counts.ndim, likelihood.counts.dtype, len(solver.terms)
    alpha = jnp.asarray(alpha, dtype)
    metric = jnp.eye(dim, dtype=dtype) if metric is None else metric
    angles, sizes = solver.basis.angles[:, 1:], np.array(solver.shape)[:, None]
    # Neighbour differences along an axis, central ones across two.
    along, across = (2 * sizes * np.sin(angles / 2)) ** 2, sizes * np.sin(angles)
    laplacian = sum(
        metric[a, b] * jnp.asarray(along[a] if a == b else 2 * across[a] * across[b], dtype)
        for a in range(dim)
        for b in range(a + 1)
    )
    softest = log_softest(alpha, open_line=False)
    unpenalised = jnp.full(terms + 1, -jnp.inf, dtype)
    log_stiffness = jnp.concatenate([unpenalised, alpha * jnp.log(laplacian) - softest])
    pinned = (jnp.arange(log_stiffness.size) < terms) * (trend_size**-2 / solver.basis.size)
    t_end = alpha * math.log(np.sum(4.0 * sizes**2)) - softest + MARGIN
    return Problem(likelihood, solver, log_stiffness, pinned.astype(dtype), t_end, alpha).posed()
