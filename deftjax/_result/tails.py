"""The tail past each automatic end of an axis, from the masses of its cells.

If a tail is exponential at a rate that only its last k samples tell, a new sample follows Lomax's
density of shape k. In a warped coordinate that is a heavier power law, which Pareto's shape takes
up. A tail starts at the height that the field ends on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._columns import Axis, Grid, matches
from .._jax import Scalar, clip, ratio, steady_log
from .pareto import Pareto

Both = Float[Array, "2"]

# k, or half the samples if that is less. With more, the rate would be the body's. With fewer, the
# tail would be too heavy to sample from.
_LAST = 15.0
# They stand for at most this share of the mass.
_MOST_SHARE = 0.3
# A tail holds at most this many samples, which is Jeffreys's chance of what was never seen. Only at
# a hard edge does that bind, and the tail is then short.
UNSEEN = 0.5
# Data that stop at zero nearly always do so by nature. In real columns, a new row passes such an
# end this much less often than another. The few that do may lie far out, hence a heavy shape.
PAST_ZERO, _SHAPE_PAST_ZERO = 0.02, 0.5
# A draw from a heavier tail could overflow float32.
_HEAVIEST = 1.5
SIDES = np.array([-1, 1])


class Ends(NamedTuple):
    """What the tails and the spread of point masses need to know of the samples."""

    size: Scalar  # of those that chose the box
    stated: Bool[Array, "dim 2"]
    rounding: Float[Array, "dim 4"]  # of their `Recording`
    # At each end: the mass of the rows past it over that of the others, and their mean distance.
    outside: Float[Array, "dim 2 2"]

    def along(self, a: int) -> "Ends":
        return Ends(self.size, *(x[a : a + 1] for x in self[1:]))

    @property
    def last(self) -> Scalar:
        return clip(self.size / 2, 1.5, _LAST)


def mean_excess(outer: Float[Array, "2 n"], widths: Array | float, ends: Ends) -> Both:
    """Of the last samples at each end, where the mass further out is `outer` over these widths.

    The weight on each width tapers off, so this is smooth. It is exact for an exponential.
    """
    share = clip(ends.last / (ends.size + 1), None, _MOST_SHARE)
    return 2 * jnp.sum(widths * outer * clip(1 - outer / share, 0), axis=1) / share


def from_both_ends(x: Float[Array, " n"]) -> Float[Array, "2 n"]:
    return jnp.stack([x, x[::-1]])


def are_zero(x: Both, grid: Grid, a: int) -> Bool[Array, "2"]:
    """For places along axis a, which are measured from the origin."""
    return matches(-x, jnp.sum(grid.origin[:, a]))


def tails_of(
    axis: Axis, masses: Float[Array, " cells"], log_edges: Both, ends: Ends, at_zero: Array
) -> Pareto:
    """`log_edges` is ln of the mass in a cell at the density of either end. `ends` has one axis."""
    masses = from_both_ends(masses)
    cells = mean_excess(jnp.cumsum(masses, axis=1) - masses / 2, 1.0, ends) + 0.1
    most = jnp.where(at_zero, PAST_ZERO * UNSEEN, UNSEEN).astype(cells.dtype) / (ends.size + 1)
    log_cells = jnp.minimum(jnp.log(cells), jnp.log(most) - log_edges)
    places = np.array([[0, axis.size], [1, axis.size - 1]], masses.dtype)
    log_widths, inner = axis.log_width(jnp.asarray(places))
    start, scale = jnp.stack([axis.low, axis.high]), jnp.exp(log_cells + log_widths)
    heaviness = jnp.exp(log_cells) * clip(log_widths - inner, 0)
    log_height, reach = log_edges - log_widths, jnp.where(ends.stated[0], 0 * start, jnp.inf)
    share, distance = ends.outside[0].T
    mass = jnp.where(share > 0, share + jnp.exp(log_edges + log_cells), 1)
    scale += share / mass * (distance - scale)
    log_height = jnp.where(share > 0, jnp.log(mass) - steady_log(scale), log_height)
    shape = clip(jnp.where(at_zero, _SHAPE_PAST_ZERO, 1 / ends.last) + heaviness, None, _HEAVIEST)
    tails = Pareto(start, jnp.asarray(SIDES, start.dtype), reach, log_height, scale, shape)
    return _down_to_zero(tails) if axis.warp == "log" else tails


def _down_to_zero(tails: Pareto) -> Pareto:
    """A logarithmic axis has no values below zero, so its lower tail fades out there."""
    low = tails.start[0]
    scale = jnp.minimum(tails.scale[0], 0.9 * low)
    return tails._replace(
        reach=tails.reach.at[0].set(jnp.where(tails.reach[0] > 0, low, 0)),
        scale=tails.scale.at[0].set(scale),
        shape=tails.shape.at[0].set(-ratio(scale, low)),
    )
