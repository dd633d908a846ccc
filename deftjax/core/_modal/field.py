"""The best amplitudes and their prior. Each turn factors H once, and takes a step in both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import Scalar, log_sum, product, triangular
from .._solvers import Basis, Pairs, cholesky, solve_lower
from .._theory import Counts
from .prior import Amplitudes, Prior, Search, shortened

Values = Float[Array, "*grid"]
Square = Float[Array, "modes modes"]

# The most that a step raises ln of an expected count by, from where that count is 1.
_LONGEST = 2.0
# The share by which H's diagonal is raised, so that float32 can factor it.
_JITTER = 5e-6
# Steps of conjugate gradients, where the data couple the cells.
_REFINEMENTS = 6


class Field(NamedTuple):
    basis: Basis
    amplitudes: Amplitudes  # of ln Q, which is −φ
    prior: Prior
    root: Square  # rootᵀ root is H⁻¹

    @property
    def values(self) -> Values:
        return self.basis.expand(self.amplitudes)

    @property
    def variance(self) -> Values:
        """Of φ in each cell, in Laplace's approximation."""
        return self.basis.paired().variance(product(self.root.T, self.root))

    @property
    def freedom(self) -> Scalar:
        """The effective number of parameters, beside the level."""
        precision = jnp.exp(self.prior.log_precision(self.basis.spectrum)[0])
        return jnp.sum(1 - precision * jnp.sum(self.root * self.root, axis=0)) - 1

    def evidence(self, likelihood: Counts) -> Scalar:
        """Above the likelihood's baseline, in Laplace's approximation."""
        log_precision, _ = self.prior.log_precision(self.basis.spectrum)
        prior = jnp.sum(log_precision - jnp.exp(log_precision) * self.amplitudes**2) / 2
        action = likelihood.action(levelled(likelihood, self.values))
        return prior - action + jnp.sum(jnp.log(jnp.diagonal(self.root)))


def levelled(likelihood: Counts, values: Values) -> Values:
    """φ, at the level where as many data are expected as there are."""
    return log_sum(likelihood.log_curvature(-values)) - jnp.log(jnp.sum(likelihood.counts)) - values


def root_of(gram: Square, precision: Amplitudes) -> Square:
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    # LAPACK works by columns, so the transpose spares a copy.
    return solve_lower(cholesky((gram + eye * (precision + _JITTER * gram)).T), eye)


def _refined(apply: Callable[[Array], Array], root: Square, rhs: Amplitudes) -> Amplitudes:
    """Conjugate gradients for the H that `apply` applies, which `root` only comes near."""

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        x, residual, direction = state
        size = jnp.sum(residual * residual) + 1e-8
        pushed = product(root, apply(product(direction, root)))
        length = size / (jnp.sum(pushed * direction) + 1e-8)
        residual -= length * pushed
        onward = residual + jnp.sum(residual * residual) / size * direction
        return (x + length * direction, residual, onward), None

    white = product(root, rhs)
    return product(lax.scan(step, (0 * white, white, white), length=_REFINEMENTS)[0][0], root)


def _newton(
    likelihood: Counts, basis: Basis, pairs: Pairs, amplitudes: Amplitudes, precision: Amplitudes
) -> tuple[Amplitudes, Square]:
    field = levelled(likelihood, basis.expand(amplitudes))
    log_m = likelihood.log_curvature(field)
    gram, push = likelihood.information(basis, pairs, log_m)
    root = root_of(gram, precision)
    rhs = -basis.project(likelihood.force(field)) - precision * amplitudes
    if push is None:
        step = product(product(root, rhs), root)
    else:
        step = _refined(lambda x: basis.project(push(basis.expand(x))) + precision * x, root, rhs)
    room = _LONGEST - jnp.where(log_m < 0, log_m, 0)
    return amplitudes + shortened(step, basis.expand(step) / room), root


def _gaussian(counts: Values, basis: Basis) -> Amplitudes:
    """Along the open axes, whose trends are in standard units."""
    orders, eye = basis.spectrum.orders, np.eye(counts.ndim, dtype=counts.dtype)
    powers = np.where(basis.periodic, 0, orders)
    # For each mode of the second degree, the two axes that it is a product along.
    quadratic = basis.spectrum.trend & (np.sum(powers, axis=1) == 2)
    both = powers[:, :, None] * (powers[:, None] - eye) * quadratic[:, None, None] > 0
    both = both.reshape(len(both), -1).astype(counts.dtype)
    moments = product(basis.project(counts) / jnp.sum(counts), both).reshape(eye.shape)
    inverse = triangular.inverse(triangular.cholesky(moments * (0.99 - 0.99 * eye) + eye))
    return product(both, product(inverse.T, inverse).ravel()) / -2


def fit_modes(likelihood: Counts, basis: Basis, search: Search, bell: Any = 1.0) -> Field:
    """It starts from a Gaussian with the counts' covariance, to the power `bell`, or else level."""
    spectrum, pairs, dtype = basis.spectrum, basis.paired(), likelihood.counts.dtype

    def turn(state: tuple[Amplitudes, Prior, Prior, Square], _: None) -> tuple[tuple, None]:
        amplitudes, prior = state[:2]
        log_precision, slopes = prior.log_precision(spectrum)
        precision = jnp.exp(log_precision)
        amplitudes, root = _newton(likelihood, basis, pairs, amplitudes, precision)
        better = prior.improved(search, slopes, precision, amplitudes, root)
        return (amplitudes, better, prior, root), None

    prior = Prior(search.usual if search.first is None else search.first)
    count = len(spectrum.trend)
    first = jnp.zeros(count, dtype) if bell is None else bell * _gaussian(likelihood.counts, basis)
    start = first, prior, prior, jnp.zeros((count, count), dtype)
    amplitudes, _, prior, root = lax.scan(turn, start, length=search.turns)[0]
    return Field(basis, amplitudes, prior, root)


def refit(likelihood: Counts, field: Field, prior: Prior, turns: int) -> Field:
    """Under another prior, which stays as it is."""
    basis, pairs = field.basis, field.basis.paired()
    precision = jnp.exp(prior.log_precision(basis.spectrum)[0])

    def turn(state: tuple[Amplitudes, Square], _: None) -> tuple[tuple, None]:
        return _newton(likelihood, basis, pairs, state[0], precision), None

    amplitudes, root = lax.scan(turn, (field.amplitudes, field.root), length=turns)[0]
    return Field(basis, amplitudes, prior, root)
