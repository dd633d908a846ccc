"""The flow equation, the best field, and draws about it."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._jax import Scalar, log_sum, with_default_checks
from ._grid import Box, is_box, on_cells, pose
from ._likelihood import Likelihood, Traced, traced
from ._prior import Prior
from ._solvers import Exact, Field
from ._theory import (
    RUNGS,
    Counts,
    Optimum,
    Problem,
    Velocity,
    at_peak,
    at_time,
    by_chains,
    general,
    rungs_of,
)

Values = Float[Array, "*grid"]
Data = ArrayLike | Likelihood
Base = Callable[[Array], Array] | ArrayLike | None


class Solution(NamedTuple):
    """The best field at one length scale. Where it has not `converged`, all else is NaN."""

    field: Values
    """φ on the cells."""
    density: Values
    """Q = exp(−φ)/V."""
    t: Scalar
    """ln(N/ℓ^(2α−D))."""
    length_scale: Scalar
    """ℓ, the same along every axis."""
    log_evidence: Scalar
    """ln p(data | ℓ), as a density in data units."""
    converged: Bool[Array, ""]
    """Whether the search found the field."""


class Draws(NamedTuple):
    """Equally weighted draws from the posterior. NaN where `solve` would not have converged."""

    densities: Float[Array, "n *grid"]
    """Q on the cells, for each draw."""
    length_scales: Float[Array, " n"]
    """ℓ, for each draw."""
    effective_sample_size: Scalar
    """How many independent draws they are worth."""


class _OnCells(eqx.Module):
    """The velocity of a fit's own search, in the paper's t and for values alone."""

    cells: Box
    counts: Values

    @with_default_checks
    def __call__(self, t: ArrayLike, field: Values, args: Any = None) -> Values:
        field = on_cells(self.cells, "y0", field)
        return _velocity(self.cells, self.counts, jnp.asarray(t, field.dtype), field)


@jax.jit
def _velocity(cells: Box, counts: Values, t: Scalar, field: Values) -> Values:
    problem, shift = pose(cells, Counts(counts))
    # The amplitudes cancel between the drive and the force, so Δ is never applied to the values.
    return Velocity(problem)(t - shift, Field(field, jnp.zeros_like(problem.log_stiffness))).values


def flow(prior: Prior, counts: ArrayLike) -> diffrax.ODETerm:
    """dφ/dt = (e⁻ᵗΔ + Q)⁻¹ (Q − R), for any diffrax solver. Its state is φ on the cells.

    The field equation's residual decays along it as e⁻ᵗ, so a rough start is soon forgotten.
    """
    return diffrax.ODETerm(_OnCells(prior, on_cells(prior, "counts", counts)))


def _checked(prior: Prior, data: Data, length_scale: ArrayLike | None, base: Base) -> tuple:
    if callable(base):
        axes = jnp.meshgrid(*prior.centers, indexing="ij")
        base = base(axes[0] if len(axes) == 1 else jnp.stack(axes, axis=-1))
    if length_scale is not None:
        length_scale = jnp.asarray(length_scale, prior.bounds.dtype)
        if length_scale.ndim:
            raise ValueError("`length_scale` must be one number. Use `jax.vmap` for several.")
    if callable(data):
        raise ValueError("`data` is a function. Pass it as `core.Likelihood(function)`.")
    seen = traced(data, prior) if isinstance(data, Likelihood) else on_cells(prior, "data", data)
    return prior, seen, length_scale, None if base is None else on_cells(prior, "base", base)


@with_default_checks
def solve(
    prior: Prior, data: Data, length_scale: ArrayLike | None = None, base: Base = None
) -> Solution:
    """The best field, at the peak of the evidence or at a given ℓ. Differentiable in all four.

    Args:
        data: a `Likelihood`, or the counts in the cells. If any of those is negative or not finite,
            or all are zero, the result has not `converged`. Nor has it for bounds that make no box,
            an ℓ ≤ 0, or a likelihood that leaves the prior's free polynomials open.
        length_scale: ℓ, which may be `inf`.
        base: a finite log density, up to a constant, about which the prior is centred. Its values
            in the cells, or a function of points of shape (..., D), or of any shape in 1D.
    """
    return _solve(*_checked(prior, data, length_scale, base))


@with_default_checks
def draw(
    key: PRNGKeyArray,
    prior: Prior,
    data: Data,
    length_scale: ArrayLike | None = None,
    base: Base = None,
    n: int = 400,
) -> Draws:
    """n draws from the posterior whose peak `solve` finds, by Hamiltonian Monte Carlo.

    They range over ℓ too, unless that is given. They have no derivative.
    """
    if not (isinstance(n, numbers.Integral) and n > 0):
        raise ValueError(f"`n` must be a whole number above 0, and static under jit; got {n!r}.")
    return _draw(key, lax.stop_gradient(_checked(prior, data, length_scale, base)), int(n))


class _Best(NamedTuple):
    cells: Box
    problem: Problem
    shift: Scalar  # from the problem's t to the paper's
    found: Optimum
    evidence: Scalar
    converged: Bool[Array, ""]

    def length(self, t: Scalar) -> Scalar:
        power = 2 * self.cells.alpha - len(self.cells.grid_size)
        return jnp.exp((jnp.log(jnp.sum(self.problem.counts)) - t - self.shift) / power)

    def normalised(self, field: Values) -> Values:
        return field + log_sum(-field) - math.log(field.size)


def _best(cells: Box, data: Values | Traced, length: Scalar | None, base: Values | None) -> _Best:
    # Unusable inputs get stand-ins, so that they cost a batch nothing and give a zero gradient.
    valid = is_box(cells) & (length is None or length > 0)
    valid &= base is None or jnp.all(jnp.isfinite(base))
    if not isinstance(data, Traced):
        valid &= jnp.all((data >= 0) & (data < jnp.inf)) & jnp.any(data > 0)
    cells = eqx.tree_at(lambda c: c.bounds, cells, jnp.where(valid, cells.bounds, jnp.arange(2)))
    if base is not None:
        base = jnp.where(valid, base, 0)
        base = base - log_sum(base) + math.log(base.size)
    log_cell = jnp.log(cells.cell_volume)
    if isinstance(data, Traced):
        likelihood = general(data, cells.grid_size, log_cell, base)
    else:
        likelihood = Counts(jnp.where(valid, data, 1), log_base=base)

    (problem, shift), size = pose(cells, likelihood), jnp.sum(likelihood.counts)
    if length is None:
        found, evidence = at_peak(problem)
    else:
        power = 2 * cells.alpha - len(cells.grid_size)
        t = jnp.log(size) - power * jnp.log(jnp.where(valid, length, 1))
        found, evidence = at_time(problem, t - shift)
    evidence += problem.likelihood.baseline() - size * log_cell
    converged = valid & found.converged & jnp.isfinite(evidence)
    if isinstance(problem.solver, Exact):
        fixed, at = lax.stop_gradient((problem, found))
        converged &= problem.solver.is_definite(fixed.factor(at.t, at.field))
    return _Best(cells, problem, shift, found, evidence, converged)


@jax.jit
def _solve(cells: Box, data: Any, length: Scalar | None, base: Values | None) -> Solution:
    best = _best(cells, data, length, base)
    field = best.normalised(best.problem.likelihood.with_base(best.found.field.values))
    t = best.found.t + best.shift
    if length is None:
        length = best.length(best.found.t)
    else:
        power = 2 * cells.alpha - field.ndim
        t = jnp.log(jnp.sum(best.problem.counts)) - power * jnp.log(
            jnp.where(length > 0, length, 1)
        )
    values = field, jnp.exp(-field) / best.cells.volume, t, length, best.evidence
    return Solution._make(
        [*(jnp.where(best.converged, x, jnp.nan) for x in values), best.converged]
    )


@functools.partial(jax.jit, static_argnums=2)
def _draw(key: PRNGKeyArray, inputs: tuple, n: int) -> Draws:
    best, length = _best(*inputs), inputs[2]
    rungs = (RUNGS, best.length) if length is None else (1, lambda _: length)
    ladder = rungs_of(best.problem, best.found, jnp.zeros_like(best.shift)[None], *rungs)

    def report(rung: Any, z: Array) -> tuple[Values, Scalar]:
        return -best.normalised(rung.reported(rung.perturb(z))), rung.lengths

    logs, lengths, worth = by_chains(ladder._replace(problem=best.problem), key, n, report, None)
    drawn = jnp.exp(logs) / best.cells.volume, lengths, worth
    return Draws._make(jnp.where(best.converged, x, jnp.nan) for x in drawn)
