"""A mixture of Gaussians in a fixed number of slots."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax import clip, take, triangular

SLOTS = 16
# The log weight of an unused slot.
UNUSED = -1e4


class Gaussians(NamedTuple):
    """Each is mean + root · ε, with a lower triangular root. Without the first axis, just one."""

    log_weight: Float[Array, " slots"]
    mean: Float[Array, "slots dim"]
    root: Float[Array, "slots dim dim"]

    @property
    def used(self) -> Array:
        return self.log_weight > UNUSED / 2

    def whiten(self, points: Sequence[Array]) -> list[Array]:
        """ε, for one Gaussian."""
        return triangular.solve(self.root, [x - self.mean[a] for a, x in enumerate(points)])

    def place(self, white: Sequence[Any]) -> list[Array]:
        """The inverse of `whiten`."""
        return [self.mean[a] + v for a, v in enumerate(triangular.apply(self.root, white))]

    @property
    def log_peak(self) -> Array:
        dim = self.mean.shape[-1]
        return self.log_weight - triangular.log_det(self.root) - dim * math.log(2 * math.pi) / 2

    def log_density(self, points: Sequence[Array]) -> Array:
        """Of one Gaussian, with its weight."""
        return self.log_peak - sum(clip(e * e, None, 1e30) for e in self.whiten(points)) / 2


def log_sum(term: Any, gaussians: Any) -> Array:
    """ln Σ exp(term(one)) over the slots, holding one term at a time."""

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (top, total), value = state, term(take(gaussians, k))
        higher = lax.stop_gradient(jnp.maximum(top, value))
        # XLA may work out a huge value twice and round it two ways, so bound the differences.
        old, new = (jnp.exp(jnp.minimum(x - higher, 1)) for x in (top, value))
        return higher, total * old + new

    like = jax.eval_shape(lambda: term(take(gaussians, 0)))
    zeros = jnp.zeros(like.shape, like.dtype)
    top, total = lax.fori_loop(0, SLOTS, add, (zeros - 1e35, zeros))
    return top + jnp.log(jnp.maximum(total, 0.5))
