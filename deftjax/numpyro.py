"""Densities in NumPyro models, fitted or unknown. This needs the `numpyro` extra."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

try:
    import numpyro
    from numpyro.distributions import Distribution, LogNormal, Normal, constraints, transforms
    from numpyro.distributions.batch_util import promote_batch_shape
except ImportError as error:
    raise ImportError("This needs NumPyro. Install deftjax's `numpyro` extra.") from error

from ._intake import array_module, as_floats
from ._jax import is_traced, map_batch
from ._result import Estimate, in_numbers, parts_of
from ._runtime import compiled, to_host, working_dtype
from .core import Prior
from .core._prior import interpolated

__all__ = ["Density", "Field", "field"]

# By default ℓ is log-normal about this share of the box, within a factor of e.
_TYPICAL_LENGTH = 0.1
# A traced value must be able to take so many places across the box.
_LEAST_STEPS = 200
# The most batch axes that a wrapper, such as a censored distribution, may have.
_SPARE_AXES = 4


def _box(bounds: Any) -> Any:
    low, high = jnp.moveaxis(jnp.asarray(bounds), -1, 0)
    if low.shape[-1] == 1:
        return constraints.interval(low[..., 0], high[..., 0])
    return constraints.independent(constraints.interval(low, high), 1)


class _Range(constraints.Constraint):
    """The line, or what stated ends leave of a box. Which are stated may be traced."""

    def __init__(self, *parts: Any):
        self.parts = low, high, has_low, has_high = parts
        self.lower_bound = jnp.where(has_low, low, -jnp.inf)
        self.upper_bound = jnp.where(has_high, high, jnp.inf)

    def __call__(self, x: Any) -> Any:
        return (x >= self.lower_bound) & (x <= self.upper_bound)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.broadcast_to((self.parts[0] + self.parts[1]) / 2, jnp.shape(prototype))

    def tree_flatten(self) -> Any:
        names = "parts", "lower_bound", "upper_bound"
        return tuple(getattr(self, name) for name in names), (names, {})


class _OntoRange(transforms.Transform):
    """From the line, so that a sampler's first steps of about 1 stay within the box."""

    sign: Any = 1  # pyright: ignore[reportIncompatibleMethodOverride]

    def __init__(self, ends: _Range):
        self.ends = ends

    @property
    def codomain(self) -> _Range:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.ends

    def _parts(self) -> tuple[Any, ...]:
        low, high, has_low, has_high = self.ends.parts
        return low, high, (high - low) / 4, [has_low & has_high, has_low, has_high]

    def __call__(self, x: Any) -> Any:
        low, high, unit, cases = self._parts()
        ways = [low + 4 * unit * jax.nn.sigmoid(x), low + unit * jax.nn.softplus(x)]
        ways += [high - unit * jax.nn.softplus(-x)]
        return jnp.select(cases, ways, low + unit * (2 + x / 2))

    def _inverse(self, y: Any) -> Any:
        low, high, unit, cases = self._parts()
        above = jnp.where(cases[1], (y - low) / unit, 1)
        below = jnp.where(cases[2], (high - y) / unit, 1)
        up, down = (z + jnp.log(-jnp.expm1(-z)) for z in (above, below))
        return jnp.select(cases, [jnp.log(above / below), up, -down], 2 * (y - low) / unit - 4)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        *_, unit, cases = self._parts()
        up, down = jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x)
        return jnp.log(unit) + jnp.select(cases, [up + down + math.log(4), up, down], -math.log(2))

    def tree_flatten(self) -> Any:
        return (self.ends,), (("ends",), {})


transforms.biject_to.register(_Range, _OntoRange)


@compiled()
def _with_spare_axes(estimate: Estimate) -> Estimate:
    """NumPyro's wrappers take every array for a parameter, which must broadcast with their own."""
    return jax.tree.map(lambda x: x.reshape(x.shape + (1,) * _SPARE_AXES), estimate)


