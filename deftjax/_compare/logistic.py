"""The regression of the labels on features, under one Gaussian prior.

Coefficients are in units of the prior's standard deviations, so H is the identity plus the data's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, in_float32, product, total
from ..core._solvers import solve_lower, steady_cholesky

Cells = Float[Array, " cells"]
Square = Float[Array, "features features"]
White = Float[Array, " features"]

_MAX_STEPS = 60
# The shares of Newton's step that are tried.
_SHARES = 0.25 ** np.arange(5)
# The shares of a draw's step that are tried, and the nats by which it may be less likely than
# its Gaussian says.
_HELD, _LEEWAY = np.array([0, 0.25, 0.45, 0.7, 1]), 3.0


class Labels(NamedTuple):
    first: Cells  # the effective counts of each sample
    second: Cells

    @property
    def both(self) -> Cells:
        return self.first + self.second

    @property
    def share(self) -> Scalar:
        """Of the second."""
        return total(self.second) / total(self.both)

    def odds(self, field: Cells) -> Cells:
        return field + jnp.log(total(self.second) / total(self.first))

    def gain(self, field: Cells) -> Scalar:
        """The log likelihood above that of no difference, in a form that float32 can sum."""
        first, second = total(self.first), total(self.second)
        rare = jnp.where(second < first, field, -field)
        share, held = jnp.minimum(first, second) / (first + second), jnp.minimum(rare, 30)
        mixed = jnp.log1p(share * jnp.expm1(held)) + (rare - held)
        return total(jnp.where(second < first, self.second, self.first) * rare - self.both * mixed)

    def derivatives(self, field: Cells) -> tuple[Cells, Cells]:
        """The gain's slope, and minus its curvature."""
        yes, no = jax.nn.sigmoid(self.odds(field)), jax.nn.sigmoid(-self.odds(field))
        return self.second * no - self.first * yes, self.both * yes * no


def factor(gram: Square, widths: White) -> Square:
    """Of H."""
    return steady_cholesky(gram * widths * widths[:, None])


def log_det(lower: Square) -> Scalar:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


class Regression(NamedTuple):
    best: White
    lower: Square  # the factor of H
    log_evidence: Scalar  # up to a constant that no difference has too
    converged: Bool[Array, ""]


def _newton(labels: Labels, table: Array, widths: White, x: White) -> tuple[White, Square, Scalar]:
    """The step, the factor of H, and the decrement."""
    slope, curvature = labels.derivatives(product(table, widths * x))
    lower = factor(product(table.T * curvature, table), widths)
    half = solve_lower(lower, widths * product(slope, table) - x)
    return solve_lower(lower, half, transposed=True), lower, total(half * half)


def _height(labels: Labels, table: Array, widths: White, x: White) -> Scalar:
    return labels.gain(product(table, widths * x)) - total(x * x) / 2


def regress(labels: Labels, table: Float[Array, "cells features"], widths: White) -> Regression:
    """The search runs on constants. One last step of Newton's gives the exact derivative."""
    fixed, tolerance = (
        lax.stop_gradient((labels, table, widths)),
        1e-3 if in_float32(table) else 1e-12,
    )

    def climb(state: tuple[White, Scalar, Array]) -> tuple[White, Scalar, Array]:
        step, _, decrement = _newton(*fixed, state[0])
        tries = state[0] + _SHARES.astype(step.dtype)[:, None] * step
        heights = jax.vmap(lambda x: _height(*fixed, x))(tries)
        # Near the top, rounding would decide between them.
        return tries[jnp.where(decrement < 0.1, 0, jnp.argmax(heights))], decrement, state[2] + 1

    start = jnp.zeros_like(fixed[2]), jnp.asarray(jnp.inf, table.dtype), jnp.int32(0)
    x, decrement, _ = lax.while_loop(
        lambda s: (s[1] > tolerance) & (s[2] < _MAX_STEPS), climb, start
    )
    x += _newton(labels, table, widths, x)[0]
    lower = _newton(labels, table, widths, x)[1]
    evidence = _height(labels, table, widths, x) - log_det(lower) / 2
    return Regression(x, lower, evidence, decrement < 0.1)


def held_back(labels: Labels, table: Array, mode: White, step: White) -> White:
    """A Gaussian draw of the coefficients, cut short where the rows rule it out.

    Where one sample has no rows, the posterior is far steeper on one side than its Gaussian. The
    band would then hold zero just where the difference is plainest.
    """
    centre, change = product(table, mode), product(table, step)
    slope, curvature = labels.derivatives(centre)

    def excess(share: Scalar) -> Scalar:
        moved = share * change
        quadratic = total(moved * (slope - curvature * moved / 2))
        return labels.gain(centre) + quadratic - labels.gain(centre + moved)

    shares = jnp.asarray(_HELD, mode.dtype)
    excesses = lax.cummax(lax.stop_gradient(jax.vmap(excess)(shares)))
    return mode + step * jnp.interp(np.log1p(_LEEWAY), jnp.log1p(excesses), shares)
