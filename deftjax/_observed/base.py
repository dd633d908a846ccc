"""Lay a base density on the cells of a histogram."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._columns import Axis, Chart, Counted, Histogram, aligned
from .._intake import log_densities_at
from .._jax import log_sum
from .._runtime import compiled
from .._status import Status, first_of
from .exposure import places_of

# Where a base is zero, it is taken to be this many nats below its least value elsewhere.
_ZERO = 30.0
# Nor is it more than this many below its peak, since the field has to cancel that in float32.
_DEEPEST = 1e4


def _log_collected(values: Array, axes: tuple[Axis, ...], binning: str) -> Float[Array, "*grid"]:
    """`collected`, in logarithms and up to a constant."""
    for axis in axes:
        parts, values = len(values) // axis.size, jnp.moveaxis(values, 0, -1)
        if binning == "linear":
            widths = [(0, 0)] * (values.ndim - 1) + [(parts // 2,) * 2]
            values = jnp.pad(values, widths, "wrap" if axis.periodic else "symmetric")
        values = values.reshape(*values.shape[:-1], -1, parts)
        if binning == "linear":
            rise = np.log(np.arange(0.5, parts, dtype=values.dtype))
            values = jnp.concatenate(
                [values[..., :-1, :] + rise, values[..., 1:, :] + rise[::-1]], -1
            )
        values = log_sum(values, (values.ndim - 1,))
    return values


@compiled("binning")
def _with_base(histogram: Histogram, values: Array, binning: str) -> Histogram:
    axes, positive = histogram.grid.axes, values > -jnp.inf
    code = first_of(
        (histogram.code != Status.OK, histogram.code), (~jnp.any(positive), Status.BAD_BASE)
    )
    values = jnp.where(code == Status.OK, values, 0)
    values -= lax.stop_gradient(jnp.max(values))
    values = jnp.where(positive, values, jnp.min(jnp.where(positive, values, 0)) - _ZERO)
    log_mass = _log_collected(jnp.maximum(values, -_DEEPEST), axes, binning)
    log_mass += Chart(histogram.frame or aligned(axes)).middles().log_volume
    log_mass += np.log(log_mass.size).item() - log_sum(log_mass)
    return histogram._replace(code=code, log_base=log_mass)


def centred(counted: Counted, base: Callable[[Any], Any] | None, binning: str) -> Counted:
    if base is None:
        return counted
    histogram = counted[0]
    values = log_densities_at(base, places_of(histogram.grid, histogram.frame, False))
    return _with_base(histogram, values, binning), *counted[1:]
