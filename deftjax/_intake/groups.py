"""Datasets that come with labels: a mapping, or the groups of a table."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .tables import Table, unwrap


class Labels(NamedTuple):
    values: tuple[Any, ...]
    titles: tuple[str, ...] = ()  # the columns that were grouped by


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return _plain(label[0]) if len(label) == 1 else tuple(map(_plain, label))
    return label.item() if isinstance(label, np.generic) and label.dtype.kind not in "mM" else label


def _key_columns(groups: Any) -> list[Any]:
    """Their names, as far as the library tells them."""
    found = (getattr(groups, name, None) for name in ("keys", "by", "_keys"))
    keys = next((x for x in found if x is not None), ())
    keys = keys if isinstance(keys, list | tuple) else [keys]
    keys = [one for key in keys for one in (key if isinstance(key, list) else [key])]
    names = (getattr(key, "name", None) or getattr(key, "key", key) for key in keys)
    return [name for name in names if isinstance(name, str)]


def is_labelled(datasets: Any) -> bool:
    return isinstance(datasets, Mapping) or type(datasets).__name__.endswith("GroupBy")


def _groups(groups: Any) -> tuple[list[tuple[Any, Any]], list[str]]:
    if not hasattr(type(groups), "__iter__"):
        raise ValueError(
            "These groups cannot be listed. Collect a lazy frame first, and group an Arrow table "
            "by `narwhals.from_native(table).group_by(...)`."
        )
    keys, pairs = _key_columns(groups), []
    for label, group in groups:
        table = unwrap(group)
        if isinstance(table, Table):
            rest = [name for name in table.labels if name not in keys]
            group = table.select(rest) if rest else table
        pairs.append((_plain(label), group))
    # pandas has an order, and other libraries may shuffle their groups from one call to the next.
    if not hasattr(groups, "ngroups") and not getattr(groups, "maintain_order", False):
        pairs.sort(key=lambda pair: str(pair[0]))
        with contextlib.suppress(TypeError):
            pairs = sorted(pairs, key=lambda pair: pair[0])
    return pairs, keys


def labelled(datasets: Any) -> tuple[Any, Labels | None]:
    """The datasets as a list if they had labels, and those."""
    if not is_labelled(datasets):
        return datasets, None
    pairs, keys = (datasets.items(), []) if isinstance(datasets, Mapping) else _groups(datasets)
    return [one for _, one in pairs], Labels(tuple(_plain(x) for x, _ in pairs), tuple(keys))


def in_order(name: str, value: Any, labels: Labels | None, axes: Any = ()) -> Any:
    """An argument that is given by label, as a list. Names of `axes` are not taken for labels."""
    if labels is None or not is_labelled(value):
        return value
    each, own = labelled(value)
    assert own is not None
    if name in ("bounds", "errors") and {*own.values} <= {*(axes or ())}:
        return value
    if {*own.values} != {*labels.values}:
        odd = sorted({*own.values} ^ {*labels.values}, key=str)[:5]
        raise ValueError(f"`{name}` and the datasets must have the same labels; {odd} differ.")
    given = dict(zip(own.values, each))
    return [given[label] for label in labels.values]
