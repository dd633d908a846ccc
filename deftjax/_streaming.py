"""Counts for data that do not fit in memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import _inputs
from ._binning import bin_points, settle, tally
from ._estimate import Estimate
from ._fit import fit_counts
from ._grid import Axis
from ._histogram import Samples, even_grid, screen
from ._options import MAX_DIMENSIONS, Binning, GridSize, Layout, Periodic, make_layout
from ._rounding import Lattice, capacity, place
from ._status import DataError, Status


def _lattices(
    axes: tuple[Axis, ...], steps: Float[Array, " dim"], anchor: Float[Array, " dim"]
) -> list[Lattice]:
    return [
        place(axis, steps[a], anchor[a], capacity(axis, len(axes))) for a, axis in enumerate(axes)
    ]


@functools.partial(jax.jit, static_argnames=("layout", "rounded"))
def _count(
    samples: Samples, anchor: Float[Array, " dim"], layout: Layout, rounded: bool
) -> tuple[Array, Array, Array, Array]:
    """Counts, the lattice's anchor (NaN until a sample is kept), dropped rows, and bad repeats."""
    data = screen(samples, layout)
    axes = even_grid(samples.bounds, samples.origin, layout)._axes
    points = jnp.where(data.kept[:, None], data.points, samples.bounds[:, 0])
    anchor = jnp.where(
        jnp.isnan(anchor) & jnp.any(data.kept), points[jnp.argmax(data.kept)], anchor
    )
    if rounded:
        lattices = _lattices(axes, samples.rounding, jnp.nan_to_num(anchor))
        counts = tally(axes, points, data.mass, lattices)
    else:
        counts = bin_points(axes, points, data.mass, layout.binning)
    return counts, anchor, data.num_dropped, data.bad_weights


class Accumulator:
    """A histogram that grows chunk by chunk, in float64 on the host.

    The arguments are those of `fit`, except that both ends of the box must be given, and that
    rounding is not detected: state it.
    """

    def __init__(
        self,
        bounds: Any,
        *,
        grid_size: GridSize = None,
        periodic: Periodic = False,
        binning: Binning = "linear",
        rounding: Any = None,
    ):
        dim = len(np.atleast_2d(_inputs.as_floats("bounds", bounds)))
        if not 1 <= dim <= MAX_DIMENSIONS:
            raise ValueError(f"`bounds` has {dim} axes, and the limit is {MAX_DIMENSIONS}.")
        self._layout = make_layout(dim, grid_size, periodic, "none", binning)
        self._box, self._origin = _inputs.given_box(bounds, self._layout)
        steps = _inputs.as_rounding(rounding, self._layout)
        self._rounding = np.where(np.isnan(steps), 0, steps)
        self.bounds: np.ndarray = np.array(_inputs.as_bounds(bounds, dim))
        if not np.all(self.bounds[:, 0] < self.bounds[:, 1]):
            raise DataError(Status.BAD_BOUNDS)
        if np.any((steps < 0) | np.isinf(steps)):
            raise DataError(Status.BAD_SCALE)
        self.num_dropped: int = 0
        # Rounded samples stay on their lattice until the end, as spreading them is not linear.
        self._tally: np.ndarray | None = None
        self._anchor: Any = np.full(dim, np.nan, _inputs.working_dtype())

    @property
    def counts(self) -> np.ndarray:
        """The histogram so far."""
        if self._tally is None:
            return np.zeros(self._layout.shape)
        if not self._rounding.any():
            return self._tally
        axes = even_grid(jnp.asarray(self._box), jnp.asarray(self._origin), self._layout)._axes
        lattices = _lattices(axes, jnp.asarray(self._rounding), jnp.nan_to_num(self._anchor))
        return np.asarray(settle(axes, jnp.asarray(self._tally), lattices), np.float64)

    def add(self, samples: Any, *, repeats: Any = None) -> "Accumulator":
        """Count one chunk, and return the accumulator. A refused chunk leaves it as it was."""
        points = _inputs.as_points(samples)
        if points.shape[1] != len(self.bounds):
            raise ValueError(
                f"The chunk has {points.shape[1]} columns, and the bounds {len(self.bounds)} axes."
            )
        repeats = _inputs.as_factors("repeats", repeats, points.shape[:1])
        packed = _inputs.pack(
            points, None, repeats, self.bounds, self._rounding, self._layout, self._origin
        )
        rounded = bool(self._rounding.any())
        counts, anchor, dropped, bad = _count(packed, self._anchor, self._layout, rounded)
        if bad and np.any(repeats):
            raise DataError(Status.BAD_WEIGHTS)
        self._tally = np.asarray(counts, np.float64) + (0 if self._tally is None else self._tally)
        self._anchor = anchor
        self.num_dropped += int(dropped)
        return self

    def fit(self, **options: Any) -> Estimate:
        """`fit_counts` on what has been counted so far, with any of its further options."""
        layout = self._layout
        binning: Any = layout.binning
        estimate = fit_counts(
            self.counts, self.bounds, periodic=layout.periodic, binning=binning, **options
        )
        dropped = jnp.int32(min(self.num_dropped, np.iinfo(np.int32).max))
        histogram = estimate._histogram._replace(num_dropped=dropped)
        return Estimate(histogram, estimate._result, estimate._model)
