"""Quantities with units, as astropy, Pint and unyt make them. None of those is imported.

A fit works in the units of its samples. Any other quantity is converted to them, and a plain
number is taken to be in them already.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

Units = tuple[str | None, ...] | None

# The arguments that are positions or lengths.
_WITH_UNITS = ("bounds", "length_scale", "rounding", "atoms")


def unit_of(value: Any) -> Any:
    """The unit of one quantity, or None."""
    kind = type(value)
    if kind is np.ndarray or isinstance(value, jax.Array) or not hasattr(kind, "to"):
        return None
    unit = getattr(value, "unit", None)
    return getattr(value, "units", None) if unit is None else unit


def _first_unit(value: Any) -> Any:
    """Also of a list, which its first items speak for."""
    if not isinstance(value, list | tuple):
        return unit_of(value)
    return next((u for u in map(_first_unit, value[:3]) if u is not None), None)


def has_units(value: Any) -> bool:
    return _first_unit(value) is not None


def magnitude(quantity: Any) -> Any:
    return quantity.magnitude if hasattr(type(quantity), "magnitude") else quantity.value


def _columns(table: Any) -> list[Any] | None:
    """Those of an astropy table."""
    return list(table.columns.values()) if hasattr(type(table), "colnames") else None


def units_of(samples: Any) -> Units:
    """One name per column, or one for all, or None if the samples are plain numbers."""
    parts = _columns(samples) or [samples]
    if isinstance(samples, list | tuple) and samples and isinstance(samples[0], list | tuple):
        parts = samples[0][:3]
    found = [_first_unit(part) for part in parts]
    return (
        tuple(None if u is None else str(u) for u in found)
        if any(u is not None for u in found)
        else None
    )


def units_of_box(bounds: Any, dim: int) -> Units:
    """Where there are no samples, the bounds set the units."""
    if not has_units(bounds):
        return None
    by_axis = isinstance(bounds[0], list | tuple) or getattr(bounds[0], "ndim", 0)
    found = [_first_unit(pair) for pair in (bounds if by_axis else [bounds] * dim)]
    return tuple(None if unit is None else str(unit) for unit in found)


def _convert(name: str, value: Any, unit: str | None) -> Any:
    if isinstance(value, list | tuple):
        return [_convert(name, item, unit) for item in value] if has_units(value) else value
    own = unit_of(value)
    if own is None:
        return value
    if str(own) == unit:
        return magnitude(value)
    try:
        # A masked column loses its mask in `to`.
        converted = magnitude(value.to(unit or ""))
        return np.ma.array(converted, mask=value.mask) if np.ma.isMaskedArray(value) else converted
    except Exception:  # each library has errors of its own
        theirs = f"are in {unit}" if unit else "have no unit"
        raise ValueError(
            f"`{name}` has the unit {own}, and the samples {theirs}. Give both in units of one "
            "kind, or both as plain numbers."
        ) from None


def in_units(name: str, value: Any, units: Units, last: bool = False) -> Any:
    """`value` as plain numbers. Its first axis runs over the columns, or else its `last`."""
    columns = _columns(value)
    if columns is None and not has_units(value):
        return value
    if units is None or len(set(units)) == 1:
        units = (units[0] if units else None,) * len(columns or [0])
        if columns is None:
            return _convert(name, value, units[0])
    if columns is not None:
        parts = [_convert(name, column, unit) for column, unit in zip(columns, units, strict=True)]
        return np.ma.column_stack([as_masked(part) for part in parts])
    if last and isinstance(value, list | tuple) and isinstance(value[0], list | tuple):
        return [in_units(name, row, units, last) for row in value]
    if not isinstance(value, list | tuple) or len(value) != len(units):
        raise ValueError(f"The columns have different units, {units}. Give `{name}` for each.")
    return [_convert(name, item, unit) for item, unit in zip(value, units)]


def as_masked(value: Any) -> Any:
    """astropy's masked arrays as NumPy's. Anything else stays as it is."""
    if hasattr(type(value), "unmasked"):
        return np.ma.array(np.asarray(value.unmasked), mask=np.asarray(value.mask))
    return value


def plain_arguments(arguments: Mapping[str, Any], units: Units) -> dict[str, Any]:
    """The arguments of a fit, with those that are positions or lengths in the samples' units."""
    given = {name: arguments[name] for name in _WITH_UNITS if arguments.get(name) is not None}
    return {**arguments, **{name: in_units(name, value, units) for name, value in given.items()}}
