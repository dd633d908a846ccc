"""Counts for data that do not fit in memory."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._columns import Findings, Layout, Outside, count_chunk, spread_chunks
from .._intake import (
    MAX_DIMENSIONS,
    Binning,
    GridSize,
    Names,
    Periodic,
    Units,
    as_bounds,
    as_factors,
    as_floats,
    as_points,
    by_name,
    by_position,
    cast,
    column_names,
    documents_options,
    floating,
    given_box,
    in_units,
    make_plan,
    pack,
    plain_arguments,
    split_columns,
    units_of_box,
    unwrap,
)
from .._models import Result
from .._result import Estimate, Fitted, parts_of
from .._runtime import compiled, shows_progress, to_host, working_dtype
from .._status import DataError, Status
from .single import fit_counts


@compiled()
def _charged(findings: Findings, result: Result, sums: Any) -> tuple[Findings, Result]:
    charge = Outside(findings.size, sums[0], sums[1], findings.outside).charge(findings.size)
    return findings._replace(charge=charge), result._replace(
        log_evidence=result.log_evidence + charge
    )


class Accumulator:
    """A histogram that grows chunk by chunk, in float64 on the host.

    The arguments are those of `fit`, except that both ends of the box must be given, and that
    rounding is not detected: state it. `num_dropped` counts the rows that were left out.
    """

    _units: Units = None
    _names: Names = None
    _outside: Any = (0.0, 0.0)  # the rows past the bounds, and the sum of their log densities

    @documents_options
    def __init__(
        self,
        bounds: Any,
        *,
        grid_size: GridSize = None,
        periodic: Periodic = False,
        binning: Binning = "linear",
        rounding: Any = None,
    ):
        """Start with no counts."""
        options = dict(locals())
        if isinstance(bounds, Mapping):
            self._names = column_names(unwrap(bounds))
            options = by_position(options, self._names, len(bounds))
            bounds, rounding = options["bounds"], options["rounding"]
        self._units = units_of_box(bounds, 1)
        bounds, rounding = (
            in_units(*item, self._units) for item in (("bounds", bounds), ("rounding", rounding))
        )
        dim = len(np.atleast_2d(as_floats("bounds", bounds)))
        self._units = self._units and (self._units * dim)[:dim]
        if not 1 <= dim <= MAX_DIMENSIONS:
            raise ValueError(f"`bounds` has {dim} axes, and the limit is {MAX_DIMENSIONS}.")
        self._layout, _, _, steps, *_ = make_plan(
            dim, options | {"rounding": rounding, "warp": "none"}
        )
        self._box, self._origin = given_box(bounds, self._layout)
        self._rounding: Any = np.where(np.isnan(steps), 0, steps)
        self.bounds: np.ndarray = np.array(as_bounds(bounds, dim))
        if not np.all(self.bounds[:, 0] < self.bounds[:, 1]):
            raise DataError(Status.BAD_BOUNDS)
        if np.any((steps < 0) | np.isinf(steps)):
            raise DataError(Status.BAD_SCALE)
        self.num_dropped: int = 0
        self._tally: Any = None
        self._anchor: Any = np.full(dim, np.nan, working_dtype())

    @property
    def counts(self) -> np.ndarray:
        """The histogram so far."""
        if self._tally is None:
            return np.zeros(self._layout.shape)
        if not self._rounding.any():
            return self._tally
        total = spread_chunks(self._tally, self._box, self._rounding, self._anchor, self._layout)
        return to_host(total).astype(np.float64)

    def add(self, samples: Any, *, repeats: Any = None) -> "Accumulator":
        """Count one chunk, and return the accumulator. A refused chunk leaves it as it was."""
        table, names, taken = split_columns(samples, {"repeats": repeats})
        if {*(self._names or ())} <= {*(names or ())}:
            table = by_name(table, self._names)
        points = floating(as_points(in_units("samples", table, self._units, last=True)))
        if points.shape[1] != len(self.bounds):
            raise ValueError(
                f"The chunk has {points.shape[1]} columns, and the bounds {len(self.bounds)} axes."
            )
        repeats = as_factors("repeats", taken.get("repeats", repeats), points.shape[:1])
        packed = pack(
            points, (None, repeats), self.bounds, self._rounding, self._layout, self._origin
        )
        rounded = bool(self._rounding.any())
        counts, anchor, dropped, bad, outside = jax.device_get(
            count_chunk(packed, self._anchor, self._layout, rounded)
        )
        if bad and np.any(repeats):
            raise DataError(Status.BAD_WEIGHTS)
        self._tally = np.asarray(counts, np.float64) + (0 if self._tally is None else self._tally)
        self._anchor, self._names = anchor, self._names or names
        self.num_dropped += int(dropped)
        self._outside = np.add(self._outside, outside, dtype=np.float64)
        return self

    @shows_progress("fitting")
    def fit(self, **options: Any) -> Estimate:
        """`fit_counts` on what has been counted so far, with any of its further options."""
        layout = self._layout
        binning: Any = layout.binning
        options = plain_arguments(by_position(options, self._names, len(self.bounds)), self._units)
        estimate = fit_counts(
            self.counts, self.bounds, periodic=layout.periodic, binning=binning, **options
        )
        histogram, findings, result, model = parts_of(estimate)
        findings, result = _charged(findings, result, cast(np.array(self._outside)))
        dropped = jax.device_put(np.int32(min(self.num_dropped, np.iinfo(np.int32).max)))
        histogram = histogram._replace(num_dropped=dropped)
        return Estimate(histogram, findings, result, model, Fitted(), self._names, self._units)

    def __getstate__(self) -> dict[str, Any]:
        """Plain values only, so that a pickle names no private class."""
        return vars(self) | {"_layout": tuple(self._layout)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _layout=Layout(*state["_layout"]))
