"""The exact solver for one periodic axis: the open one, held to end in the state that it began in.

Each of those α conditions is one direction in the open solver's white noise. Taking them out of
the noise conditions the Gaussian on them, which gives the root and the solve. Their variances are
what the determinant gains.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, Float

from ..._jax import steady_log, total
from .banded import Factor, uncoupled
from .base import Field
from .tree import Either

White = Float[Array, " white"]


class _Seam(NamedTuple):
    directions: list[White]  # orthonormal
    log_det: Float[Array, ""]  # of the conditions' covariance on the open axis


def _without(directions: list[White], noise: White) -> White:
    for direction in directions:
        noise -= direction * total(direction * noise)
    return noise


class Cyclic(Either):
    """For the plain model, whose α is the solver's order and whose stiffness is even."""

    bound: ClassVar[int] = 1

    def start(self, counts: Float[Array, " cells"]) -> Field:
        return Field(jnp.zeros_like(counts), jnp.zeros_like(counts))

    def factorised(self, hessian: Field, solves: bool = True) -> Factor:
        factor = super().factorised(hessian)
        directions, log_det = [], jnp.zeros((), hessian.values.dtype)
        for gap in _gaps(self, factor):
            # Its square may not fit float32.
            size = lax.stop_gradient(jnp.max(jnp.abs(gap)))
            gap = _without(directions, gap / size)
            variance = total(gap * gap)
            directions.append(gap * lax.rsqrt(variance))
            log_det += steady_log(variance) + 2 * jnp.log(size)
        return factor._replace(seam=_Seam(directions, log_det))

    def determinant(self, factor: Factor) -> Float[Array, ""]:
        # The conditions use up all the polynomials but the constant, and one amplitude.
        units = (self.order - 1) * (self.order - 2) * math.log(self.unit * self.size)
        amplitude = jnp.mean(steady_log(factor.hessian.amplitudes)) - math.log(self.size)
        return super().determinant(factor) + factor.seam.log_det + amplitude + units

    def compute(self, state: Factor, vector: Field, options: dict[str, Any]) -> Any:
        return self.root(state, self.root_transpose(state, vector)), lx.RESULTS.successful, {}

    def effective(self, factor: Factor, noise: White) -> White:
        return _without(factor.seam.directions, noise)

    def root(self, factor: Factor, noise: White) -> Field:
        return super().root(factor, _without(factor.seam.directions, noise))

    def root_transpose(self, factor: Factor, rhs: Field) -> White:
        return _without(factor.seam.directions[::-1], super().root_transpose(factor, rhs))


def _gaps(solver: Cyclic, factor: Factor) -> Float[Array, "order white"]:
    """How the last state less the first depends on the noise."""

    def gap(entry: Float[Array, " order"]) -> White:
        first, rest = solver.pull_back(factor.gains, solver.start(factor.pivots), list(entry))
        first = uncoupled(factor, [force - own for force, own in zip(first, entry)])
        return jnp.concatenate([jnp.stack(first), rest]) * factor.scales

    return jax.vmap(gap)(jnp.eye(solver.order, dtype=factor.pivots.dtype))
