"""The cdf and its inverse in 1D: the field's, with a step at each point mass."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._columns import Axis
from .components import Cumulative, Curve, held, within
from .distribution import Distribution, batched


def _locate(axis: Axis, x: Array) -> tuple[Array, Bool[Array, "*shape"]]:
    """The position in cells, and whether it is in the box."""
    x, inside = held(axis, x)
    return within(axis, x), inside


def _field_cdf(d: Distribution, cumulative: Cumulative, x: Array) -> Array:
    (axis,) = d.grid.axes
    u, inside = _locate(axis, x)
    outside = jnp.where(jnp.isnan(x), jnp.nan, x > axis.low)
    return jnp.where(inside & (x != axis.high), cumulative.cdf(u), outside)


@batched
def cdf(d: Distribution, points: Float[Array, "*shape 1"]) -> Float[Array, "*shape"]:
    x = points[..., 0]
    value = _field_cdf(d, Cumulative(d.curve), x)
    if d.atoms is None:
        return value
    (wide,) = d.shown.axes
    x = jnp.where(jnp.isfinite(x) & (x != wide.high), wide.wrap(x), x)
    passed = jnp.sum(d.atoms.masses * (x[..., None] >= d.atoms.locations), axis=-1)
    return jnp.where(x >= wide.high, 1, jnp.minimum(d.atoms.rest * value + passed, 1))


@batched
def sf(d: Distribution, points: Float[Array, "*shape 1"]) -> Float[Array, "*shape"]:
    x, (axis,), (wide,) = points[..., 0], d.grid.axes, d.shown.axes
    u, inside = _locate(axis, x)
    outside = jnp.where(jnp.isnan(x), jnp.nan, x <= axis.low)
    value = jnp.where(inside & (x != axis.high), Cumulative(d.curve).sf(u), outside)
    if d.atoms is None:
        return value
    x = jnp.where(jnp.isfinite(x) & (x != wide.high), wide.wrap(x), x)
    ahead = jnp.sum(d.atoms.masses * (x[..., None] < d.atoms.locations), axis=-1)
    return jnp.where(x >= wide.high, 0, jnp.minimum(d.atoms.rest * value + ahead, 1))


def quantiles(d: Distribution, q: Float[Array, "*shape"], curve: Curve | None = None) -> Array:
    """For levels strictly between 0 and 1."""
    (axis,), cumulative = d.grid.axes, Cumulative(curve or d.curve)

    def of_field(q: Array) -> Array:
        return jnp.clip(axis.from_cells(cumulative.ppf(q)), axis.low, axis.high)

    if d.atoms is None:
        return of_field(q)
    locations, masses, rest, *_ = d.atoms
    after = rest * _field_cdf(d, cumulative, locations) + jnp.cumsum(masses)
    reached = (masses > 0) & (q[..., None] > after - masses)
    passed = reached & (q[..., None] > after)
    last = jnp.maximum(jnp.sum(reached, axis=-1) - 1, 0)
    level = (q - jnp.sum(masses * passed, axis=-1)) / jnp.where(rest > 0, rest, 1)
    on_atom = jnp.any(reached & ~passed, axis=-1) | (rest == 0)
    return jnp.where(on_atom, locations[last], of_field(jnp.clip(level, 1e-30, 1)))


@batched
def ppf(d: Distribution, q: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    (axis,), inside = d.shown.axes, (q > 0) & (q < 1)
    low, high = axis.low, axis.high
    if d.atoms is not None:
        locations, masses, rest, *_ = d.atoms
        low = jnp.where(rest > 0, low, locations[0])
        high = jnp.where(rest > 0, high, locations[jnp.sum(masses > 0) - 1])
    ends = jnp.where(q == 0, low, jnp.where(q == 1, high, jnp.nan))
    return jnp.where(inside, quantiles(d, jnp.where(inside, q, 0.5)), ends)
