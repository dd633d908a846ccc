"""Share the mass between the field and the clusters, by how each predicts a row left out."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from .._columns import (
    OPTIMISM,
    AxisMap,
    Chart,
    Frame,
    Grid,
    Histogram,
    Rows,
    SampleCdf,
    bin_points,
    density_of,
    left_out_rise,
)
from .._jax import Scalar, clip, log_sum, product
from .._models import Modal, Result, misfit, neighbours
from .._models.clusters import Boxed, Candidate, Clusters
from .._runtime import compiled
from .._status import Status, first_of, is_usable
from ..core._binning import interpolated, split
from .components import Blend, ClusterDensity, Framed, Part
from .distribution import NOTHING
from .marginals import fine_axis

# The optimism of the field's score, in nats, since its smoothness saw the rows that are left out.
_SEEN_ROWS_GAIN = 4.0
# Points of the quadrature over the share.
_SHARES = 64
# The grid is the limit if this share of the mass is in clusters that have collapsed.
_COLLAPSED = 0.05


def _field_held_out(
    frame: Frame, log_mass: Array, variance: Array, log_exposure: Array | None, rows: Rows
) -> Float[Array, " n"]:
    """The field's log density at each row, had that been left out."""
    points, axes = Chart(frame).at_x(list(rows.points)), frame.outer
    log_mass -= log_sum(log_mass if log_exposure is None else log_mass + log_exposure)
    # Interpolation adds a twelfth of the second differences, on average.
    bend = sum(
        jnp.sum(neighbours(log_mass, a, axis.periodic), 0) - 2 * log_mass
        for a, axis in enumerate(axes)
    )
    both = jnp.stack([log_mass - clip(bend, -3, 3) / 12, variance])
    shares = [split(u - 0.5, axis.size - 1, axis.periodic) for u, axis in zip(points.cells, axes)]
    value, variance = interpolated(both, shares)
    bends = frame.shear and frame.shear.bends
    optimism = _SEEN_ROWS_GAIN + (OPTIMISM * bends.freedom if bends else 0)
    value += (rows.own - optimism) / jnp.sum(rows.mass)
    return value - left_out_rise(rows.own * variance) - points.log_volume


def _mean_share(lead: Float[Array, " n"], mass: Float[Array, " n"], head_start: Scalar) -> Scalar:
    """The mean of s under Jeffreys's prior, with the likelihood Π (1 − s + s·exp(lead))^mass.

    The field starts with `head_start` samples that only it explains.
    """
    shares = jnp.sin((jnp.arange(_SHARES, dtype=lead.dtype) + 0.5) * (jnp.pi / 2 / _SHARES)) ** 2
    each = jnp.log1p(shares[:, None] * jnp.expm1(clip(lead, -15, 15)))
    score = product(each, mass) + head_start * jnp.log1p(-shares)
    return jnp.sum(shares * jax.nn.softmax(score))


@compiled()
def unselected(rows: Rows, grid: Grid, log_selection: Float[Array, "*grid"]) -> Rows:
    """The rows, weighted by the inverse of their chance of being seen, at Kish's effective size."""
    places = [axis.to_cells(x) - 0.5 for axis, x in zip(grid.axes, rows.points)]
    chances = map_coordinates(log_selection, places, order=1, mode="nearest")
    weights = jnp.exp(-clip(chances, -15, 15))
    weights *= jnp.sum(rows.mass * weights) / jnp.sum(rows.mass * weights**2)
    return rows._replace(mass=rows.mass * weights, own=rows.own * weights)


def _seen(histogram: Histogram, rows: Rows) -> Float[Array, "*grid"]:
    """The counts to check against. Linear binning would smear what is thinner than a cell."""
    axes = histogram.grid.axes
    cells = jnp.stack([jnp.exp(AxisMap(a).at_x(x).log_cell) for a, x in zip(axes, rows.points)])
    rounded = jnp.sum(rows.mass * jnp.any(rows.blur > cells / 12, axis=0)) > jnp.sum(rows.mass) / 10
    return jnp.where(
        rounded, histogram.counts, bin_points(axes, rows.points.T, rows.mass, "nearest")
    )


