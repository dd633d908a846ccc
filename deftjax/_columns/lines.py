"""Count the rows along each line: the other column of those that are at a point mass in 2D."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import clip, select
from ..core._binning import Share, accumulate
from .atoms import Removals
from .binning import ValueSlots, cell_shares, slot_shares, spread_tally, tally_size
from .grid import Axis
from .parting import places_of

# A line has at least so many cells, as a fit in 1D does.
_CELLS = 192
# A line, or the field beside lines, is fitted to at least so many samples.
LEAST_OF_A_PART = 4.0


def line_size(size: int) -> int:
    """The cells of the lines that run along an axis: a whole number to each of its own."""
    return size * -(-_CELLS // size)


def line_axis(axis: Axis) -> Axis:
    return dataclasses.replace(axis, size=line_size(axis.size))


class LineAxes(NamedTuple):
    """The point masses of one axis, and the other axis, along which their lines run."""

    marked: Removals
    other: Removals
    axis: Axis
    slots: ValueSlots | None

    def tally(
        self, points: Float[Array, "n 2"], mass: Float[Array, " n"], binning: str
    ) -> Float[Array, "tally slots+1"]:
        """The first column is that with these point masses. The last line has the field's rows."""
        axis, slots = self.axis, self.slots
        mass = mass * places_of(self.other, points[:, 1])[1].weight

        def shares(a: int, x: Array) -> list[Share]:
            if a:
                return places_of(self.marked, x)
            x = select((x >= axis.low) & (x <= axis.high), x, axis.low)
            return (
                cell_shares(axis, x, binning) if slots is None else slot_shares(axis, slots, 1, x)
            )

        size = axis.size if slots is None else tally_size(axis, slots, 1)
        return accumulate((size, self.marked.taken.size + 1), shares, points[:, ::-1], mass)

    def spread(self, tally: Float[Array, "tally slots+1"]) -> Float[Array, "slots+1 cells"]:
        return tally.T if self.slots is None else spread_tally((self.axis,), tally, [self.slots])


def borrowed(size: Float[Array, "*parts"], like: Float[Array, "*cells"]) -> Array:
    """The counts that parts of this size lack to be fitted, in the proportions of `like`."""
    like = like + 1e-9
    return clip(LEAST_OF_A_PART - size, 0) * (like / jnp.sum(like))
