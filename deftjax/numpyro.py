"""An estimate as a NumPyro distribution, which needs the `numpyro` extra."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError("This needs NumPyro. Install deftjax's `numpyro` extra.") from error

from ._intake import array_module, as_floats
from ._jax import map_batch
from ._result import Estimate, in_numbers

__all__ = ["Density"]


class Density(Distribution):
    """An estimate, or a batch of them, as a prior or a likelihood.

    Its support is the estimate's box, and its values are plain numbers. `log_prob` is `logpdf`,
    which spreads a point mass over its cell.
    """

    arg_constraints: Any = {}
    pytree_data_fields = ("estimate",)

    def __init__(self, estimate: Estimate, *, validate_args: bool | None = None):
        if not isinstance(estimate, Estimate):
            raise TypeError("`Density` takes an Estimate: Density(deftjax.fit(samples)).")
        self.estimate, dim = in_numbers(estimate), estimate.grid.ndim
        super().__init__(estimate.batch_shape, (dim,) * (dim > 1), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        low, high = jnp.moveaxis(jnp.asarray(self.estimate.grid.bounds), -1, 0)
        if not self.event_shape:
            return constraints.interval(low[..., 0], high[..., 0])
        return constraints.independent(constraints.interval(low, high), 1)

    def _paired(self, method: Callable[..., Any], value: Any) -> Array:
        """Each member at its own values, where an estimate would ask all at every one."""
        rank, value = len(self.batch_shape), as_floats("value", value)
        shape = value.shape[: value.ndim - len(self.event_shape)]
        shape = jnp.broadcast_shapes(shape, self.batch_shape)
        batch, xp = shape[len(shape) - rank :], array_module(value)
        fits = self.estimate
        if batch != self.batch_shape:
            fits = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[rank:]), fits)
        rows = xp.broadcast_to(value, shape + self.event_shape)
        rows = xp.moveaxis(rows.reshape(-1, *batch, *self.event_shape), 0, rank)
        return jnp.moveaxis(map_batch(method, rank)(fits, rows), rank, 0).reshape(shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # pyright: ignore
        points = self.estimate.sample(key, math.prod(sample_shape))
        return jnp.moveaxis(points, len(self.batch_shape), 0).reshape(self.shape(sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "*shape"]:
        return self._paired(Estimate.logpdf, value)

    def cdf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        return self._paired(Estimate.cdf, value)

    def icdf(self, q: ArrayLike) -> Float[Array, "*shape"]:
        return self._paired(Estimate.ppf, q)

    @property
    def mean(self) -> Float[Array, "*batch_dim"]:
        return self.estimate.mean()

    @property
    def variance(self) -> Float[Array, "*batch_dim"]:
        return self.estimate.variance()

    def entropy(self) -> Float[Array, "*batch"]:
        return self.estimate.entropy()
