"""Any container of numbers as an array: on the host and in full precision, unless it is traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import is_resident, is_traced
from .._runtime import to_host, working_dtype
from .checks import MAX_DIMENSIONS
from .tables import Table, unwrap
from .units import as_masked, has_units, in_units


def _number(value: Any) -> float:
    if isinstance(value, str | bytes):
        raise TypeError(value)
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return np.nan
    return float(value)


def _holds_device_arrays(value: Any) -> bool:
    """Whether a short list, such as a pair of bounds, has to be fetched item by item."""
    short = isinstance(value, list | tuple) and len(value) <= MAX_DIMENSIONS
    return short and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def _fits(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= working_dtype().itemsize


def as_floats(name: str, value: Any, stay: bool = False) -> Any:
    """A floating array, with NaN for anything missing. NumPy's, unless `value` is traced.

    With `stay`, one on an accelerator is left there too, if the cast there would lose nothing.
    """
    return floating(as_numbers(name, value, stay))


def floating(array: Any) -> Any:
    return array.astype(np.float64) if array.dtype.kind in "biu" else array


def as_numbers(name: str, value: Any, stay: bool = False) -> Any:
    """As `as_floats`, but integers stay as they are, so that a memory-mapped array is not read."""
    if stay and isinstance(value, jax.Array) and is_resident(value) and _fits(value.dtype):
        return value
    value = unwrap(value)
    if isinstance(value, Table) or has_units(value):
        # Whatever may have units was converted before, so this must be a pure number.
        value = in_units(name, value, None)
    value = as_masked(value)
    if isinstance(value, list | tuple) and any(
        np.ma.isMaskedArray(as_masked(v)) for v in value[:1]
    ):
        value = [as_floats(name, item) for item in value]
    if type(value) is not np.ndarray and is_traced(value):
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise ValueError(f"`{name}` must be real numbers; got {array.dtype}.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        array = to_host(jax.device_get(value) if _holds_device_arrays(value) else value)
        if array.dtype == object:
            array = np.array([_number(v) for v in array.flat]).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of numbers ({error}). Convert text first, and "
            "use `fit_many` for datasets of different lengths."
        ) from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"`{name}` must be real numbers; got {array.dtype}. Convert them first.")
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, floating(array))
    return array


def fetched(tree: Any) -> Any:
    """With all that is not traced on the host."""
    return jax.tree.map(lambda x: x if is_traced(x) else to_host(x), tree)


def cast(array: Any) -> Any:
    """NumPy's is copied, since JAX may share its memory with a caller who then refills it."""
    if array.dtype == working_dtype() and not isinstance(array, np.ndarray):
        return array
    with np.errstate(over="ignore"):
        return array.astype(working_dtype())


def array_module(*arrays: Any) -> Any:
    return jnp if is_resident(arrays) else np
