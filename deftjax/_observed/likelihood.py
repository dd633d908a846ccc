"""The likelihood of a histogram's data, and the check of a fit as they would have shown it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import Axis, Chart, FramePoints, Groups, Histogram, Levels, Response, log_volumes
from .._intake import FEW_SAMPLES, Model
from ..core._theory import Counts
from .blur import Separable
from .blurred import Blurred
from .entry import log_watched, with_entries
from .exposure import log_chance
from .kernel import efficiency, levels_below, matrix_of, separable_of
from .outline import log_exposure

Values = Float[Array, "*grid"]

# This many of the blurred data are replaced by direct ones that stand for them: by default, and in
# the plain model. Data that show no more than their noise would otherwise collapse to a point.
_ANCHOR, _PLAIN_ANCHOR = 0.5, 1e-4


def _thinning(
    histogram: Histogram, model: Model, middles: FramePoints | None
) -> tuple[Values | None, Values | None]:
    """ln of the exposure and of the selection, in the field's cells."""
    observed, exposure = histogram.observed, None
    selection = observed.log_selection
    if histogram.frame is not None:
        exposure = Chart(histogram.frame).log_exposure(model.binning, middles)
        selection = observed.framed_selection
    if observed.outline is not None:
        exposure = log_exposure(observed.outline, histogram.grid.axes, model.binning)
    if isinstance(observed.blur, Response):
        seen = log_chance(efficiency(observed.blur), histogram.counts)
        selection = seen if selection is None else selection + seen
    if isinstance(observed.blur, Groups) and observed.blur.entries is not None:
        selection = log_watched(observed.blur.entries, histogram.counts)
    return exposure, selection


def likelihood_of(
    counts: Values, histogram: Histogram, model: Model, middles: FramePoints | None
) -> Counts:
    """`counts` are the histogram's, in the field's cells. Those of a frame have these `middles`."""
    grid, data = histogram.grid, histogram.observed.blur
    exposure, selection = _thinning(histogram, model, middles)
    factors = {"log_exposure": exposure, "log_selection": selection, "log_base": histogram.log_base}
    if data is None:
        return Counts(counts, **factors)

    total, volumes = jnp.sum(counts), log_volumes(grid)
    share = _PLAIN_ANCHOR / total
    if not model.alpha:
        share = _ANCHOR / total + jnp.maximum(1 - total / FEW_SAMPLES, 0) / 2
    visible = sum(jnp.minimum(x + 3, 0) for x in (exposure, selection, 0 * counts) if x is not None)
    anchor = counts * jnp.exp(visible)
    exact = anchor * (share * total / jnp.sum(anchor))
    blurred = data.counts
    if isinstance(data, Levels):
        blur, offset = separable_of(grid, data), jnp.zeros_like(total)
    elif isinstance(data, Groups):
        blur = matrix_of(grid.axes[0], data, model.binning)
        exact += (1 - share) * data.exact
        # The kernel is a density already, where the cells are probabilities.
        offset = (1 - share) * data.offset + jnp.sum((counts - exact) * volumes)
        if data.entries is not None:
            assert selection is not None
            blur, blurred = with_entries(blur, blurred, data.entries, selection, model.binning)
            offset -= (1 - share) * jnp.sum(data.exact * selection)
    else:
        blur = matrix_of(grid.axes[0], data, model.binning)
        offset = total * jnp.log(data.counts.size / counts.size)
    reference = lax.stop_gradient(blur).trace(jnp.log(lax.stop_gradient(counts) + 1e-3))[1]
    return Blurred(counts, exact, (1 - share) * blurred, blur, reference, offset, **factors)


def respread(
    log_mass: Values, past_censoring: Float[Array, "2 cells"], log_shapes: Array | float = 0
) -> Values:
    """Past the last censoring, keep the mass and give it another shape: by default, an even one.

    The data cannot tell the difference. The field's own shape there is only a way to fit much mass
    into little room, and would be a peak at the end of the box.
    """
    mass = jnp.exp(log_mass)
    shapes = past_censoring * jnp.exp(log_shapes)
    moved = jnp.sum(past_censoring * mass, axis=1, keepdims=True) * shapes
    moved = jnp.sum(moved / (jnp.sum(shapes, axis=1, keepdims=True) + 1e-9), axis=0)
    touched = jnp.sum(past_censoring, axis=0)
    return jnp.where(
        touched > 0, jnp.log(jnp.maximum(1 - touched, 0) * mass + moved + 1e-18), log_mass
    )


