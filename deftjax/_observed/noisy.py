"""From rows with Gaussian errors to counts that are safe to fit."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._columns import (
    Counted,
    Layout,
    Levels,
    Noise,
    Samples,
    Surveyed,
    bin_points,
    find_ties,
    survey,
    thinned,
    usable,
)
from .._runtime import compiled
from .._status import Status, first_of
from .groups import Vague
from .levels import by_level
from .rows import finished, folded, screen_noise, true_limits, unless, with_blur, with_groups


@compiled("layout")
def count_noisy(samples: Samples, noise: Noise, layout: Layout) -> Counted:
    widths, correlation, known, bad = screen_noise(noise, samples)
    seen = jnp.where(known[:, None], samples.points, jnp.nan)
    inside = folded(seen, widths, *true_limits(samples, layout))
    data, samples, code = usable(unless(bad, samples, inside), layout)
    code = first_of((bad, Status.BAD_ERRORS), (code != Status.OK, code))
    counting = (data.kept & (code == Status.OK))[:, None]
    seen = jnp.where(counting & (inside != seen), seen, data.points)
    widths = jnp.where(counting if len(widths) > 1 else code == Status.OK, widths, 0)

    whole, line = data.extent, len(layout.shape) == 1
    ties = find_ties(data.only(thinned(len(seen), samples.rows)), whole, samples, layout)
    found = survey(ties, whole, whole, None, data if line else None, samples, layout)
    low, high = (jnp.stack(ends) for ends in zip(*((a.low, a.high) for a in found.axes)))
    held = jnp.clip(seen, low, high)

    def binned(mass: Array, points: Array = held) -> Array:
        return bin_points(found.axes, points, mass, layout.binning, found.value_slots)

    surveyed = Surveyed(samples, code, found, None)
    counted, mass = finished(surveyed, data, binned(data.mass, data.points), layout)
    if line:
        assert found.blurs is not None
        x, half = seen[:, 0], math.sqrt(3) * found.blurs[0]
        rows = Vague(x - half, x + half, widths[:, 0] + 0 * x, mass, jnp.zeros(x.size, bool))
        return with_groups(counted, rows, layout)
    masses, widths, correlation = by_level(found.axes, widths, correlation, mass)
    counts, stand_in = lax.map(binned, masses), counted[0].counts
    counts = jnp.where(code == Status.OK, counts, 1)
    return with_blur(
        counted, Levels(counts * (jnp.sum(stand_in) / jnp.sum(counts)), widths, correlation)
    )
