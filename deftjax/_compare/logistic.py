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
from ..core._solvers import steady_cholesky
from ..core._theory import find_mode

Cells = Float[Array, " cells"]
Square = Float[Array, "features features"]
White = Float[Array, " features"]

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


class _Posterior(NamedTuple):
    labels: Labels
    table: Float[Array, "cells features"]
    widths: White

    @property
    def num_samples(self) -> Scalar:
        return total(self.labels.both)

    def field(self, z: White) -> Cells:
        return product(self.table, self.widths * z)

    def height(self, z: White) -> Scalar:
        return self.labels.gain(self.field(z)) - total(z * z) / 2

    def slope(self, z: White) -> White:
        return self.widths * product(self.labels.derivatives(self.field(z))[0], self.table) - z

    def factor(self, z: White) -> Square:
        _, curvature = self.labels.derivatives(self.field(z))
        return factor(product(self.table.T * curvature, self.table), self.widths)

    def gains(self, z: White, step: White, shares: Float[Array, " k"]) -> Float[Array, " k"]:
        return jax.vmap(self.height)(z + shares[:, None] * step)


def regress(labels: Labels, table: Float[Array, "cells features"], widths: White) -> Regression:
    posterior = _Posterior(labels, table, widths)
    # A decrement that rounding lets it reach.
    least, per_sample = (1e-5, 1e-11) if in_float32(table) else (1e-18, 1e-26)
    tolerance = least + per_sample * posterior.num_samples
    best, lower, decrement = find_mode(posterior, jnp.zeros_like(widths), tolerance)
    return Regression(best, lower, posterior.height(best) - log_det(lower) / 2, decrement < 0.1)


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
