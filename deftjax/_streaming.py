"""Counts for data that do not fit in memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import _inputs
from ._binning import bin_points
from ._estimate import Estimate
from ._fit import fit_counts
from ._histogram import Samples, even_grid, screen
from ._options import MAX_DIMENSIONS, Binning, GridSize, Layout, Periodic, make_layout
from ._rounding import capacity, place
from ._status import DataError, Status


@functools.partial(jax.jit, static_argnames="layout")
def _count(samples: Samples, layout: Layout) -> tuple[Float[Array, "*grid"], Array, Array]:
    data = screen(samples, layout)
    axes = even_grid(samples.bounds, samples.origin, layout)._axes
    points = jnp.where(data.kept[:, None], data.points, samples.bounds[:, 0])
    anchors = points[jnp.argmax(data.kept)]
    lattices = [
        place(axis, step, anchor, capacity(axis, len(axes)))
        for axis, step, anchor in zip(axes, samples.rounding, anchors)
    ]
    counts = bin_points(axes, points, data.mass, layout.binning, lattices)
    return counts, data.num_dropped, data.bad_weights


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
        _, self._origin = _inputs.given_box(bounds, self._layout)
        self._rounding = np.nan_to_num(_inputs.as_rounding(rounding, self._layout))
        self.bounds: np.ndarray = np.array(_inputs.as_bounds(bounds, dim))
        if not np.all(self.bounds[:, 0] < self.bounds[:, 1]):
            raise DataError(Status.BAD_BOUNDS)
        self.counts: np.ndarray = np.zeros(self._layout.shape)
        self.num_dropped: int = 0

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
        counts, dropped, bad = _count(packed, self._layout)
        if bad and np.any(repeats):
            raise DataError(Status.BAD_WEIGHTS)
        self.counts += np.asarray(counts)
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
