"""A distribution whose parameters are a pytree, to which NumPyro's transforms add and take axes."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape

from .._intake import array_module, as_floats
from .._jax import map_batch
from .._runtime import compiled

# The most batch axes that a wrapper, such as a censored distribution, may have.
_SPARE_AXES = 4


@compiled()
def with_spare_axes(parameters: Any) -> Any:
    """NumPyro's wrappers take every array for a parameter, which must broadcast with their own."""
    return jax.tree.map(lambda x: x.reshape(x.shape + (1,) * _SPARE_AXES), parameters)


@compiled()
def without_spare_axes(padded: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(x.shape[:-_SPARE_AXES]), padded)


class Batched(Distribution):
    """As for NumPyro's own, `vmap` leaves `batch_shape` as it was, so answers follow the arrays."""

    arg_constraints: Any = {}
    pytree_data_fields = ("_padded",)

    @property
    def _parameters(self) -> Any:
        """Every array has the batch's axes first."""
        raise NotImplementedError

    @property
    def _members(self) -> tuple[int, ...]:
        """The shape of the batch that the arrays hold."""
        raise NotImplementedError

    def _paired(self, method: Callable[[Any, Any], Any], value: Any) -> Array:
        """`method(parameters, rows)` of each member at its own values, as they broadcast."""
        value, members, event = as_floats("value", value), self._members, self.event_shape
        rank, shape = len(members), value.shape[: value.ndim - len(event)]
        if value.shape != shape + event:
            raise ValueError(f"`value` must have shape (..., {event[0]}); got {value.shape}.")
        shape, parameters = jnp.broadcast_shapes(shape, members), self._parameters
        batch, xp = shape[len(shape) - rank :], array_module(value)
        if batch != members:
            parameters = jax.tree.map(
                lambda x: jnp.broadcast_to(x, batch + x.shape[rank:]), parameters
            )
        rows = xp.broadcast_to(value, shape + event).reshape(-1, *batch, *event)
        answers = map_batch(method, rank)(parameters, xp.moveaxis(rows, 0, rank))
        return jnp.moveaxis(answers, rank, 0).reshape(shape)


@promote_batch_shape.register  # pyright: ignore
def _with_new_axes(d: Batched) -> Batched:
    """After `scan`, which stacks the distributions of its steps."""
    promoted = copy.copy(d)
    promoted._batch_shape = d._members  # noqa: SLF001
    return promoted
