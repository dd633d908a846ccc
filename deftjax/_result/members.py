"""Finding the members of a batch, by position or by label."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._intake import Labels
from .._jax import is_traced, take
from .._runtime import compiled


def _is_whole(index: Any) -> bool:
    return isinstance(index, int | np.integer)


def _place(labels: Labels | None, label: Any) -> int:
    if labels is None:
        raise KeyError(
            f"This batch has no labels to find {label!r} by. `fit_many` takes them from a mapping "
            "or a groupby, and JAX's transforms drop them."
        )
    if label in labels.values:
        return labels.values.index(label)
    # A file keeps an unusual label as its text.
    texts = [str(one) for one in labels.values]
    if texts.count(str(label)) == 1:
        return texts.index(str(label))
    listed = ", ".join(map(repr, labels.values[:10])) + ", …" * (len(texts) > 10)
    raise KeyError(f"No member has the label {label!r}. The labels are {listed}.")


def as_positions(index: Any, labels: Labels | None) -> Any:
    """An integer is a label if the labels are numbers, and else a position."""
    if isinstance(index, list):
        is_mask = all(isinstance(one, bool | np.bool_) for one in index)
        return index if is_mask else [as_positions(one, labels) for one in index]
    if labels is None:
        return _place(labels, index) if isinstance(index, str) else index
    if (
        isinstance(index, slice | type(...))
        or hasattr(index, "__array__")
        and not np.isscalar(index)
    ):
        return index
    if _is_whole(index) and not any(isinstance(one, int | float) for one in labels.values):
        return index
    return _place(labels, index)


def labels_at(labels: Labels | None, index: Any) -> Labels | None:
    if labels is None or is_traced(index):
        return None
    places = np.arange(len(labels.values))[jax.device_get(index)]
    if places.ndim != 1:
        return None
    return labels._replace(values=tuple(labels.values[i] for i in places))


def members_at(batch: Any, shape: tuple[int, ...], index: Any) -> Any:
    if is_traced((index, batch)):
        return take(jax.tree.map(jnp.asarray, batch), index)
    # NumPy refuses an index out of range, where JAX would quietly give the last member.
    if _is_whole(index):
        np.broadcast_to(0, shape)[index]
        return _members(batch, (np.int32(int(index) % shape[0]),))
    index = jax.device_get(index)
    return _members(batch, tuple(along[index] for along in np.indices(shape)))


@compiled()
def _members(batch: Any, index: tuple[Any, ...]) -> Any:
    return take(batch, index)
