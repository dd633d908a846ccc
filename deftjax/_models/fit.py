"""From counts on a grid to the numbers that an estimate reports, in data units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._columns import Chart, Histogram, SampleCdf, density_of, log_volumes
from .._intake import Model, Scale
from .._jax import Scalar, log_sum
from .._observed import as_observed, likelihood_of, past_censoring_of, respread, to_compare
from .._runtime import compiled
from .._status import Status, first_of
from ..core._theory import Likelihood, log_length
from .check import Misfit, is_grid_limited, misfit
from .clusters import Clusters
from .local import fit_local, occam
from .masses import soften, to_log_mass, with_own_spread
from .metric import fit_metric, fit_metric_about_base
from .mixture import Mixture, box_lengths, in_data_units
from .modal import Modal, fit_modal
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
    clusters: Clusters | None = None
    base_log_ratio: Float[Array, ""] | None = None


def lengths_at(mixture: Mixture, t: Float[Array, ""], histogram: Histogram) -> Float[Array, "*dim"]:
    """ℓ in data units for one prior of a mixture: a scalar in 1D."""
    relative, grid = jnp.exp(log_length(mixture.problem, t)), histogram.grid
    if grid.ndim == 1:
        return relative * grid.axes[0].length
    return relative * in_data_units(mixture.metric, histogram)[0]


def _is_valid(scale: Scale) -> Bool[Array, ""]:
    r = scale.correlation
    definite = (jnp.linalg.det(r) > 0) & jnp.all(jnp.abs(r) <= 1 + 1e-5)
    normalised = jnp.all(jnp.abs(r - r.T) < 1e-5) & jnp.all(jnp.abs(jnp.diagonal(r) - 1) < 1e-5)
    return jnp.all(scale.lengths > 0) & definite & normalised


def _fit_model(
    likelihood: Likelihood,
    histogram: Histogram,
    model: Model,
    log_lengths: Float[Array, " dim"],
    correlation: Float[Array, "dim dim"],
) -> Mixture:
    """The last two arguments, with lengths in units of the box, serve a fixed scale only."""
    periodic = histogram.grid.periodic
    if model.scale == "fixed":
        return fit_fixed(likelihood, periodic, model, log_lengths, correlation)
    if model.alpha is not None and model.scale == "chosen":
        return fit_plain(likelihood, periodic, model)
    if model.one_open_axis:
        return fit_local(likelihood, model.solver)
    if likelihood.log_base is not None:
        return fit_metric_about_base(likelihood, periodic, model)
    return fit_metric(likelihood, periodic, model, False)


class _Found(NamedTuple):
    log_mass: Float[Array, "*grid"]
    length_scale: Float[Array, "*dim"]
    correlation: Float[Array, "dim dim"]
    alpha: Scalar
    converged: Bool[Array, ""]
    likelihood: Likelihood  # whose baseline the evidence is measured from


def _of_modes(fit: Modal, histogram: Histogram) -> _Found:
    prior, finite = fit.field.prior, jnp.isfinite(jnp.sum(fit.log_mass))
    return _Found(fit.log_mass, *fit.scale(prior, histogram), prior.alpha, finite, fit.likelihood)


def _of_mixture(mixture: Mixture, histogram: Histogram, model: Model) -> _Found:
    grid, exposure, data = histogram.grid, mixture.log_exposure, mixture.problem.likelihood
    values = data.with_base(mixture.solution.field.values)
    log_mass = mixture.average(jax.vmap(lambda x: to_log_mass(x, grid, model, exposure))(values))
    best = mixture.best
    scale = lengths_at(best, best.solution.t, histogram), in_data_units(best.metric, histogram)[1]
    finite = jnp.isfinite(jnp.max(mixture.evidence) + jnp.sum(log_mass))
    converged = jnp.any(mixture.solution.converged) & finite
    return _Found(log_mass, *scale, best.problem.alpha, converged, best.problem.likelihood)


def _base_log_ratio(
    mixture: Mixture | Modal, likelihood: Likelihood, model: Model
) -> Float[Array, ""]:
    """The base alone has a level field, whose one free mode the evidence integrates."""
    counts, level = likelihood.counts, jnp.zeros_like(likelihood.counts)
    level += log_sum(likelihood.log_curvature(level)) - jnp.log(jnp.sum(counts))
    ratio = mixture.total_evidence + likelihood.action(level) + jnp.log(jnp.sum(counts)) / 2
    return ratio + occam(counts, model.alpha) if model.alpha and model.one_open_axis else ratio


@compiled("model")
def fit_histogram(
    histogram: Histogram, cdf: SampleCdf, scale: Scale | None, model: Model, charge: Scalar
) -> tuple[Result, Mixture | Modal]:
    """`charge` is added to the log evidence."""
    grid, valid = histogram.grid, jnp.array(True)
    log_lengths, correlation = jnp.zeros(grid.ndim), jnp.eye(grid.ndim)
    if scale is not None:
        valid = _is_valid(scale)
        relative = jnp.where(valid, jnp.minimum(scale.lengths, 1e10 * box_lengths(grid)), 1)
        log_lengths = jnp.log(relative) - jnp.log(box_lengths(grid))
        correlation = jnp.where(valid, scale.correlation, correlation)
    frame = histogram.frame
    counts = histogram.counts if histogram.framed is None else histogram.framed
    counts = counts if model.alpha else soften(counts, grid.periodic)
    cells = frame and Chart(frame).middles()
    likelihood = likelihood_of(counts, histogram, model, cells)
    if model.modal:
        mixture = fit_modal(likelihood, grid, model, histogram.observed.outline is not None)
        found = _of_modes(mixture, histogram)
    else:
        mixture = _fit_model(likelihood, histogram, model, log_lengths, correlation)
        found = _of_mixture(mixture, histogram, model)
    log_mass, length_scale, converged = found.log_mass, found.length_scale, found.converged
    if model.alpha is None and not model.blurred and likelihood.log_selection is None:
        places = cells and cells.x, likelihood.log_exposure
        log_mass = with_own_spread(log_mass, counts, grid.axes, *places)
        mixture = mixture._replace(log_mass=log_mass) if isinstance(mixture, Modal) else mixture
    if scale is not None:
        length_scale = scale.lengths.reshape(length_scale.shape)
    # These turn a prior's evidence into the log density of the data, in their units.
    data, volumes = found.likelihood, log_volumes(grid) if cells is None else cells.log_volume
    log_evidence = mixture.total_evidence + (data.baseline() - jnp.sum(data.counts * volumes))
    # A frame's masses are checked once they have been moved to the grid.
    worst = Misfit(*jnp.zeros(4))
    if frame is None:
        worst = misfit(*to_compare(log_mass, likelihood, histogram), cdf)
    seen = as_observed(log_mass, likelihood)
    failure = first_of(
        (histogram.code != Status.OK, histogram.code),
        (~valid, Status.BAD_SCALE),
        (~converged, Status.NOT_CONVERGED),
    )
    ok = failure == Status.OK
    # Blurred data that no density explains also drive the fit to spikes.
    code = first_of(
        (~ok, failure),
        *[(worst.size > 1, Status.POOR_FIT)] * model.blurred,
        (is_grid_limited(log_mass, seen, grid, frame is not None), Status.GRID_LIMITED),
        (worst.size > 1, Status.POOR_FIT),
    )
    if (past_censoring := past_censoring_of(histogram, model)) is not None:
        log_mass = respread(log_mass, past_censoring)
    log_mass = jnp.where(ok, log_mass, 0)
    reported = (
        density_of(log_mass, grid),
        length_scale,
        found.correlation,
        found.alpha,
        log_evidence + charge,
    )
    reported = (jnp.where(ok, x, jnp.nan) for x in reported)
    ratio = None
    if histogram.log_base is not None:
        ratio = jnp.where(ok, _base_log_ratio(mixture, likelihood, model), jnp.nan)
    return Result._make((log_mass, *reported, code, jnp.stack(worst[1:]), None, ratio)), mixture
