"""Where a first fit in 2D or 3D is rough, and whether the prior should follow that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar
from ..core._solvers import Spectral
from ..core._theory import Optimum, Problem
from .masses import blur

# The first fit's prior energy is blurred over this many boxes at t = 0, and this share of its
# maximum is added everywhere.
_BLUR, _FLOOR = 0.4, 0.04
# A profile made from the same data always flatters the evidence. It is charged this many nats for
# each unit of its power.
PRICE = 12.0


class Roughness(NamedTuple):
    log_level: Float[Array, "*padded"]  # 0 everywhere if it is not worth following
    worthwhile: Scalar  # 1 or 0
    leverage: Scalar  # the mean square of `log_level`, times the energy


def roughness_of(problem: Problem, pilot: Optimum, periodic: tuple[bool, ...]) -> Roughness:
    solver, field, dim = problem.solver.direct, pilot.field, len(periodic)
    assert isinstance(solver, Spectral)
    modes = slice(len(solver.terms) + 1, None)
    pulled = jnp.sqrt(problem.stiffness(pilot.t)[modes]) * field.amplitudes[modes]
    energy = level = solver.basis.synthesise(jnp.pad(pulled, (1, 0))) ** 2
    log_m = problem.likelihood.log_curvature(field.values)
    log_density = log_m - jnp.max(log_m)
    width = _BLUR * jnp.exp((jnp.log(jnp.mean(jnp.exp(log_density))) - pilot.t) / 6)
    for axis, wraps in enumerate(periodic):
        level = blur(level, axis, width, wraps)
    log_level = jnp.log(jnp.maximum(level, 0) / (jnp.max(level) + 1e-12) + _FLOOR)
    # A cell's share of the degrees of freedom goes as m^(D/2α).
    freedom = jnp.exp(log_density * dim / 6)
    log_level -= jnp.sum(freedom * log_level) / jnp.sum(freedom)
    # The slope of the evidence in the profile's power, where that is 0.
    worthwhile: Bool[Array, ""] = lax.stop_gradient(jnp.sum(energy * log_level) / 2) > PRICE
    # The padding continues each end halfway to the other.
    spare = [p - n for n, p in zip(solver.shape, solver.padded)]
    padded = jnp.pad(log_level, [(n // 2, n - n // 2) for n in spare], mode="edge")
    padded = jnp.roll(padded, [-(n // 2) for n in spare], range(dim))
    worthwhile &= pilot.converged
    leverage = lax.stop_gradient(worthwhile * jnp.sum(energy * log_level**2))
    return Roughness(jnp.where(worthwhile, padded, 0), worthwhile.astype(padded.dtype), leverage)
