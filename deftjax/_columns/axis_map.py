"""Between an axis's data coordinate, its cells, and the base coordinate of frames and clusters.

The base coordinate is x or, if `warped`, the axis's y, and is counted in lengths of the box. A
frame is linear in it and a cluster Gaussian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax import clip
from .grid import Axis


class Place(NamedTuple):
    """Positions along one axis."""

    x: Array
    cells: Array
    base: Array
    log_cell: Array  # ln dx/d(cells)
    log_unit: Array  # ln dx/d(base)


class AxisMap:
    """An axis whose ends are worked out once. Without that, warps are most of what is compiled."""

    def __init__(self, axis: Axis, warped: Bool[Array, ""] | bool = False):
        self.axis, self.size, self.warped = axis, axis.size, warped
        ends = jnp.stack([axis.low, axis.high])
        y = axis.to_y(ends)
        self.start, self.length = y[0], y[1] - y[0]
        self.low, self.high = jnp.where(warped, y, ends) / self.length

    def _place(self, x: Array, y: Array) -> Place:
        stretch = self.axis.log_stretch(y)
        return Place(
            x,
            (y - self.start) / self.length * self.size,
            jnp.where(self.warped, y, x) / self.length,
            jnp.log(self.length / self.size) + stretch,
            jnp.log(self.length) + jnp.where(self.warped, stretch, 0),
        )

    def at_x(self, x: Array) -> Place:
        return self._place(x, self.axis.to_y(x))

    def at_cells(self, u: Array) -> Place:
        y = self.start + u / self.size * self.length
        return self._place(self.axis.from_y(y), y)

    def at_base(self, v: Array) -> Place:
        """Held within the box."""
        given = clip(v, self.low, self.high) * self.length
        x = self.axis.from_y(jnp.where(self.warped, given, self.start))
        return self.at_x(jnp.where(self.warped, x, given))
