"""What every kind of density answers. Points are in data coordinates, with one array per axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax import select, zeros_from

# The log density where there is none. It is finite, so that no gradient becomes NaN.
NOWHERE = -1e30
# A sample that falls outside the box is drawn again, at most so many times.
_ATTEMPTS = 200


class Nodes(NamedTuple):
    """Points over which a sum by mass is an expectation. The arrays broadcast together."""

    x: list[Array]
    mass: Array
    log_density: Array | None = None  # there, if that is known already
    pointed: tuple[int, ...] = ()  # as a `Blend` tells of their component


class Component(Protocol):
    """A density of mass 1 on the box that users see.

    A conditional is its log density along a cut, so `conditionals.py` serves them all.
    """

    # The axes along which it is a point mass. As a density, that is spread over its cell.
    pointed: tuple[int, ...] = ()

    def log_density(self, x: Sequence[Array]) -> Array:
        """At points inside the box."""
        ...

    def cells(self) -> Float[Array, "*grid"]:
        """The mass in each cell of the grid."""
        ...

    def nodes(self, fine: bool = False) -> Nodes:
        """For smooth functions, or if `fine` even for a step."""
        ...

    def draw(self, key: PRNGKeyArray, n: int) -> list[Array]: ...

    def project(self, keep: Sequence[int]) -> "Component":
        """The marginal of some axes, in ascending order."""
        ...


def until_inside(
    propose: Callable[[PRNGKeyArray], list[Array]],
    is_inside: Callable[..., Array],
    key: PRNGKeyArray,
) -> list[Array]:
    """Rejection sampling, with no derivative."""

    def again(state: tuple) -> tuple:
        kept, inside, attempt = state
        new = lax.stop_gradient(propose(jax.random.fold_in(key, attempt)))
        return select(inside, kept, new), inside | is_inside(new), attempt + 1

    blank = zeros_from(propose, key)
    first = blank, jnp.zeros(blank[0].shape, bool), jnp.int32(0)
    return lax.while_loop(lambda s: ~jnp.all(s[1]) & (s[2] < _ATTEMPTS), again, first)[0]
