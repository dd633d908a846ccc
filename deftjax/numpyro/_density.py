"""A fitted density as a distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from .._jax import is_traced
from .._result import Estimate, in_numbers, parts_of
from .._runtime import to_host, working_dtype
from ._batched import Batched, with_spare_axes, without_spare_axes
from ._supports import Line, Range, box

# A traced value must be able to take so many places across the box.
_LEAST_STEPS = 200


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


class Density(Batched):
    """An estimate, or a batch of them, as a prior or a likelihood.

    Its support ends only at stated bounds, and its values are plain numbers. `log_prob` is
    `logpdf`, which gives a point mass some width.
    """

    pytree_aux_fields = ("_stated",)
    # Whether all ends were stated, or none. It is None for some, and where that is traced.
    _stated: bool | None = None

    def __init__(self, estimate: Estimate, *, validate_args: bool | None = None):
        if not isinstance(estimate, Estimate):
            raise TypeError("`Density` takes an Estimate: Density(deftjax.fit(samples)).")
        vars(self)["estimate"], dim = in_numbers(estimate), estimate.grid.ndim
        self._padded, stated = with_spare_axes(self.estimate), parts_of(estimate).findings.stated
        if not is_traced(stated) and len(kinds := np.unique(to_host(stated))) == 1:
            self._stated = kinds.item()
        super().__init__(estimate.batch_shape, (dim,) * (dim > 1), validate_args=validate_args)

    @property
    def estimate(self) -> Estimate:
        """After a transform, with any axes that it has put in front."""
        return vars(self).get("estimate") or without_spare_axes(self._padded)

    @property
    def _parameters(self) -> Estimate:
        return self.estimate

    @property
    def _members(self) -> tuple[int, ...]:
        return self.estimate.batch_shape

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        estimate = self.estimate
        bounds = jnp.asarray(estimate.grid.bounds)
        if self._stated:
            return box(bounds)
        stated = parts_of(estimate).findings.stated
        kind = Range if self._stated is None else Line
        parts = *jnp.unstack(bounds, axis=-1), *jnp.unstack(stated, axis=-1)
        if estimate.grid.ndim == 1:
            return kind(*(x[..., 0] for x in parts))
        return constraints.independent(kind(*parts), 1)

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
        """The mass up to `value`, in 1D."""
        return self._paired(Estimate.cdf, value)

    def icdf(self, q: ArrayLike) -> Float[Array, "*shape"]:
        """The inverse of `cdf`, in 1D."""
        return self._paired(Estimate.ppf, q)

    @property
    def mean(self) -> Float[Array, "*batch_dim"]:
        return self.estimate.mean()

    @property
    def variance(self) -> Float[Array, "*batch_dim"]:
        return self.estimate.variance()

    def entropy(self) -> Float[Array, "*batch"]:
        return self.estimate.entropy()
