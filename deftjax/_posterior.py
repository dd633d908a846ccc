"""Posterior draws of the density, and what can be read from them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._grid import Grid
from ._statistics import Statistics, check_level, density_of
from ._tree import pytree, static


@pytree
class Summary:
    """One statistic, computed on each posterior draw."""

    draws: Float[Array, "*batch_n_shape"]
    _axis: int = static()

    @property
    def mean(self) -> Float[Array, "*batch_shape"]:
        return self.draws.mean(self._axis)

    @property
    def std(self) -> Float[Array, "*batch_shape"]:
        return self.draws.std(self._axis, ddof=1)

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The central credible interval, as (lower, upper)."""
        tail = (1 - check_level("level", level)) / 2
        # The k-th of n draws has k / (n + 1) of the posterior below it on average.
        n = self.draws.shape[self._axis]
        tail = jnp.maximum(tail * (n + 1) - 1, 0) / max(n - 1, 1)
        quantile: Any = np.quantile if isinstance(self.draws, np.ndarray) else jnp.quantile
        lower, upper = quantile(self.draws, jnp.stack([tail, 1 - tail]), axis=self._axis)
        return lower, upper

    def __repr__(self) -> str:
        return f"Summary(mean={self.mean}, std={self.std})"


@pytree
class Posterior(Statistics[Summary]):
    """Equally weighted draws of the density. Its statistics come with error bars."""

    grid: Grid
    length_scales: Float[Array, "*batch_n_dim"]
    effective_sample_size: Float[Array, "*batch"]  # how many independent draws they are worth
    _log_mass: Float[Array, "*batch_n_grid"]

    @property
    def densities(self) -> Float[Array, "*batch_n_grid"]:
        return self._statistic(density_of).draws

    def band(self, level: float = 0.9) -> tuple[Array, Array]:
        """The pointwise credible (lower, upper) of the density."""
        return self._statistic(density_of).interval(level)

    def _evaluate(self, evaluate: Callable[[Array, Grid], Any]) -> Summary:
        return Summary(evaluate(self._log_mass, self.grid), self.grid._depth)

    def __repr__(self) -> str:
        n = self._log_mass.shape[self.grid._depth]
        return f"Posterior({n} draws, effective_sample_size={self.effective_sample_size})"
