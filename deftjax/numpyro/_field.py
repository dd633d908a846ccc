"""An unknown density as a distribution, and its prior inside a model."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, LogNormal, Normal, constraints

from .._jax import map_batch
from ..core import Prior
from ..core._prior import interpolated
from ._batched import Batched, with_spare_axes, without_spare_axes
from ._supports import box

# One member: its prior, and its log density on the cells.
Member = tuple[Prior, Float[Array, "*grid"]]

# By default ℓ is log-normal about this share of the box, within a factor of e.
_TYPICAL_LENGTH = 0.1


def _log_density(member: Member, rows: Float[Array, "n *dim"]) -> Float[Array, " n"]:
    prior, values = member
    return interpolated(prior, values, jnp.asarray(rows, values.dtype).reshape(len(rows), -1))


def _draw(count: int, member: Member, key: PRNGKeyArray) -> Float[Array, "count dim"]:
    (prior, values), (for_cells, for_offsets) = member, jax.random.split(key)
    flat = jax.random.choice(for_cells, values.size, (count,), p=jnp.exp(values).ravel())
    cells = jnp.stack(jnp.unravel_index(flat, prior.grid_size), axis=-1)
    # Each cell's mass lies in a triangle that reaches the next centres.
    offsets = jnp.sum(jax.random.uniform(for_offsets, (2, *cells.shape)), 0) - 0.5
    u = (cells + offsets) / jnp.array(prior.grid_size)
    u = jnp.where(jnp.array(prior.periodic), u % 1, 1 - jnp.abs(1 - jnp.abs(u)))
    return prior.bounds[:, 0] + u * prior.lengths


class _Marginal:
    """Along one axis, a straight piece between each two of its ends and centres."""

    def __init__(self, member: Member, a: int = 0):
        prior, values = member
        size, others = values.shape[a], tuple(b for b in range(values.ndim) if b != a)
        heights = jnp.sum(jax.nn.softmax(values, axis=None), others) * size / prior.lengths[a]
        ends = heights[np.array([0, -1])]
        ends = jnp.full(2, jnp.mean(ends)) if prior.periodic[a] else ends
        self.heights = jnp.concatenate([ends[:1], heights, ends[1:]])
        shares = (np.r_[0, np.arange(0.5, size), size] / size).astype(values.dtype)
        self.knots = prior.bounds[a, 0] + shares * prior.lengths[a]
        self.widths = np.diff(shares) * prior.lengths[a]
        masses = self.widths * (self.heights[1:] + self.heights[:-1]) / 2
        self.below = jnp.cumsum(jnp.pad(masses, (1, 0)))

    def _piece(self, table: Array, values: Array) -> tuple[Array, Array, Array]:
        """Where they fall in the table, with the height and the slope there."""
        i = jnp.searchsorted(table[1:-1], values, side="right")
        return i, self.heights[i], (jnp.diff(self.heights) / self.widths)[i]

    def cdf(self, x: Array) -> Array:
        x = jnp.clip(x, self.knots[0], self.knots[-1])
        i, height, slope = self._piece(self.knots, x)
        past = x - self.knots[i]
        return jnp.minimum(self.below[i] + past * (height + slope * past / 2), 1)

    def icdf(self, q: Array) -> Array:
        i, height, slope = self._piece(self.below, q)
        mass = q - self.below[i]
        past = 2 * mass / (height + jnp.sqrt(jnp.maximum(height**2 + 2 * slope * mass, 1e-36)))
        return jnp.where(
            (q < 0) | (q > 1), jnp.nan, jnp.minimum(self.knots[i] + past, self.knots[-1])
        )

    def moments(self) -> Float[Array, "2"]:
        """The mean and the variance, for which two Gauss points in each piece are exact."""
        parts = (0.5 + np.array([[-1], [1]]) / 12**0.5).astype(self.widths.dtype)
        x = self.knots[:-1] + parts * self.widths
        masses = (self.heights[:-1] + parts * jnp.diff(self.heights)) * self.widths / 2
        mean = jnp.sum(masses * x)
        return jnp.stack([mean, jnp.sum(masses * (x - mean) ** 2)])


def _moments(member: Member) -> Float[Array, "2 *dim"]:
    each = [_Marginal(member, a).moments() for a in range(member[1].ndim)]
    return each[0] if len(each) == 1 else jnp.stack(each, axis=1)


class Field(Batched):
    """The density that has `log_density` at a prior's centres, and is linear between them.

    Its support is the prior's box. Any further axes of `log_density` come first, and make a batch.
    """

    def __init__(
        self,
        prior: Prior,
        log_density: Float[Array, "*batch_grid"],
        *,
        validate_args: bool | None = None,
    ):
        log_density, dim = jnp.asarray(log_density), len(prior.grid_size)
        if log_density.shape[-dim:] != prior.grid_size:
            raise ValueError(
                f"`log_density` must end with the prior's cells, {prior.grid_size}; got shape "
                f"{log_density.shape}."
            )
        batch = log_density.shape[:-dim]
        priors = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape), prior)
        self._padded = with_spare_axes((priors, log_density))
        super().__init__(batch, (dim,) * (dim > 1), validate_args=validate_args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 5 held the two apart."""
        if "_padded" not in state:
            state["_padded"] = with_spare_axes((state.pop("prior"), state.pop("log_density")))
        vars(self).update(state)

    @property
    def _parameters(self) -> Member:
        return without_spare_axes(self._padded)

    @property
    def prior(self) -> Prior:
        return self._parameters[0]

    @property
    def log_density(self) -> Float[Array, "*batch_grid"]:
        return self._parameters[1]

    @property
    def _members(self) -> tuple[int, ...]:
        return self.prior.bounds.shape[:-2]

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return box(self.prior.bounds)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # pyright: ignore
        members, draw = self._members, functools.partial(_draw, math.prod(sample_shape))
        keys = jax.random.split(key, members) if members else key
        points = map_batch(draw, len(members))(self._parameters, keys)
        return jnp.moveaxis(points, len(members), 0).reshape(
            sample_shape + members + self.event_shape
        )

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "*shape"]:
        """−inf outside an open axis. A periodic one wraps."""
        return self._paired(_log_density, value)

    def _along_line(self, method: Callable[[_Marginal, Array], Array], value: Any) -> Array:
        if self.event_shape:
            raise ValueError(f"`{method.__name__}` is for a field in 1D.")
        return self._paired(lambda member, x: method(_Marginal(member), jnp.asarray(x)), value)

    def cdf(self, value: ArrayLike) -> Float[Array, "*shape"]:
        return self._along_line(_Marginal.cdf, value)

    def icdf(self, q: ArrayLike) -> Float[Array, "*shape"]:
        return self._along_line(_Marginal.icdf, q)

    def _moment(self, index: int) -> Float[Array, "*batch_dim"]:
        return map_batch(lambda one: _moments(one)[index], len(self._members))(self._parameters)

    @property
    def mean(self) -> Float[Array, "*batch_dim"]:
        return self._moment(0)

    @property
    def variance(self) -> Float[Array, "*batch_dim"]:
        return self._moment(1)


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
