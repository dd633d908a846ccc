"""The precision of each mode, and the step that raises the evidence for it.

With k a mode's wave numbers, its precision is (c + Σ w k²)^α. There is a further factor for the
modes of each axis alone, so that margins may be rough while their dependence is smooth.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax import Scalar, product
from .._solvers import Basis, Spectrum, cholesky, solve_factored

Amplitudes = Float[Array, " modes"]

# The means and the widths of normal priors on the parameters: 3 ln w for each axis; 3 ln c; for
# each, ln of the factor on its own modes; ln of the trend's precision; and α.
USUAL = 2.0, 2.0, 0.0, -1.0, 5.0
_WIDTHS = 3.0, 5.0, 2.0, 4.0  # α's is the search's own
# The axes have this much more width in common.
_SHARED = 5.0
# Added to the information, so that a step stays short where the evidence is flat.
_DAMPING = 0.3
# Wave numbers are measured in these, so that α hardly moves the modes that the data decide.
_PIVOT = 4.0


def _for_each(values: tuple[float, ...], dim: int) -> np.ndarray:
    return np.repeat(values, [dim, 1, dim, 1, 1])


def _firmness(dim: int, alpha_width: float) -> np.ndarray:
    """The inverse of the parameters' prior covariance."""
    shared = _for_each((_SHARED, _SHARED, 0, 0, 0), dim)
    widths = _for_each((*_WIDTHS, alpha_width), dim)
    return np.linalg.inv(np.diag(widths**2) + np.outer(shared, shared))


class Prior(NamedTuple):
    parameters: Float[Array, " 2*dim+3"]

    @property
    def alpha(self) -> Scalar:
        return self.parameters[-1]

    def log_precision(self, spectrum: Spectrum) -> tuple[Amplitudes, Float[Array, "modes k"]]:
        """Also its derivatives in the parameters. The constant's is 1, and moves nothing."""
        dim, dtype = spectrum.orders.shape[1], self.parameters.dtype
        varies = spectrum.orders > 0
        is_wave = np.any(varies, axis=1, keepdims=True) & ~spectrum.trend[:, None]
        alone = is_wave & varies & (np.sum(varies, axis=1, keepdims=True) == 1)
        flags = np.column_stack([alone, spectrum.trend]).astype(dtype)
        squares = np.where(is_wave, (spectrum.numbers / _PIVOT) ** 2, 1)
        squares = np.pad(squares, ((0, 0), (0, 1)), constant_values=1).astype(dtype)
        terms = squares * jnp.exp(self.parameters[: dim + 1] / 3)
        total = jnp.sum(terms, axis=1, keepdims=True)
        linear = jnp.hstack([flags, is_wave.astype(dtype) * jnp.log(total)])
        slopes = jnp.hstack([is_wave.astype(dtype) / 3 * self.alpha * terms / total, linear])
        return product(linear, self.parameters[dim + 1 :]), slopes

    def improved(
        self,
        search: "Search",
        slopes: Array,
        precision: Amplitudes,
        amplitudes: Amplitudes,
        root: Array,
    ) -> "Prior":
        """A scoring step by the average information, as in REML. rootᵀ root is H⁻¹."""
        firmness = _firmness(len(self.parameters) // 2 - 1, search.alpha_width)
        squares, away = amplitudes**2 + jnp.sum(root * root, axis=0), self.parameters - search.usual
        rise = product(1 - precision * squares, slopes) / 2
        rise -= product(firmness.astype(away.dtype), away)
        moved = slopes * amplitudes[:, None]
        pull = precision[:, None] * moved
        information = product(pull.T, moved - product(root.T, product(root, pull))) / 2
        information += (firmness + _DAMPING * np.eye(away.size)).astype(away.dtype)
        change = solve_factored(cholesky(information), rise)
        lengths = jnp.abs(product(slopes, change)) / search.longest
        return Prior(self.parameters + shortened(change, lengths))

    def log_lengths(self, basis: Basis) -> Float[Array, " dim"]:
        """ln ℓ along each axis in units of the box, from β = ℓ^(2α−D) as in the plain model."""
        dim = len(basis.axes)
        own = self.parameters[:dim] / 6 - float(np.log(np.pi * _PIVOT))
        return own + jnp.sum(own) / jnp.maximum(2 * self.alpha - dim, 1) + jnp.log(basis.reach)

    def stretched(self, log_factor: Scalar) -> "Prior":
        """With every ℓ longer by this factor."""
        dim = len(self.parameters) // 2 - 1
        rate = 6 / (1 + dim / jnp.maximum(2 * self.alpha - dim, 1))
        return Prior(self.parameters + (np.arange(2 * dim + 3) < dim) * (rate * log_factor))


def shortened(step: Array, lengths: Array) -> Array:
    """By the greatest of its `lengths`, if that is above 1."""
    longest = jnp.max(lengths)
    return step / jnp.where(longest > 1, longest, 1)


class Search(NamedTuple):
    """How a prior is sought."""

    usual: Float[Array, " 2*dim+3"]  # the parameters that it is drawn to
    turns: int
    longest: float = 2.0  # the most that a turn changes ln of a precision by
    first: Float[Array, " 2*dim+3"] | None = None  # where it starts, if not at the usual ones
    alpha_width: float = 1.5  # of the normal prior on α


def parameters(dim: int, dtype: np.dtype, values: tuple[float, ...] = USUAL) -> Array:
    """From one value of each kind."""
    return jnp.asarray(_for_each(values, dim), dtype)
