"""H for data that leave open which cell each came from.

With pⱼ the chances of the cells behind datum j, the information that was lost is
Σ nⱼ (diag(pⱼ) − pⱼ pⱼᵀ).
"""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import Scalar, product, pytree
from ..core._solvers import Coupled

Values = Float[Array, "*grid"]
Data = Float[Array, "*data"]


class Origins(abc.ABC):
    """pⱼ, for every datum."""

    @abc.abstractmethod
    def mean(self, values: Values) -> Data:
        """pⱼ · values."""

    @abc.abstractmethod
    def spread(self, weights: Data) -> Values:
        """Σ weightⱼ pⱼ."""


@pytree
class Table(Origins):
    """Along one axis: each pⱼ is a row, times its scale."""

    rows: Float[Array, "data cells"]
    scales: Data

    def mean(self, values: Values) -> Data:
        return product(self.rows, values) * self.scales

    def spread(self, weights: Data) -> Values:
        return product(weights * self.scales, self.rows)

    def gram(self, weights: Data) -> Float[Array, "cells cells"]:
        """Σ weightⱼ pⱼ pⱼᵀ."""
        return product(self.rows.T * (weights * self.scales**2), self.rows)


@pytree
class Shared(Coupled):
    origins: Origins
    counts: Data
    imputed: Values  # Σ nⱼ pⱼ

    def push(self, values: Values) -> Values:
        shared = self.origins.spread(self.counts * self.origins.mean(values))
        return (self.values - self.imputed) * values + shared

    def lost(self) -> Float[Array, "cells cells"]:
        assert isinstance(self.origins, Table)
        return jnp.diag(self.imputed) - self.origins.gram(self.counts)

    def energy(self, many: Float[Array, "n *grid"]) -> Scalar:
        own, means = self.values - self.imputed, jax.vmap(self.origins.mean)(many)
        return jnp.sum(own * jnp.sum(many**2, axis=0)) + jnp.sum(self.counts * jnp.sum(means**2, 0))
