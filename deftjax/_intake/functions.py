"""The user's own functions of points: a selection, a support, or a log density."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax import is_traced
from .._runtime import to_host
from .arrays import array_module, cast
from .tables import Names

Function = Callable[[Any], Any]


def log_density_of(model: Any, names: Names) -> Function | None:
    """That of an `Estimate` or another library's distribution; a function itself; or None."""
    own = (model.names or ()) if hasattr(model, "base_log_ratio") else ()
    if names and len(names) > 1 and {*names} == {*own}:
        order = np.array([names.index(name) for name in own])
        return lambda x: model.logpdf(x[..., order])
    return getattr(model, "logpdf", getattr(model, "log_prob", model if callable(model) else None))


def values_at(name: str, function: Function, points: Any) -> Any:
    """A user's function of many points, or of one, at points of shape (..., D).

    In 1D it gets numbers, not rows.
    """
    flat = points.reshape(-1, points.shape[-1])
    flat = flat[:, 0] if flat.shape[1] == 1 else flat
    # With fewer, the answer for one point could pass for that of all.
    count, flat = len(flat), array_module(flat).resize(flat, (max(len(flat), 4), *flat.shape[1:]))
    shapes = (len(flat),), (len(flat), 1)
    values: Any
    with np.errstate(all="ignore"), jax.transfer_guard("allow"):
        try:
            values, error = function(flat), None
        except (TypeError, ValueError, IndexError) as raised:
            values, error = None, raised
        if np.shape(values) not in shapes:
            try:
                values = jax.vmap(lambda one: jnp.asarray(function(one)))(flat)
            except (TypeError, ValueError, IndexError) as raised:
                values, error = None, error or raised
        if np.shape(values) not in shapes:
            raise ValueError(
                f"`{name}` must be written with JAX, and return one value for each point of an "
                f"array of shape {flat.shape}."
            ) from error
        values = values if is_traced(values) else to_host(values)
    return cast(values.reshape(-1)[:count].reshape(points.shape[:-1]))


def _where_above(lowest: float, name: str, function: Function, points: Any) -> Any:
    """Its values, with `lowest` for all that are lower or not finite, and no NaN derivative."""
    values = values_at(name, function, points)
    valid = (values > lowest) & (values < np.inf)
    if not is_traced(values):
        return np.where(valid, values, lowest)
    return jnp.where(valid, _again(name, function, points, valid), lowest)


def _again(name: str, function: Function, points: Any, valid: Any) -> Any:
    """Its values, with the points that are not `valid` moved to one that is."""
    best = jnp.reshape(points, (-1, points.shape[-1]))[jnp.argmax(valid)]
    return values_at(name, function, jnp.where(valid[..., None], points, lax.stop_gradient(best)))


def target_at(function: Function, points: Any) -> Any:
    """A log density's values. Where it is −inf, it puts no NaN in a derivative."""
    values = values_at("target", function, points)
    if not is_traced(values):
        return values
    possible = values != -np.inf
    return jnp.where(possible, _again("target", function, points, possible), -np.inf)


chances_at = functools.partial(_where_above, 0.0, "selection")
log_densities_at = functools.partial(_where_above, -np.inf, "base")
