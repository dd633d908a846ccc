"""What the survey chooses. Counting takes rows and these, and so can do without the survey."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import Scalar
from .atoms import Removals
from .frame import Frame
from .grid import Grid
from .ties import locate


class Rounding(NamedTuple):
    """Of one axis."""

    gap: Scalar  # the median one between distinct values, if there are point masses
    step: Scalar  # of their rounding or of their fullest heap, or 0
    anchor: Scalar  # a point of that lattice
    slack: Scalar  # of their `Marked`


class Recording(NamedTuple):
    """How the values were recorded, along each axis."""

    rounding: Float[Array, "dim 4"]  # one `Rounding` per row
    marks: Float[Array, "dim 2 slots"]  # the `values` and the `taken` of each `Marked`

    @property
    def marked(self) -> list[Removals]:
        return [
            Removals(x[0], x[1], Rounding(*row).slack) for x, row in zip(self.marks, self.rounding)
        ]


def recording_of(lattices: Float[Array, "dim 3"], marks: list[Removals] | None) -> Recording:
    if not marks:
        return Recording(jnp.pad(lattices, ((0, 0), (0, 1))), lattices[:, :2, None][..., :0])
    slacks = jnp.stack([marked.slack for marked in marks])
    return Recording(
        jnp.column_stack([lattices, slacks]), jnp.stack([jnp.stack(x[:2]) for x in marks])
    )


class Choices(NamedTuple):
    grid: Grid  # the field's: its origin, box and warps
    bounds: Float[Array, "dim 2"]  # as they were stated, and else infinite
    edges: Bool[Array, "dim 2"]
    recording: Recording
    dispersion: Scalar
    size: Scalar  # of the samples that these were chosen on
    frame: Frame | None
    clusters: Any  # or () if there are none

    def holds(self, points: Float[Array, "n dim"], marked: bool) -> Bool[Array, " n"]:
        """Whether each is in the box or, where any are `marked`, at a point mass."""
        inside: Any = True
        for a, (axis, x) in enumerate(zip(self.grid.axes, points.T)):
            own = (x >= axis.low) & (x <= axis.high)
            if marked:
                values, _, slack = self.recording.marked[a]
                own |= locate(x, values, slack)[1]
            inside &= own
        return inside
