"""Quantities with units, as astropy, Pint and unyt make them, and times. None is imported.

A fit works in the units of its samples. Any other quantity is converted to them, and a plain
number is taken to be in them already.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import is_traced
from .._runtime import to_host
from .tables import Table, unwrap
from .times import first_item, is_time, time_unit, to_numbers, to_times

Units = tuple[str | None, ...] | None

# The arguments that are positions or lengths.
_WITH_UNITS = ("bounds", "length_scale", "rounding", "atoms")
_LENGTHS = ("length_scale", "length_scales", "rounding", "errors")


def unit_of(value: Any) -> Any:
    """The unit of one quantity, or None."""
    kind = type(value)
    if kind is np.ndarray or isinstance(value, jax.Array) or not hasattr(kind, "to"):
        return time_unit(value)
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


def units_of(samples: Any) -> Units:
    """One name per column, or one for all, or None if the samples are plain numbers."""
    samples = unwrap(samples)
    parts = samples.columns if isinstance(samples, Table) else [samples]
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
        needed = has_units(value) or is_time(unit)
        return [_convert(name, item, unit) for item in value] if needed else value
    own = unit_of(value)
    if is_time(own) or own is None and is_time(unit):
        # None is an automatic end among bounds, and becomes NaN anywhere else.
        absent: Any = value is None
        return None if absent else to_numbers(name, value, unit, name in _LENGTHS)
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


def _stacked(name: str, table: Table, units: Units) -> Any:
    """With the columns along a last axis."""
    if units is None or len(set(units)) == 1:
        units = (units[0] if units else None,) * len(table.columns)
    if not table.columns:
        raise ValueError(f"`{name}` has no columns. Select at least one.")
    if len(units) != len(table.columns):
        raise ValueError(f"`{name}` has {len(table.columns)} columns, and must have {len(units)}.")
    parts = [as_masked(_convert(name, *pair)) for pair in zip(table.columns, units)]
    xp: Any = jnp if is_traced(parts) else np
    parts = [
        x if np.ma.isMaskedArray(x) else (to_host if xp is np else xp.asarray)(x) for x in parts
    ]
    for label, x in zip(table.labels, parts):
        if x.dtype.kind in "OUS" and isinstance(first_item(x), str | bytes):
            raise ValueError(
                f"Column {label!r} holds text, not real numbers. Convert it, or leave it out."
            )
    shapes = {x.shape for x in parts} - {()}
    if len(shapes) > 1:
        raise ValueError(
            f"The columns of `{name}` have different shapes, {sorted(shapes)}. Use `fit_many` for "
            "separate datasets."
        )
    if any(map(np.ma.isMaskedArray, parts)):
        return np.ma.stack(parts, axis=-1)
    return parts[0][..., None] if len(parts) == 1 else xp.stack(xp.broadcast_arrays(*parts), -1)


def in_units(name: str, value: Any, units: Units, last: bool = False) -> Any:
    """`value` as plain numbers. Its first axis runs over the columns, or else its `last`."""
    value = unwrap(value)
    if isinstance(value, Table):
        return _stacked(name, value, units)
    listed = isinstance(value, list | tuple)
    if not has_units(value) and not any(map(is_time, units or ())):
        return value
    if units is None or len(set(units)) == 1:
        return _convert(name, value, units[0] if units else None)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value, listed = value.tolist(), value.ndim > 0
    if not listed and not has_units(value):
        return value
    if last and listed and len(value) and isinstance(value[0], list | tuple):
        return [in_units(name, row, units, last) for row in value]
    if not listed or len(value) != len(units):
        raise ValueError(f"The columns have different units, {units}. Give `{name}` for each.")
    return [_convert(name, item, unit) for item, unit in zip(value, units)]


def as_given(numbers: Any, units: Units, length: bool = False) -> Any:
    """Results along axes of times, as times again. In 2D and 3D the last axis runs over them."""
    if not units or not any(map(is_time, units)) or is_traced(numbers):
        return numbers
    numbers = to_host(numbers)
    if len(set(units)) == 1:
        return to_times(numbers, str(units[0]), length)
    mixed = np.empty(numbers.shape, object)
    for a, unit in enumerate(units):
        one = to_times(numbers[..., a], str(unit), length) if is_time(unit) else numbers[..., a]
        # NumPy would turn nanoseconds into integers.
        one = one.astype("timedelta64[us]") if np.asarray(one).dtype.kind == "m" else one
        mixed[..., a] = np.asarray(one).astype(object)
    return mixed


def as_masked(value: Any) -> Any:
    """astropy's masked arrays as NumPy's. Anything else stays as it is."""
    if hasattr(type(value), "unmasked"):
        return np.ma.array(np.asarray(value.unmasked), mask=np.asarray(value.mask))
    return value


def plain_arguments(arguments: Mapping[str, Any], units: Units) -> dict[str, Any]:
    """The arguments of a fit, with those that are positions or lengths in the samples' units."""
    given = {name: arguments[name] for name in _WITH_UNITS if arguments.get(name) is not None}
    return {**arguments, **{name: in_units(name, value, units) for name, value in given.items()}}
