"""The prior on a grid, and what it makes of samples and densities."""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, Float

from .._jax import with_default_checks
from ._binning import Share, accumulate, split
from ._grid import Box, on_cells
from ._operator import Operator, OperatorSolver
from ._proper import coloured, white_size


class Prior(Box):
    """The field theory exp(−½ ℓ^(2α−D) ∫ φΔφ) on a box of even cells, in 1D to 3D. A pytree.

    Args:
        grid_size: the cells along every axis, or along each.
        bounds: (low, high), or one such pair per axis. They may be traced.
        alpha: the order of the penalised derivative, so that Δ = (−∇²)^α.
        periodic: one flag, or one per axis.
    """

    @with_default_checks
    def count(self, samples: ArrayLike, weights: ArrayLike | None = None) -> Float[Array, "*grid"]:
        """Share each sample, or its weight, linearly between the nearest centres.

        Samples have shape (N, D), or (N,) in 1D. A periodic axis wraps them. One that is outside
        an open axis, or not finite, counts for nothing. Weights are summed as they are, and the
        counts are differentiable in both.
        """
        points, dim = jnp.asarray(samples, self.bounds.dtype), len(self.grid_size)
        points = points[:, None] if points.ndim == dim == 1 else points
        if points.shape[1:] != (dim,):
            raise ValueError(
                f"`samples` must have shape (N, {dim}); got {points.shape}. Use `jax.vmap` for a "
                "batch."
            )
        mass = (
            jnp.ones_like(points[:, 0]) if weights is None else jnp.asarray(weights, points.dtype)
        )
        if mass.shape != points.shape[:1]:
            raise ValueError(f"`weights` must have shape ({len(points)},); got {mass.shape}.")
        return _count(self, points, mass)

    @property
    def size(self) -> int:
        """How many standard normals `log_density` takes."""
        return white_size(self)

    @with_default_checks
    def log_density(self, white: ArrayLike, length_scale: ArrayLike) -> Float[Array, "*grid"]:
        """ln Q on the cells: a draw from a proper form of the prior, if `white` is standard normal.

        Waves that are longer than ℓ, and free polynomials, are held to a few nats each.
        """
        white, length = (jnp.asarray(x, self.bounds.dtype) for x in (white, length_scale))
        if white.shape != (self.size,) or length.ndim:
            raise ValueError(
                f"`white` must have shape ({self.size},), or `prior.size`, and `length_scale` be "
                f"one number; got {white.shape} and {length.shape}. Use `jax.vmap` for a batch."
            )
        return coloured(self, white, length)

    def operator(self, t: ArrayLike, density: ArrayLike) -> lx.AbstractLinearOperator:
        """e⁻ᵗΔ + Q as a symmetric lineax operator on cell values, where `density` is Q."""
        return Operator(self, jnp.asarray(t, self.bounds.dtype), on_cells(self, "density", density))

    def solver(self) -> lx.AbstractLinearSolver:
        """For `lineax.linear_solve` with an `operator`."""
        return OperatorSolver()


def _within(cells: Box, points: Float[Array, "n dim"]) -> tuple[Array, Float[Array, "n dim"]]:
    """Which points are in the box, and their shares of the way across it."""
    low, high = cells.bounds.T
    inside = (low <= points) & (points <= high) | jnp.array(cells.periodic) & jnp.isfinite(points)
    kept = jnp.all(inside, axis=1)
    return kept, (jnp.where(kept[:, None], points, low) - low) / cells.lengths


def _locate(cells: Box, a: int, share: Array) -> list[Share]:
    size, periodic = cells.grid_size[a], cells.periodic[a]
    return split((share % 1 if periodic else share) * size - 0.5, size - 1, periodic)


@jax.jit
def _count(cells: Box, points: Float[Array, "n dim"], mass: Array) -> Float[Array, "*grid"]:
    kept, shares = _within(cells, points)
    return accumulate(cells.grid_size, partial(_locate, cells), shares, jnp.where(kept, mass, 0))


@jax.jit
def interpolated(
    cells: Box, log_density: Float[Array, "*grid"], points: Float[Array, "n dim"]
) -> Float[Array, " n"]:
    """ln of the density that is linear between the centres, and so still integrates to 1."""
    kept, shares = _within(cells, points)
    corners = list(itertools.product(*(_locate(cells, a, x) for a, x in enumerate(shares.T))))
    values = jnp.stack([log_density[tuple(s.slot for s in corner)] for corner in corners])
    weights = jnp.stack([math.prod((s.weight for s in corner), start=kept) for corner in corners])
    top = jax.lax.stop_gradient(jnp.max(values, axis=0))
    total = jnp.sum(weights * jnp.exp(values - top), axis=0) + 1e-30
    return jnp.where(kept, top + jnp.log(total), -jnp.inf)
