"""A density that is confined to a support.

A polygon is kept as it is. A function is kept as pixels, and an estimate that still holds the
function itself asks that instead.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._columns import Histogram
from .._intake import fetched, values_at
from .._models import Result
from .._runtime import compiled
from .._status import is_usable
from .distribution import NOTHING, Distribution


@compiled()
def confine(histogram: Histogram, result: Result) -> Result:
    """The field's result, with the cells' means inside the outline as its density."""
    whole = Distribution(histogram.grid, result.log_mass, outline=histogram.observed.outline)
    density = jnp.where(whole.on_grid() > jnp.log(2 * NOTHING), whole.density(), 0)
    return result._replace(density=jnp.where(is_usable(result.code), density, jnp.nan))


@compiled("zero")
def cut_off(values: Float[Array, "*shape"], beyond: Array, zero: float) -> Float[Array, "*shape"]:
    return jnp.where((beyond > 0) & ~jnp.isnan(values), zero, values)


def is_beyond(region: Callable[[Any], Any], points: Any) -> Any:
    return ~(values_at("support", region, fetched(points)) > 0)


def with_spares(n: int) -> int:
    """How many points to draw from the pixels, so that n of them are inside the function."""
    return n + n // 8 + 32


@compiled("n")
def first_inside(points: Float[Array, "*batch m dim"], beyond: Array, n: int) -> Array:
    order = jnp.argsort(beyond, axis=-1, stable=True)[..., :n, None]
    return jnp.take_along_axis(points, order, axis=-2)
