"""The arguments that hold data: samples, weights, bounds, steps and length scales."""

from typing import Any

import jax
import numpy as np

from .._columns import Layout
from .._jax import is_traced
from .._runtime import to_host, working_dtype
from .arrays import array_module, as_floats, as_numbers, cast
from .checks import MAX_DIMENSIONS, per_axis
from .model import Scale
from .tables import by_name, unwrap
from .units import Units, has_units, in_units, units_of

_MAX_ATOMS = 64


def as_points(samples: Any, batch: int = 0, stay: bool = False) -> Any:
    """Samples with shape (*batch, N, D). Integers are left for `floating`, in chunks."""
    points = as_numbers("samples", samples, stay)
    if points.ndim == batch + 1:
        return points[..., None]
    if points.ndim != batch + 2:
        raise ValueError(
            f"Samples must have shape (N,) or (N, D); got {points.shape[batch:]}. "
            "Use `fit_many` for a stack of datasets."
        )
    rows, dim = points.shape[-2:]
    if 0 < rows <= MAX_DIMENSIONS < dim:
        raise ValueError(
            f"Samples of shape {(rows, dim)} look like SciPy's (D, N) layout. deftjax takes one "
            "sample per row: transpose them, with `samples.T`."
        )
    if not 1 <= dim <= MAX_DIMENSIONS:
        raise ValueError(
            f"The samples have {dim} columns, and the limit is {MAX_DIMENSIONS} dimensions. "
            "Select columns, or use `fit_many` to fit each on its own."
        )
    return points


def as_query(x: Any, dim: int, names: tuple[str, ...] | None, units: Units) -> Any:
    """Points of shape (..., D) at which to ask an estimate."""
    x = as_floats("x", in_units("x", by_name(x, names), units, last=True), stay=True)
    if dim == 1 and (x.ndim < 2 or x.shape[-1] != 1):
        x = x[..., None]
    if x.shape[-1:] != (dim,):
        raise ValueError(
            f"Points in {dim}D must have shape (..., {dim}); got {x.shape}. "
            "If they are in SciPy's (D, N) layout, transpose them."
        )
    return x


def as_factors(name: str, value: Any, shape: tuple[int, ...], stay: bool = False) -> Any:
    """Weights or repeats, one per sample."""
    if value is None:
        return None
    value = unwrap(value)
    if name == "weights" and has_units(value):
        value = in_units(name, value, units_of(value))  # only their ratios matter
    factors = as_floats(name, value, stay)
    if factors.shape == (*shape, 1):
        factors = factors[..., 0]
    if factors.shape != shape:
        raise ValueError(f"`{name}` must have shape {shape}, one per sample; got {factors.shape}.")
    if name == "weights" and isinstance(factors, np.ndarray) and factors.dtype != working_dtype():
        # Weights are relative, and may be far outside float32's range.
        finite = np.where(np.isfinite(factors), np.abs(factors), 0)
        largest = np.max(finite, axis=-1, keepdims=True, initial=0)
        factors = factors / np.where(largest > 0, largest, 1)
    return cast(factors)


def _fill_ends(bounds: Any, end: float) -> Any:
    """Nested pairs with None as the infinite `end`, and a pair of None for a None among pairs."""
    if not isinstance(bounds, list | tuple):
        return end if bounds is None else bounds
    if any(isinstance(item, list | tuple) or getattr(item, "ndim", 0) for item in bounds):
        return [_fill_ends((None, None) if item is None else item, end) for item in bounds]
    return [_fill_ends(item, np.inf if i else -np.inf) for i, item in enumerate(bounds)]


def as_bounds(bounds: Any, dim: int, batch: int | None = None) -> Any:
    """Shape (D, 2), or (batch, D, 2) if they differ by dataset. Automatic ends are infinite."""
    if type(bounds) is tuple and len(bounds) == 2 and {*map(type, bounds)} <= {int, float}:
        return np.array([bounds] * dim, np.float64)
    if (
        bounds is None
        or isinstance(bounds, list | tuple)
        and len(bounds) in (2, dim)
        and all(b is None for b in bounds)
    ):
        return np.full((dim, 2), (-np.inf, np.inf))
    array = as_floats("bounds", _fill_ends(bounds, np.inf))
    shape, xp = array.shape, array_module(array)
    if shape in ((2,), (dim, 2)):
        return array.reshape(-1, 2).repeat(2 * dim // array.size, axis=0)
    if batch is not None and shape in ((batch, 2), (batch, dim, 2)):
        return xp.broadcast_to(array.reshape(batch, -1, 2), (batch, dim, 2))
    each = "" if batch is None else f", or such bounds for each of the {batch} datasets"
    raise ValueError(
        f"`bounds` must be (low, high), or one such pair per axis ({dim}){each}; got shape {shape}."
    )


def _numbers_per_axis(name: str, value: Any, dim: int) -> Any:
    value = to_host(value) if isinstance(value, jax.Array) and not is_traced(value) else value
    numbers = as_floats(name, [np.nan if v is None else v for v in per_axis(name, value, dim)])
    if numbers.shape != (dim,):
        raise ValueError(f"`{name}` must be one number, or one per axis ({dim}).")
    return cast(numbers)


def as_rounding(rounding: Any, layout: Layout) -> Any:
    """One step per axis: NaN to detect it, and 0 for none."""
    dim = len(layout.shape)
    if rounding is None:
        return np.full(dim, np.nan if layout.binning == "linear" else 0, working_dtype())
    if layout.binning == "nearest":
        raise ValueError("`rounding` needs binning='linear'. Leave out one or the other.")
    return _numbers_per_axis("rounding", rounding, dim)


def as_atoms(atoms: Any) -> Any:
    """The stated point masses, or None if they are to be detected or are off."""
    if atoms is None or isinstance(atoms, bool | np.bool_):
        return None
    locations = as_floats("atoms", atoms)
    if locations.ndim > 1 or locations.size > _MAX_ATOMS:
        raise ValueError(
            f"`atoms` must be True, False or a list of up to {_MAX_ATOMS} values; got shape "
            f"{locations.shape}."
        )
    if not is_traced(locations) and not np.isfinite(locations).all():
        raise ValueError("`atoms` must be finite. Non-finite samples are dropped and counted.")
    return locations.ravel()


def as_scale(length_scale: Any, correlation: Any, dim: int) -> Scale | None:
    if length_scale is None:
        if correlation is not None:
            raise ValueError("`correlation` needs a `length_scale`. Use `tune` to learn both.")
        return None
    matrix = as_floats("correlation", 0.0 if correlation is None else correlation)
    if matrix.ndim == 0:
        matrix = np.eye(dim) + matrix * (1 - np.eye(dim))
    if matrix.shape != (dim, dim):
        raise ValueError(f"`correlation` must be a number or a {dim}×{dim} matrix.")
    return Scale(_numbers_per_axis("length_scale", length_scale, dim), cast(matrix))
