"""What the counting of noisy and of censored rows have in common.

The box and the warp come from the survey of direct data, which is shown points that stand in.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._columns import (
    Counted,
    Layout,
    Noise,
    Observed,
    Samples,
    Screened,
    Surveyed,
    chain_sums,
    finish,
    no_sample_cdf,
)
from .._status import Status
from .groups import REACH, Vague, pool, root

# How far a covariance may be from symmetric, or its correlation beyond 1, by rounding.
_SLACK = 1e-4


def present_rows(samples: Samples) -> Bool[Array, " n"]:
    """Those that are neither padding nor masked."""
    present = jnp.arange(len(samples.points)) < samples.rows
    for factor in (samples.weights, samples.repeats):
        present &= True if factor is None else factor != 0
    return present


def screen_noise(
    noise: Noise, samples: Samples
) -> tuple[Array, Array | None, Array, Bool[Array, ""]]:
    """Widths and correlations that are safe to use, which rows have any, and if some are bad."""
    present = present_rows(samples)
    given = noise.covariances if noise.widths is None else noise.widths
    assert given is not None
    known = jnp.all(jnp.isfinite(given.reshape(len(given), -1)), axis=1)
    correlation = None
    if noise.widths is not None:
        bad, widths = jnp.any(given < 0, axis=1), jnp.where(known[:, None] & (given > 0), given, 0)
    else:
        given = jnp.where(known[:, None, None], given, 0)
        variances = jnp.stack([given[:, a, a] for a in range(given.shape[-1])], axis=1)
        bad, widths = jnp.any(variances < 0, axis=1), root(variances)
        if given.shape[-1] == 2:
            scale = widths[:, 0] * widths[:, 1]
            cross = given[:, 0, 1] / 2 + given[:, 1, 0] / 2
            bad |= jnp.abs(given[:, 0, 1] - cross) > _SLACK * scale
            bad |= jnp.abs(cross) > (1 + _SLACK) * scale
            correlation = jnp.clip(cross / jnp.where(scale > 0, scale, 1), -1, 1)
    bad = jnp.any(present & bad) | jnp.any(present) & ~jnp.any(present & known)
    return widths, correlation, known, bad


def true_limits(samples: Samples, layout: Layout) -> tuple[Array, Array]:
    """What the true values lie between."""
    low, high = samples.bounds.T
    wraps = jnp.array(layout.periodic) & jnp.isfinite(high - low)
    positive = jnp.array([warp == "log" for warp in layout.warps])
    low = jnp.where(positive, jnp.maximum(low, 0), low)
    return jnp.where(wraps, -jnp.inf, low), jnp.where(wraps, jnp.inf, high)


def folded(points: Array, noise: Array, low: Array, high: Array) -> Array:
    """Mirrored into the bounds if noise may have carried them out, and otherwise left outside."""
    finite = jnp.where(jnp.isfinite(points), points, 0)
    held = jnp.where(finite < low, low, jnp.where(finite > high, high, finite))
    near = jnp.isfinite(points) & (held != finite) & (jnp.abs(finite - held) <= REACH * noise)
    # Even one that is far out lands within the bounds, and on no other.
    room = jnp.minimum(high - low, 1e3 * REACH * noise) + 1e-30
    return jnp.where(near, held + room * jnp.tanh((held - finite) / room), points)


def finished(
    surveyed: Surveyed, data: Screened, counts: Array, layout: Layout
) -> tuple[Counted, Array]:
    """With the rows' masses in effective samples."""
    axes, whole = surveyed.found.axes, surveyed.found.whole
    chain = chain_sums(data, 0, whole, axes, counts) if layout.chain else None
    histogram, findings, _, _ = finish(surveyed, counts, chain, layout)
    mass = data.mass * (jnp.sum(histogram.counts) / whole.mass)
    return (histogram, findings, no_sample_cdf(len(axes)), None), mass


def with_blur(counted: Counted, blur: Any) -> Counted:
    return counted[0]._replace(observed=Observed(blur)), *counted[1:]  # pyright: ignore[reportReturnType]


def with_groups(
    counted: Counted,
    rows: Vague,
    layout: Layout,
    past_censoring: Any = 0,
    entries: Array | None = None,
) -> Counted:
    """Unusable data keep their harmless counts, as exact rows."""
    histogram = counted[0]
    ok = histogram.code == Status.OK
    groups = pool(histogram.grid.axes[0], rows._replace(mass=rows.mass * ok), layout.binning)
    exact = jnp.where(ok, groups.exact, histogram.counts)
    past_censoring += groups.past_censoring
    groups = groups._replace(exact=exact, past_censoring=past_censoring, entries=entries)
    return with_blur(counted, groups)


def unless(bad: Bool[Array, ""], samples: Samples, points: Array) -> Samples:
    return samples._replace(points=jnp.where(bad, jnp.nan, points))
