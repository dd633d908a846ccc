"""From counts on a grid to the numbers that an estimate reports, in data units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._boundary import kernel
from .._counting import Grid, Histogram, Marks, density_of, log_volumes
from .._status import Status, first_of, is_usable
from .._theory import Counts, Likelihood, log_length
from .check import is_grid_limited, misfit
from .local import fit_local
from .masses import soften, to_log_mass
from .metric import fit_metric
from .mixture import Mixture
from .model import Model, Scale
from .plain import fit_fixed, fit_plain


class Result(NamedTuple):
    log_mass: Float[Array, "*grid"]  # of each cell; finite even if the fit failed
    density: Float[Array, "*grid"]
    length_scale: Float[Array, "*dim"]
    correlation: Float[Array, "dim dim"]
    alpha: Float[Array, ""]
    log_evidence: Float[Array, ""]
    code: Int[Array, ""]
    misfit: Float[Array, "3"]  # where the data disagree most: an axis, and two places in cells


def box_lengths(grid: Grid) -> Float[Array, " dim"]:
    return jnp.stack([axis.length for axis in grid.axes])


def lengths_at(mixture: Mixture, t: Float[Array, ""], grid: Grid) -> Float[Array, "*dim"]:
    """ℓ in data units for one prior of a mixture: a scalar in 1D."""
    lengths = jnp.exp(log_length(mixture.problem, t)) * box_lengths(grid)
    return lengths[0] if grid.ndim == 1 else lengths * jnp.sqrt(jnp.diagonal(mixture.metric))


def _evidence_offset(mixture: Mixture, grid: Grid) -> Float[Array, ""]:
    """What turns one prior's evidence into the log density of the data, in their units."""
    likelihood = mixture.problem.likelihood
    return likelihood.baseline() - jnp.sum(likelihood.counts * log_volumes(grid))


def _is_valid(scale: Scale) -> Bool[Array, ""]:
    r = scale.correlation
    definite = (jnp.linalg.det(r) > 0) & jnp.all(jnp.abs(r) <= 1 + 1e-5)
    normalised = jnp.all(jnp.abs(r - r.T) < 1e-5) & jnp.all(jnp.abs(jnp.diagonal(r) - 1) < 1e-5)
    return jnp.all(scale.lengths > 0) & definite & normalised


def _fit_model(
    likelihood: Likelihood,
    periodic: tuple[bool, ...],
    model: Model,
    log_lengths: Float[Array, " dim"],
    correlation: Float[Array, "dim dim"],
) -> Mixture:
    """The last two arguments, with lengths in units of the box, serve a fixed scale only."""
    if model.scale == "fixed":
        return fit_fixed(likelihood, periodic, model, log_lengths, correlation)
    if model.alpha is not None and model.scale == "chosen":
        return fit_plain(likelihood, periodic, model)
    if model.solver == "banded":
        return fit_local(likelihood)
    return fit_metric(likelihood, periodic, model.alpha)


@kernel("model")
def fit_grid(
    histogram: Histogram, marks: Marks, scale: Scale | None, model: Model
) -> tuple[Result, Mixture]:
    grid, valid = histogram.grid, jnp.array(True)
    log_lengths, correlation = jnp.zeros(grid.ndim), jnp.eye(grid.ndim)
    if scale is not None:
        valid = _is_valid(scale)
        relative = jnp.where(valid, jnp.minimum(scale.lengths, 1e10 * box_lengths(grid)), 1)
        log_lengths = jnp.log(relative) - jnp.log(box_lengths(grid))
        correlation = jnp.where(valid, scale.correlation, correlation)
    counts = histogram.counts if model.alpha else soften(histogram.counts, grid.periodic)
    mixture = _fit_model(Counts(counts), grid.periodic, model, log_lengths, correlation)

    log_weights = jax.nn.log_softmax(mixture.evidence)
    parts = jax.vmap(lambda values: to_log_mass(values, grid, model))(mixture.solution.field.values)
    log_mass = jax.nn.logsumexp(parts + log_weights.reshape((-1,) + (1,) * grid.ndim), axis=0)
    best = mixture.best
    length_scale = lengths_at(best, best.solution.t, grid)
    if scale is not None:
        length_scale = scale.lengths.reshape(length_scale.shape)
    log_evidence = mixture.total_evidence + _evidence_offset(best, grid)
    widths = jnp.sqrt(jnp.diagonal(best.metric))

    converged = jnp.any(mixture.solution.converged) & jnp.isfinite(log_evidence + jnp.sum(log_mass))
    worst = misfit(log_mass, histogram.counts, marks)
    code = first_of(
        (histogram.code != Status.OK, histogram.code),
        (~valid, Status.BAD_SCALE),
        (~converged, Status.NOT_CONVERGED),
        (is_grid_limited(log_mass, grid), Status.GRID_LIMITED),
        (worst.size > 1, Status.POOR_FIT),
    )
    ok = is_usable(code)
    log_mass = jnp.where(ok, log_mass, 0)
    reported = (
        density_of(log_mass, grid),
        length_scale,
        best.metric / (widths * widths[:, None]),
        best.problem.alpha,
        log_evidence,
    )
    reported = (jnp.where(ok, x, jnp.nan) for x in reported)
    return Result._make((log_mass, *reported, code, jnp.stack(worst[1:]))), mixture
