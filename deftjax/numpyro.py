"""Densities in NumPyro models, fitted or unknown. This needs the `numpyro` extra."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

try:
    import numpyro
    from numpyro.distributions import Distribution, LogNormal, Normal, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError("This needs NumPyro. Install deftjax's `numpyro` extra.") from error

from ._intake import array_module, as_floats
from ._jax import map_batch
from ._result import Estimate, in_numbers
from .core import Prior
from .core._prior import interpolated

__all__ = ["Density", "Field", "field"]

# By default ℓ is log-normal about this share of the box, within a factor of e.
_TYPICAL_LENGTH = 0.1


def _box(bounds: Any) -> Any:
    low, high = jnp.moveaxis(jnp.asarray(bounds), -1, 0)
    if low.shape[-1] == 1:
        return constraints.interval(low[..., 0], high[..., 0])
    return constraints.independent(constraints.interval(low, high), 1)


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
        return _box(self.estimate.grid.bounds)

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


class Field(Distribution):
    """The density that has `log_density` at a prior's centres, and is linear between them.

    Its support is the prior's box.
    """

    arg_constraints: Any = {}
    pytree_data_fields = ("prior", "log_density")

    def __init__(
        self, prior: Prior, log_density: Float[Array, "*grid"], *, validate_args: bool | None = None
    ):
        self.prior, self.log_density, dim = prior, log_density, len(prior.grid_size)
        super().__init__((), (dim,) * (dim > 1), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _box(self.prior.bounds)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # pyright: ignore
        (for_cells, for_offsets), prior = jax.random.split(key), self.prior
        masses, sizes = jnp.exp(self.log_density).ravel(), jnp.array(prior.grid_size)
        flat = jax.random.choice(for_cells, masses.size, sample_shape, p=masses)
        cells = jnp.stack(jnp.unravel_index(flat, prior.grid_size), axis=-1)
        # Each cell's mass lies in a triangle that reaches the next centres.
        u = (cells + jnp.sum(jax.random.uniform(for_offsets, (2, *cells.shape)), 0) - 0.5) / sizes
        u = jnp.where(jnp.array(prior.periodic), u % 1, 1 - jnp.abs(1 - jnp.abs(u)))
        return (prior.bounds[:, 0] + u * prior.lengths).reshape(self.shape(sample_shape))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "*shape"]:
        """−inf outside an open axis. A periodic one wraps."""
        value, dim = jnp.asarray(value, self.log_density.dtype), len(self.prior.grid_size)
        shape = value.shape[: value.ndim - len(self.event_shape)]
        if value.shape != shape + self.event_shape:
            raise ValueError(f"`value` must have shape (..., {dim}); got {value.shape}.")
        return interpolated(self.prior, self.log_density, value.reshape(-1, dim)).reshape(shape)


def field(name: str, prior: Prior, length_scale: Any = None) -> Field:
    """An unknown density, inside a NumPyro model and outside any plate.

    It samples the sites `{name}_length_scale` and `{name}_white`, and records the density on
    `prior.centers` as `{name}_density`.

    Args:
        length_scale: ℓ, or a distribution for it. By default it is log-normal, about a tenth of
            the box.
    """
    if not isinstance(prior, Prior):
        raise TypeError("`field` takes a prior: field(name, deftjax.core.Prior(64, bounds)).")
    if length_scale is None:
        length_scale = LogNormal(jnp.mean(jnp.log(_TYPICAL_LENGTH * prior.lengths)))
    if isinstance(length_scale, Distribution):
        length_scale = numpyro.sample(f"{name}_length_scale", length_scale)
    white: Any = numpyro.sample(f"{name}_white", Normal().expand([prior.size]).to_event(1))
    if white.ndim > 1:
        raise ValueError("`field` is one density. Call it outside the plate, and use it inside.")
    log_density = prior.log_density(white, length_scale)
    numpyro.deterministic(f"{name}_density", jnp.exp(log_density))
    return Field(prior, log_density)
