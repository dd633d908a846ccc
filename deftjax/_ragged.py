"""The inputs of `fit_many`, converted one chunk at a time."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _inputs
from ._histogram import Samples
from ._options import Layout
from ._tree import is_traced


class Datasets:
    """A stacked array or a list of datasets, with what belongs to each."""

    def __init__(self, datasets: Any):
        if isinstance(datasets, Mapping) or hasattr(datasets, "columns"):
            raise ValueError(
                "`datasets` must be a list, or an array with the batch axis first. For a table, "
                "pass its columns or groups: [table[name] for name in table]."
            )
        self.names = None
        self.stacked = hasattr(datasets, "shape") and datasets.dtype != object
        if self.stacked:
            self.points = _inputs.as_points(datasets, batch=1)
            self.rows = np.full(len(self.points), self.points.shape[1])
            dims = {self.points.shape[2]}
        else:
            datasets = list(datasets)
            self.points = [_inputs.as_points(one) for one in datasets]
            self.rows = np.array([len(one) for one in self.points])
            dims = {one.shape[1] for one in self.points if len(one)} or {1}
            self.points = [one if len(one) else np.empty((0, min(dims))) for one in self.points]
            names = {_inputs.column_names(one) for one in datasets}
            self.names = names.pop() if len(names) == 1 else None
        if not len(self):
            raise ValueError("`datasets` is empty. Pass at least one.")
        if len(dims) > 1:
            raise ValueError(f"The datasets must have one number of columns; got {sorted(dims)}.")
        self.dim = dims.pop()

    def __len__(self) -> int:
        return len(self.rows)

    def describe(self, layout: Layout, bounds: Any, weights: Any, repeats: Any, step: Any) -> None:
        self.layout, self.rounding = layout, _inputs.as_rounding(step, layout)
        bounds = _inputs.as_bounds(bounds, self.dim, len(self))
        self.bounds = _inputs.array_module(bounds).broadcast_to(bounds, (len(self), self.dim, 2))
        self.factors = self._factors("weights", weights), self._factors("repeats", repeats)

    @property
    def traced(self) -> bool:
        return is_traced((self.points, self.bounds, self.factors, self.rounding))

    def _factors(self, name: str, value: Any) -> Any:
        if value is None:
            return None
        if hasattr(value, "shape") and len(value.shape) > 1 and self.stacked:
            return _inputs.as_factors(name, value, self.points.shape[:2])
        if all(item is not None and np.ndim(item) == 0 for item in value[:1]):
            value = [_inputs.as_floats(name, value)] * len(self)
        if len(value) != len(self):
            raise ValueError(f"`{name}` must be shared, or given for each of {len(self)} datasets.")
        return [
            _inputs.as_factors(name, np.ones(n) if one is None else one, (int(n),))
            for one, n in zip(value, self.rows)
        ]

    def groups(self) -> dict[int, np.ndarray]:
        """The indices of the datasets that pad to each length."""
        lengths = np.array([_inputs.padded_length(n) for n in self.rows.tolist()])
        return {int(length): np.flatnonzero(lengths == length) for length in np.unique(lengths)}

    def _pack(self, index: Any) -> Samples:
        factors = (
            f if f is None else f[index] if np.ndim(index) == 0 or not isinstance(f, list)
            else _inputs.array_module(f[0]).stack([f[i] for i in index])
            for f in self.factors
        )  # fmt: skip
        return _inputs.pack(
            self.points[index], *factors, self.bounds[index], self.rounding, self.layout
        )  # pyright: ignore

    def pack(self, indices: np.ndarray, size: int) -> Samples:
        """These datasets as one batch, filled up to `size` with empty ones, which fit at once."""
        if self.stacked:
            batch = self._pack(indices)
        else:
            parts = [self._pack(i) for i in indices]
            stack = jnp.stack if is_traced(parts) else np.stack
            batch = jax.tree.map(lambda *leaves: stack(leaves), *parts)
        if size == len(indices):
            return batch
        spare = size - len(indices)
        return jax.tree.map(lambda x: np.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)), batch)
