"""The mode of a posterior over a few hundred coefficients, by Newton's method on dense factors."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import Scalar, with_default_checks
from .._solvers import solve_factored

Vector = Float[Array, " size"]
Square = Float[Array, "size size"]

_MAX_STEPS = 60
# The shares of Newton's step that are tried.
_SHARES = np.array([1, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-4])


class LogConcave(Protocol):
    """A pytree that holds a log posterior."""

    @property
    def num_samples(self) -> Scalar:
        """Which sets the rounding error of `gains`."""
        ...

    def slope(self, z: Vector) -> Vector: ...

    def factor(self, z: Vector) -> Square:
        """The lower Cholesky factor of minus the second derivative."""
        ...

    def gains(self, z: Vector, step: Vector, shares: Float[Array, " k"]) -> Float[Array, " k"]:
        """Its values at each z + share · step, up to a constant."""
        ...


@jax.custom_jvp
def find_mode(
    posterior: LogConcave, start: Vector, tolerance: Scalar
) -> tuple[Vector, Square, Scalar]:
    """The mode; and the factor and Newton's decrement, before the last step."""
    noise = 10 * jnp.finfo(start.dtype).eps * (1 + posterior.num_samples)

    def step(state: tuple) -> tuple[Vector, Square, Scalar, Array]:
        z, slope, lower = state[0], posterior.slope(state[0]), posterior.factor(state[0])
        move, shares = solve_factored(lower, slope), jnp.asarray(_SHARES, z.dtype)
        share = shares[jnp.argmax(posterior.gains(z, move, shares) + noise * (shares == 1))]
        return z + share * move, lower, jnp.sum(slope * move), state[3] + 1

    state = start, jnp.diag(start), jnp.asarray(jnp.inf, start.dtype), jnp.int32(0)
    return lax.while_loop(lambda s: (s[2] > tolerance) & (s[3] < _MAX_STEPS), step, state)[:3]


# The slope stays zero, so the mode moves by H⁻¹ times the slope's change at a fixed z.
@find_mode.defjvp
@with_default_checks
def _find_mode_jvp(primals: Any, tangents: Any) -> Any:
    posterior, (z, lower, decrement) = primals[0], find_mode(*primals)
    push = jax.jvp(lambda moved: moved.slope(z), (posterior,), tangents[:1])[1]
    move = solve_factored(lower, push)
    turn = jax.jvp(type(posterior).factor, (posterior, z), (tangents[0], move))[1]
    return (z, lower, decrement), (move, turn, 0 * decrement)
