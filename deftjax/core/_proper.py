"""A proper prior, as a map from white noise to a density.

It is the theory's exp(−½ ℓ^(2α−D) ∫ φΔφ), times a Gaussian that holds each mode to a few nats. That
leaves waves shorter than ℓ as they are. Longer ones, which data determine well, then hardly move
with ℓ, and a sampler meets no funnel.
"""

import math

# The most nats, as a root mean square over the box, of one wave and of one free polynomial.
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import Scalar, log_sum
from ._grid import Box, pose_spectral
from ._solvers import Spectral, contract
from ._theory import Counts, spectral_solver

_WAVE, _POLYNOMIAL = 2.0, 5.0


def _polynomials(cells: Box) -> np.ndarray:
    """Those that one open axis leaves free, but for the constant. Their mean squares are 1."""
    if cells.periodic != (False,):
        return np.zeros((0, *cells.grid_size))
    (size,) = cells.grid_size
    legendre = np.polynomial.legendre.legvander(
        np.arange(1, 2 * size, 2) / size - 1, cells.alpha - 1
    )
    return (legendre * np.sqrt(2 * np.arange(cells.alpha) + 1)).T[1:]


def white_size(cells: Box) -> int:
    padded = spectral_solver(cells.grid_size, cells.periodic, trend=False).padded
    return len(_polynomials(cells)) + math.prod(padded) - 1


@jax.jit
def coloured(cells: Box, white: Float[Array, " size"], length: Scalar) -> Float[Array, "*grid"]:
    """ln Q."""
    problem, shift = pose_spectral(cells, Counts(jnp.ones(cells.grid_size, white.dtype)))
    solver, polynomials = problem.solver, _polynomials(cells)
    assert isinstance(solver, Spectral)
    power = 2 * cells.alpha - len(cells.grid_size)
    t = math.log(problem.counts.size) - power * jnp.log(length) - shift
    precision = problem.stiffness(t)[1:] + 1 / (_WAVE**2 * solver.basis.size)
    trend, waves = jnp.split(white, [len(polynomials)])
    field = solver.basis.synthesise(jnp.pad(waves * jax.lax.rsqrt(precision), (1, 0)))
    field += _POLYNOMIAL * contract(trend, polynomials)
    return -field - log_sum(-field) - jnp.log(cells.cell_volume)
