"""The public comparison of two samples."""

from typing import Any

import jax
import numpy as np

from .._compare import Comparison, Sample, fit_ratio
from .._intake import (
    array_module,
    as_bounds,
    as_factors,
    by_position,
    cast,
    column_names,
    in_units,
    padded_length,
    units_of,
    unwrap,
)
from .._jax import is_traced, with_default_checks
from .._runtime import shows_progress
from .._status import DataError, Status, warn
from .losses import as_rows


def _pair(name: str, value: Any, sets: list[Any]) -> list[Any]:
    if value is not None and not (isinstance(value, tuple | list) and len(value) == 2):
        raise ValueError(
            f"`{name}` must be a pair: those of `a` and those of `b`, or None for either."
        )
    given = (as_factors(name, x, (len(rows),)) for x, rows in zip(value or (None, None), sets))
    return [np.ones(len(rows)) if x is None else x for x, rows in zip(given, sets)]


def _inside(rows: Any, bounds: Any) -> Any:
    """With NaN for the rows that are not."""
    xp = array_module(rows, bounds)
    inside = (rows >= bounds[:, 0]) & (rows <= bounds[:, 1]) & xp.isfinite(rows)
    return xp.where(xp.all(inside, axis=1, keepdims=True), rows, np.nan)


@shows_progress("comparing")
@with_default_checks
def compare(
    a: Any,
    b: Any,
    bounds: Any = None,
    *,
    weights: Any = None,
    repeats: Any = None,
    chain: bool = False,
) -> Comparison:
    """Whether and where the densities of two samples differ, in 1D or 2D.

    Args:
        bounds: rows outside them are left out. They have no other effect.
        weights: a pair: the relative weights of the rows of `a`, and of `b`. Either may be None.
        repeats: a pair too: how often each row was seen.
        chain: whether each sample is one Markov chain, in order.

    Raises:
        DataError: for unusable data. When traced, the result has `ok` false instead.
    """
    a = unwrap(a)
    names, units = column_names(a), units_of(a)
    sets = [as_rows("a", a), as_rows("b", b, units, names)]
    if (dim := sets[0].shape[1]) != sets[1].shape[1] or dim > 2:
        raise ValueError(
            f"`a` and `b` must both have one column, or both two; got {dim} and "
            f"{sets[1].shape[1]}. Compare the columns in pairs."
        )
    bounds = by_position({"bounds": bounds}, names, dim)["bounds"]
    bounds = as_bounds(None if bounds is None else in_units("bounds", bounds, units), dim)
    if not is_traced(bounds) and not np.all(bounds[:, 0] < bounds[:, 1]):
        raise DataError(Status.BAD_BOUNDS)
    factors = list(zip(_pair("weights", weights, sets), _pair("repeats", repeats, sets)))
    sets, origin = [_inside(rows, bounds) for rows in sets], np.zeros((2, dim))
    lengths = [max(len(rows), 3) for rows in sets]
    if not is_traced(sets):
        lengths, kept = [padded_length(n) for n in lengths], sets[0][~np.isnan(sets[0][:, 0])]
        centre = np.median(kept, axis=0) if len(kept) else origin[0]
        origin = np.stack([cast(centre), cast(centre - cast(centre))])
        sets = [rows - origin.sum(axis=0, dtype=float) for rows in sets]
        beside = factors if not is_traced(factors) else [(0, 0)] * 2
        if dropped := sum(np.isnan(x[:, 0] + sum(own)).sum() for x, own in zip(sets, beside)):
            warn(f"{dropped} samples were dropped as missing, non-finite or outside the bounds.")

    def padded(x: Any, length: int) -> Any:
        return array_module(x).pad(cast(x), [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1))

    first, second = (
        Sample(*(padded(x, n) for x in (rows, *own)))
        for rows, own, n in zip(sets, factors, lengths)
    )
    result = Comparison(
        fit_ratio(first, second, bool(chain)), jax.device_put(cast(origin)), names, units
    )
    if isinstance(status := result.status, Status) and status != Status.OK:
        raise DataError(status)
    return result
