"""Choose an axis from the data: the ends of the box, and a warp if the tails are heavy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._jax import Scalar, count_below, if_needed, pick
from .grid import Axis
from .ranks import Ranks, best

# An automatic end lies this share of the data's range beyond them, as in the paper's Fig. 3 ...
MARGIN = 0.2
# ... or this many ranges over the number of samples, which is more below 30 samples ...
_MARGIN_ROWS = 6.0
# ... but at most this many e-folds on a warped axis. With more, a heavy tail's continuation would
# outweigh the samples in the variance.
_MAX_FOLDS = 1.0
# Far clusters need their cells more than the margins do.
_BRANCHED_FOLDS = 0.6
# A warp is considered once the data span this many interquartile ranges. A million normal
# samples span 7, and a million exponential ones 13.
HEAVY = 14.0
# Warps are compared by the evidence of a histogram with this many bins, which a warp must raise
# by `_GAIN` nats per sample: enough to show that even cells would be wasted on the tails.
_BINS, _GAIN = 32, 0.05


def finest_scale(center: Array, step: Array) -> Array:
    """Cells much finer than the rounding, or than the precision, would resolve nothing."""
    return jnp.maximum(step, 1e3 * jnp.finfo(center.dtype).eps * jnp.abs(center))


def margin_share(total: Scalar) -> Scalar:
    return jnp.maximum(MARGIN, _MARGIN_ROWS / total)


@jax.jit
def enclose(axis: Axis, bounds: Float[Array, "2"], step: Scalar, total: Scalar) -> Axis:
    """Widen an axis that just spans the data to `bounds`, or by a margin where one is infinite."""
    start, length = axis.span
    margin = margin_share(total) * length
    if axis.warp != "none":
        fold = axis.center if axis.warp == "log" else axis.scale
        branched = axis.branches is not None and axis.branches[0, 0] != 0
        folds = jnp.where(branched, _BRANCHED_FOLDS, _MAX_FOLDS)
        margin = jnp.where(fold > 0, jnp.minimum(margin, folds * fold), margin)
    low, high = axis.from_y(jnp.stack([start - margin, start + length + margin]))
    if axis.warp != "log":
        low, high = jnp.minimum(low, axis.low - step), jnp.maximum(high, axis.high + step)
    given = jnp.isfinite(bounds) & ((bounds > 0) | (axis.warp != "log"))
    low, high = jnp.where(given, bounds, jnp.stack([low, high]))
    return dataclasses.replace(axis, low=low, high=high, wraps=axis.periodic & jnp.all(given))


def _histogram_evidence(axis: Axis, ranks: Ranks, total: Scalar) -> Scalar:
    """Dirichlet-multinomial evidence of bins that are even in y, as a density in x."""
    edges = axis.from_cells(jnp.asarray(np.linspace(0, axis.size, _BINS + 1), total.dtype))
    below = count_below(ranks.values, edges[1:-1])
    cumulative = jnp.where(below > 0, pick(ranks.cumulative, below - 1), 0)
    counts = total * jnp.diff(cumulative, prepend=0, append=1)
    return jnp.sum(gammaln(counts + 0.5) - counts * jnp.log(jnp.diff(edges)))


def _warp(
    tight: Axis, ranks: Ranks, bounds: Float[Array, "2"], step: Scalar, total: Scalar, abrupt: Array
) -> Axis:
    """The best of no warp, and asinh about the median or about either end of the data."""
    levels = ranks.quantiles([0.05, 0.25, 0.5, 0.75, 0.95])
    foot, lower, median, upper, head = ranks.track(levels)
    centers = jnp.stack([median, median, tight.low, tight.high])
    scales = jnp.stack([0 * median, (upper - lower) / 2, foot - tight.low, tight.high - head])
    least = finest_scale(centers, step)
    usable = (scales > 0) | (step > 0)
    scales = jnp.where(usable, jnp.maximum(scales, least), 0) * np.sign(
        np.arange(4, dtype=least.dtype)
    )
    if tight.warp == "asinh":
        scales = jnp.where(scales > 0, scales, (tight.high - tight.low) / 4)

    def candidate(center: Scalar, scale: Scalar) -> Axis:
        return dataclasses.replace(tight, center=center, scale=scale)

    def choose() -> Array:
        # An edge inferred at the foot of an abrupt rise would hide what a warp gains there.
        axes = jax.vmap(candidate)(centers, scales)
        axes, fixed, *box = lax.stop_gradient((axes, ranks, bounds, step, total))
        limits, unit, n = jnp.where(abrupt, jnp.inf, box[0]), *box[1:]
        # A loop shares the code of `enclose` with its other uses.
        evidence = lax.map(
            lambda x: _histogram_evidence(enclose(x, limits, unit, n), fixed, n), axes
        )
        evidence = jnp.where(jnp.isfinite(evidence), evidence, -jnp.inf)
        if tight.warp == "asinh":
            return 1 + best(evidence[1:])
        return best(evidence + _GAIN * n * np.eye(4, dtype=n.dtype)[0])

    spread = jnp.where(upper > lower, upper - lower, step)
    heavy = (tight.high - tight.low > HEAVY * spread) & (spread > 0)
    heavy |= jnp.any(abrupt) | (tight.warp == "asinh")
    chosen = if_needed(heavy, lambda: heavy * choose(), lambda: jnp.int32(0))
    return candidate(*pick((centers, scales), chosen))


def choose_warp(
    tight: Axis, ranks: Ranks, bounds: Float[Array, "2"], step: Scalar, total: Scalar, abrupt: Array
) -> Axis:
    """`tight` spans the data exactly, and so does the result. `total` is the sample size."""
    if tight.warp == "log":
        median = ranks.track(ranks.quantiles([0.5])[0])
        return dataclasses.replace(
            tight, center=jnp.where(jnp.isfinite(median), median, tight.high)
        )
    return tight if tight.warp == "none" else _warp(tight, ranks, bounds, step, total, abrupt)


def cover(axis: Axis, low: Scalar, high: Scalar) -> Axis:
    """An axis like this one that reaches `low` and `high`, where point masses lie outside it."""
    wider = dataclasses.replace(
        axis, low=jnp.minimum(axis.low, low), high=jnp.maximum(axis.high, high)
    )
    if axis.warp != "auto":
        return wider
    width = axis.high - axis.low
    far = (axis.scale == 0) & (wider.high - wider.low > 2 * width)
    center, scale = (
        jnp.where(far, axis.low + width / 2, axis.center),
        jnp.where(far, width / 4, axis.scale),
    )
    return dataclasses.replace(wider, center=center, scale=scale)