def past_censoring_of(histogram: Histogram, model: Model) -> Float[Array, "2 cells"] | None:
    """What `respread` needs, if the fit is one that it applies to."""
    blur, selection, *_ = histogram.observed
    return (
        blur.past_censoring
        if isinstance(blur, Groups) and not model.alpha and selection is None
        else None
    )


def depth_past_rows(axis: Axis, groups: Groups) -> Float[Array, "2 cells"]:
    """For each end: from 0 where no row is known to lie further out, to 1 at the end of the box."""
    inner = axis.to_cells(jnp.clip(jnp.stack([groups.upper, groups.lower]), axis.low, axis.high))
    outward = jnp.array([[-1], [1]])
    places = outward * axis.middles
    known = jnp.concatenate([outward * inner, places], axis=1)
    used = jnp.concatenate([groups.counts, groups.exact]) > 0
    last = jnp.max(jnp.where(used, known, -jnp.inf), axis=1, keepdims=True)
    beyond = jnp.maximum(places - last, 0)
    return beyond / (jnp.max(beyond, axis=1, keepdims=True) + 0.5)


def _by_rank(axis: Axis, groups: Groups, mass: Values) -> Values:
    """The data, moved to the cells that have the same ranks in the estimate.

    Under the estimate those ranks are uniform, whatever noise and intervals the rows have.
    """
    start, end = (x[:, None] for x in levels_below(axis, groups, mass))
    edges = jnp.cumsum(mass)[:-1]

    def up_to(rank: Array | int) -> Array:
        shares = jnp.clip((rank - start) / jnp.maximum(end - start, 1e-6), 0, 1)
        return jnp.sum(groups.counts[:, None] * shares, axis=0)

    below = up_to(edges)
    if axis.periodic:
        # The ranks of a group across the seam run past 0 or 1, and come in at the other end.
        below += axis.wraps * (up_to(edges + 1) - up_to(1) + up_to(edges - 1) - up_to(0))
    moved = jnp.diff(below, prepend=0, append=jnp.sum(groups.counts))
    return jnp.maximum(moved, 0) + groups.exact


def _after_entry(likelihood: Blurred, groups: Groups, log_mass: Values) -> tuple[Values, Values]:
    """Where the rows should lie, given their entries; and where they do, given their intervals."""
    assert groups.entries is not None
    origins, _ = likelihood.blur.trace(log_mass)
    expected = origins.spread(jnp.pad(groups.entries, (groups.counts.size, 1)))
    seen = origins.spread(jnp.pad(groups.counts, (0, groups.entries.size + 1))) + groups.exact
    return jnp.log(expected / jnp.sum(expected) + 1e-30), seen


def _by_level(blur: Separable, levels: Levels, log_mass: Values) -> Values:
    """The estimate with its noise. Each cell gets the levels that the data suggest there."""

    def imputed(own: Array) -> Values:
        return origins.spread(levels.counts * own.reshape((-1,) + (1,) * log_mass.ndim))

    origins, _ = blur.trace(log_mass)
    shares = jax.vmap(imputed)(jnp.eye(len(levels.counts), dtype=log_mass.dtype)) + 1e-12
    parts = jnp.exp(log_mass) * shares / jnp.sum(shares, axis=0)
    return jnp.asarray(sum(blur.forward(part)[i] for i, part in enumerate(parts)))


def as_observed(log_mass: Values, likelihood: Counts) -> Values:
    """ln of the share of the data that came from each cell."""
    thinning = [x for x in (likelihood.log_exposure, likelihood.log_selection) if x is not None]
    return jax.nn.log_softmax(sum(thinning, log_mass), axis=None) if thinning else log_mass


def to_compare(log_mass: Values, likelihood: Counts, histogram: Histogram) -> tuple[Array, Array]:
    """Log masses, and counts that should agree with them. With a response they are in its bins."""
    log_mass, likelihood, histogram = lax.stop_gradient((log_mass, likelihood, histogram))
    log_mass, data = as_observed(log_mass, likelihood), histogram.observed.blur
    if not isinstance(likelihood, Blurred):
        return log_mass, histogram.counts
    if isinstance(data, Groups) and data.entries is not None:
        return _after_entry(likelihood, data, log_mass)
    if isinstance(data, Groups):
        return log_mass, _by_rank(histogram.grid.axes[0], data, jnp.exp(log_mass))
    if isinstance(data, Response):
        expected = jnp.where(jnp.any(data.matrix > 0, 1), likelihood.blur.trace(log_mass)[1], -1e4)
        return jax.nn.log_softmax(expected), data.counts
    assert isinstance(likelihood.blur, Separable) and data is not None
    seen = _by_level(likelihood.blur, data, log_mass)
    return jnp.log(seen + 1e-30), jnp.sum(data.counts, axis=0)
