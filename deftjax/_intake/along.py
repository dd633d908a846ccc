"""The place of each pooled dataset along a covariate."""

from typing import Any, NamedTuple

import numpy as np

from .._jax import is_traced
from .._status import Status
from .arrays import as_floats, cast
from .groups import Labels, in_order
from .units import Units, in_units, units_of


class Along(NamedTuple):
    origin: float  # which is taken off before the cast
    units: Units

    def places(self, values: Any) -> Any:
        """As an array of working floats."""
        return cast(_numbers(values, self.units) - self.origin)


def _numbers(values: Any, units: Units) -> Any:
    numbers = as_floats("along", in_units("along", values, units))
    if not is_traced(numbers) and not np.all(np.isfinite(numbers)):
        raise ValueError(Status.BAD_ALONG.message)
    return numbers


def as_along(values: Any, labels: Labels | None, count: int) -> tuple[Along, Any]:
    """Also the places. A mapping or a pandas Series is matched by label."""
    if isinstance(values, str):
        if values != "labels" or labels is None:
            raise ValueError(
                '`along` takes one number or date for each dataset, or "labels" if a mapping or a '
                "groupby has those as its labels."
            )
        values = list(labels.values)
    index = getattr(values, "index", None)
    if labels and hasattr(index, "is_unique") and {*index} == {*labels.values}:  # pyright: ignore
        values = values.loc[list(labels.values)]
    values = in_order("along", values, labels)
    units = units_of(values)
    numbers = _numbers(values, units)
    if numbers.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"`along` must hold one value for each of {count} datasets; got shape {numbers.shape}."
        )
    along = Along(0.0 if is_traced(numbers) else float(np.median(numbers)), units)
    return along, along.places(values).reshape(count)
