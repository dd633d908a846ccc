"""The flow equation, and the best field."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax import Scalar, log_sum, own_rules
from ._grid import Box, is_box, on_cells, pose
from ._operator import Operator
from ._prior import Prior
from ._theory import Counts, at_peak, at_time

Values = Float[Array, "*grid"]


class Solution(NamedTuple):
    """The best field at one length scale. Where it has not `converged`, all else is NaN."""

    field: Values
    """φ."""
    density: Values
    """Q = exp(−φ)/V."""
    t: Scalar
    """ln(N/ℓ^(2α−D))."""
    length_scale: Scalar
    """ℓ, the same along every axis."""
    log_evidence: Scalar
    """ln p(data | ℓ), as a density in data units."""
    converged: Bool[Array, ""]


class _Velocity(eqx.Module):
    cells: Box
    counts: Values

    @own_rules
    def __call__(self, t: ArrayLike, field: Values, args: Any = None) -> Values:
        density = jnp.exp(-on_cells(self.cells, "y0", field)) / self.cells.volume
        raw = self.counts / (jnp.sum(self.counts) * self.cells.cell_volume)
        return _inverse(Operator(self.cells, jnp.asarray(t, density.dtype), density), density - raw)


_inverse = jax.jit(Operator.solve)


def flow(prior: Prior, counts: ArrayLike) -> diffrax.ODETerm:
    """dφ/dt = (e⁻ᵗΔ + Q)⁻¹ (Q − R), for any diffrax solver. Its state is φ on the cells.

    The field equation's residual decays along it as e⁻ᵗ, so a rough start is soon forgotten.
    """
    return diffrax.ODETerm(_Velocity(prior, on_cells(prior, "counts", counts)))


@own_rules
def solve(
    prior: Prior,
    data: ArrayLike,
    length_scale: ArrayLike | None = None,
    base: Callable[[Array], Array] | ArrayLike | None = None,
) -> Solution:
    """The best field, at the peak of the evidence or at a given ℓ. Differentiable in all four.

    Args:
        data: the counts in the cells. If any is negative or not finite, or all are zero, the
            result has not `converged`. Nor has it for bounds that make no box, or an ℓ ≤ 0.
        length_scale: ℓ, which may be `inf`.
        base: a finite log density, up to a constant, about which the prior is centred. Its values
            in the cells, or a function of points of shape (..., D), or of any shape in 1D.
    """
    if callable(base):
        axes = jnp.meshgrid(*prior.centers, indexing="ij")
        base = base(axes[0] if len(axes) == 1 else jnp.stack(axes, axis=-1))
    if length_scale is not None:
        length_scale = jnp.asarray(length_scale, prior.bounds.dtype)
        if length_scale.ndim:
            raise ValueError("`length_scale` must be one number. Use `jax.vmap` for several.")
    base = None if base is None else on_cells(prior, "base", base)
    return _solve(prior, on_cells(prior, "data", data), length_scale, base)


@jax.jit
def _solve(cells: Box, counts: Values, length: Scalar | None, base: Values | None) -> Solution:
    # Unusable inputs get stand-ins, so that they cost a batch nothing and give a zero gradient.
    valid = is_box(cells) & jnp.all((counts >= 0) & (counts < jnp.inf)) & jnp.any(counts > 0)
    valid &= (length is None or length > 0) & (base is None or jnp.all(jnp.isfinite(base)))
    counts, unit = jnp.where(valid, counts, 1), jnp.arange(2)
    cells = eqx.tree_at(lambda c: c.bounds, cells, jnp.where(valid, cells.bounds, unit))
    log_cells, log_total = jnp.log(1.0 * counts.size), jnp.log(jnp.sum(counts))
    if base is not None:
        base = jnp.where(valid, base, 0)
        base = base - log_sum(base) + log_cells

    problem, shift = pose(cells, Counts(counts, log_selection=base))
    power = 2 * cells.alpha - counts.ndim
    if length is None:
        found, evidence = at_peak(problem)
        t = found.t + shift
        length = jnp.exp((log_total - t) / power)
    else:
        t = log_total - power * jnp.log(jnp.where(valid, length, 1))
        found, evidence = at_time(problem, t - shift)

    field = found.field.values if base is None else found.field.values - base
    field += log_sum(-field) - log_cells
    evidence += problem.likelihood.baseline() - jnp.sum(counts) * jnp.log(cells.cell_volume)
    converged = valid & found.converged & jnp.isfinite(evidence)
    values = field, jnp.exp(-field) / cells.volume, t, length, evidence
    return Solution._make([*(jnp.where(converged, x, jnp.nan) for x in values), converged])
