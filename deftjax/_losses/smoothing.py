"""A field whose smoothness follows the evidence, as a continuous function of the counts.

The peak of the evidence jumps wherever another overtakes it. At a peak, twice the prior's energy
equals the field's effective number of parameters (MacKay, Neural Computation 4, 415, 1992). Here t
takes a fixed number of steps towards that balance, from a fixed start, and so cannot jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, total
from ..core._solvers import Cosines, Field
from ..core._theory import Problem, continued

ALPHA = 2
# By dimension. The field starts with some ten parameters: enough to see what the map has left.
_FIRST_T = {1: 9.0, 2: 5.0, 3: 4.0}
# MacKay's own step has a gain of 1, and goes about half of the way.
_STEPS, _GAIN = 3, 2.0
# So little freedom is as good as none, and moves t no further.
_NO_FREEDOM = 0.05
# By dimension: the integral of 1/(1 + k⁴) over all positive k. Along an open line, whose softest
# mode is stiffer than a cosine, there are half as many modes again.
_MODES = {1: 1.5 * np.pi / 8**0.5, 2: np.pi**2 / 8, 3: np.pi**2 / 32**0.5}


class Smoothed(NamedTuple):
    field: Float[Array, "*grid"]  # ln of the density over its base
    freedom: Scalar  # its effective number of parameters
    converged: Bool[Array, ""]


def _freedom(problem: Problem, t: Scalar, field: Field) -> Scalar:
    """Each cell has its share of the modes that data as dense as its own would set free."""
    dim, solver = problem.counts.ndim, problem.solver
    log_density = problem.likelihood.log_curvature(field.values) - jnp.log(jnp.mean(problem.counts))
    modes = _MODES[dim] * jnp.exp((log_density + t) * dim / 4)
    if isinstance(solver, Cosines):
        modes *= lax.rsqrt(1 + (modes / solver.waves**dim) ** 2)
    return total(modes) / modes.size


def smooth(problem: Problem) -> Smoothed:
    def step(state: tuple[Scalar, Field, Scalar], _: None) -> tuple[tuple, Smoothed]:
        last, field, t = state
        field, converged = continued(problem, last, field, t)
        energy = total(problem.hessian(t, field).pull(field.amplitudes) * field.amplitudes)
        freedom = _freedom(problem, t, field)
        after = t + _GAIN * jnp.log((energy + _NO_FREEDOM) / (freedom + _NO_FREEDOM))
        state = lax.stop_gradient(t), lax.stop_gradient(field), jnp.minimum(after, problem.t_end)
        return state, Smoothed(-field.values, freedom, converged)

    t = jnp.asarray(_FIRST_T[problem.counts.ndim], problem.counts.dtype)
    first = t, problem.solver.start(problem.counts), t
    field, freedom, converged = lax.scan(step, first, length=_STEPS)[1]
    return Smoothed(field[-1], freedom[-1], jnp.all(converged))