def _with_share(
    histogram: Histogram, rows: Rows, result: Result, held_out: Array, candidate: Candidate
) -> Clusters:
    """`held_out` is the field's log density at each row, had that been left out."""
    frame, selection = histogram.frame, histogram.observed.log_selection
    assert frame is not None and histogram.framed is not None
    lead, odds = candidate.held_out - held_out, None
    if selection is not None:
        # The rows judge each part by what is seen of it, and the clusters' is this much more.
        both = candidate.clusters.within(frame.outer), Framed(frame, result.log_mass)
        odds = jnp.divide(*(jnp.sum(part.cells() * jnp.exp(selection)) for part in both))
        lead -= jnp.log(odds)
    usable = is_usable(result.code) & candidate.usable & jnp.all(jnp.isfinite(lead))
    # A selection of the rows cannot show how much better the field is with all of them.
    thinning = jnp.maximum(jnp.sum(histogram.framed) / candidate.clusters.size, 1)
    lead = jnp.where(usable, lead, 0)
    share = jnp.where(usable, _mean_share(lead, rows.mass, 3 * jnp.log(thinning)), 0)
    if odds is not None:
        share = share / (share + (1 - share) * jnp.where(usable, odds, 1))
    return candidate.clusters._replace(share=share)


@compiled()
def _from_rows(
    histogram: Histogram,
    rows: Rows,
    result: Result,
    doubt: tuple[Array, Array | None],
    candidate: Candidate | None,
) -> tuple[Clusters | None, Float[Array, "*grid"]]:
    """All that reads the rows, and so is compiled for each length."""
    assert histogram.frame is not None
    counts = _seen(*lax.stop_gradient((histogram, rows)))
    if candidate is None:
        return None, counts
    held_out = _field_held_out(histogram.frame, result.log_mass, *doubt, rows)
    return _with_share(histogram, rows, result, held_out, candidate), counts


@compiled(effort="low")
def _joined(
    histogram: Histogram,
    cdf: SampleCdf,
    result: Result,
    clusters: Clusters | None,
    counts: Float[Array, "*grid"],
    collapsed: Scalar | None,
) -> Result:
    frame, selection = histogram.frame, histogram.observed.log_selection
    assert frame is not None
    ok, field = is_usable(result.code), Framed(frame, result.log_mass)
    whole, fine, limited = Blend(Part(field)), None, result.code == Status.GRID_LIMITED
    if clusters is not None and collapsed is not None:
        boxed, share = clusters.within(frame.outer), clusters.share
        whole = Blend(Part(field, 1 - share), Part(ClusterDensity(boxed), share))
        fine = [
            share * Boxed(boxed.project([a]).gaussians, (fine_axis(axis),), boxed.warped).cells()
            for a, axis in enumerate(frame.outer)
        ]
        limited = limited & (share < 0.5) | (share * collapsed > _COLLAPSED)

    log_mass = jnp.log(whole.cells() + NOTHING)
    seen = log_mass if selection is None else jax.nn.log_softmax(log_mass + selection, axis=None)
    worst = misfit(seen, counts, cdf, fine)
    code = first_of(
        (~ok, result.code), (limited, Status.GRID_LIMITED), (worst.size > 1, Status.POOR_FIT)
    )
    density = jnp.where(ok, density_of(log_mass, histogram.grid), jnp.nan)
    return result._replace(
        density=density, code=code, misfit=jnp.stack(worst[1:]), clusters=clusters
    )


def stack(
    histogram: Histogram,
    rows: Rows,
    cdf: SampleCdf,
    result: Result,
    field: Modal,
    candidate: Candidate | None,
) -> Result:
    """The field's result, with the clusters, and the density and the check of both together."""
    doubt = field.variance, field.likelihood.log_exposure
    clusters, counts = _from_rows(histogram, rows, result, doubt, candidate)
    return _joined(histogram, cdf, result, clusters, counts, candidate and candidate.collapsed)
