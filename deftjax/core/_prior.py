"""The prior on a grid, and what it makes of samples and densities."""

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, Float

from .._jax import own_rules
from ._binning import Share, accumulate, split
from ._grid import Box, on_cells
from ._operator import Operator, OperatorSolver


class Prior(Box):
    """The field theory exp(−½ ℓ^(2α−D) ∫ φΔφ) on a box of even cells, in 1D to 3D. A pytree.

    Args:
        grid_size: the cells along every axis, or along each.
        bounds: (low, high), or one such pair per axis. They may be traced.
        alpha: the order of the penalised derivative, so that Δ = (−∇²)^α.
        periodic: one flag, or one per axis.
    """

    @own_rules
    def count(self, samples: ArrayLike, weights: ArrayLike | None = None) -> Float[Array, "*grid"]:
        """Share each sample, or its weight, linearly between the nearest centres.

        Samples have shape (N, D), or (N,) in 1D. A periodic axis wraps them. One that is outside
        an open axis, or not finite, counts for nothing.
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

    def operator(self, t: ArrayLike, density: ArrayLike) -> lx.AbstractLinearOperator:
        """e⁻ᵗΔ + Q on cell values, where `density` is Q."""
        return Operator(self, jnp.asarray(t, self.bounds.dtype), on_cells(self, "density", density))

    def solver(self) -> lx.AbstractLinearSolver:
        """For `lineax.linear_solve` with an `operator`."""
        return OperatorSolver()


@jax.jit
def _count(cells: Box, points: Float[Array, "n dim"], mass: Array) -> Float[Array, "*grid"]:
    low, high = cells.bounds.T
    inside = (low <= points) & (points <= high) | jnp.array(cells.periodic) & jnp.isfinite(points)
    kept = jnp.all(inside, axis=1)
    shares = (jnp.where(kept[:, None], points, low) - low) / cells.lengths

    def locate(a: int, share: Array) -> list[Share]:
        size, periodic = cells.grid_size[a], cells.periodic[a]
        return split((share % 1 if periodic else share) * size - 0.5, size - 1, periodic)

    return accumulate(cells.grid_size, locate, shares, jnp.where(kept, mass, 0))