@compiled()
def _without_spare_axes(padded: Estimate) -> Estimate:
    return jax.tree.map(lambda x: x.reshape(x.shape[:-_SPARE_AXES]), padded)


def _check_precision(estimate: Estimate) -> None:
    """A traced value cannot be NumPy's float64, as eager ones far from zero are."""
    ends = estimate.grid.origin, [(axis.low, axis.high) for axis in estimate.grid.axes]
    if is_traced(ends):
        return
    origin, ends = jax.device_get(ends)
    steps = np.spacing(np.abs(origin[..., 0, :]).astype(working_dtype()))
    if np.any(_LEAST_STEPS * steps > np.stack([high - low for low, high in ends], axis=-1)):
        raise ValueError(
            "This density lies too far from zero for float32 to tell its values apart. Subtract "
            "an offset before you fit, or call numpyro.enable_x64() first."
        )


class Density(Distribution):
    """An estimate, or a batch of them, as a prior or a likelihood.

    Its support ends only at stated bounds, and its values are plain numbers. `log_prob` is
    `logpdf`, which gives a point mass some width.
    """

    arg_constraints: Any = {}
    pytree_data_fields = ("_padded",)

    def __init__(self, estimate: Estimate, *, validate_args: bool | None = None):
        if not isinstance(estimate, Estimate):
            raise TypeError("`Density` takes an Estimate: Density(deftjax.fit(samples)).")
        vars(self)["estimate"], dim = in_numbers(estimate), estimate.grid.ndim
        self._padded = _with_spare_axes(self.estimate)
        super().__init__(estimate.batch_shape, (dim,) * (dim > 1), validate_args=validate_args)

    @property
    def estimate(self) -> Estimate:
        """After a transform, with any axes that it has put in front."""
        return vars(self).get("estimate") or _without_spare_axes(self._padded)

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        box, stated = jnp.asarray(self.estimate.grid.bounds), parts_of(self.estimate)[1].stated
        if not is_traced(stated) and np.all(to_host(stated)):
            return _box(box)
        if self.estimate.grid.ndim == 1:
            return _Range(
                *jnp.unstack(box[..., 0, :], axis=-1), *jnp.unstack(stated[..., 0, :], axis=-1)
            )
        ends = _Range(*jnp.unstack(box, axis=-1), *jnp.unstack(stated, axis=-1))
        return constraints.independent(ends, 1)

    def _paired(self, method: Callable[..., Any], value: Any) -> Array:
        """Each member at its own values, where an estimate would ask all at every one."""
        fits, value = self.estimate, as_floats("value", value)
        rank, shape = len(fits.batch_shape), value.shape[: value.ndim - len(self.event_shape)]
        shape = jnp.broadcast_shapes(shape, self.batch_shape, fits.batch_shape)
        batch, xp = shape[len(shape) - rank :], array_module(value)
        if batch != fits.batch_shape:
            fits = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[rank:]), fits)
        rows = xp.broadcast_to(value, shape + self.event_shape)
        rows = xp.moveaxis(rows.reshape(-1, *batch, *self.event_shape), 0, rank)
        return jnp.moveaxis(map_batch(method, rank)(fits, rows), rank, 0).reshape(shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # pyright: ignore
        fits = self.estimate
        points = fits.sample(key, math.prod(sample_shape))
        if is_traced(points):
            _check_precision(fits)
        xp = np if isinstance(points, np.ndarray) else jnp
        shape = sample_shape + fits.batch_shape + self.event_shape
        return xp.moveaxis(points, len(fits.batch_shape), 0).reshape(shape)  # pyright: ignore

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "*shape"]:
        """−inf past a stated bound. A periodic axis wraps."""
        if is_traced(value):
            _check_precision(self.estimate)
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


@promote_batch_shape.register  # pyright: ignore
def _with_new_axes(d: Density) -> Density:
    """After `scan`, which stacks the distributions of its steps."""
    promoted = copy.copy(d)
    promoted._batch_shape = d.estimate.batch_shape  # noqa: SLF001
    return promoted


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
