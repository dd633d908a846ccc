"""Datasets that come with labels: a mapping, or the groups of a table."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .tables import Table, unwrap
from .times import Times, to_numbers


class Labels(NamedTuple):
    values: tuple[Any, ...]
    titles: tuple[str, ...] = ()  # the columns that were grouped by


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return _plain(label[0]) if len(label) == 1 else tuple(map(_plain, label))
    return label.item() if isinstance(label, np.generic) and label.dtype.kind not in "mM" else label


def _key_columns(groups: Any, pairs: list[tuple[Any, Any]]) -> tuple[list[Any], list[str]]:
    """The columns that were grouped by, and titles for the labels.

    No library tells them all. They are those that it names, and any that only repeats the label.
    """
    found = (getattr(groups, name, None) for name in ("keys", "by", "_keys"))
    keys = next((x for x in found if x is not None), ())
    keys = keys if isinstance(keys, list | tuple) else [keys]
    keys = [one for key in keys for one in (key if isinstance(key, list) else [key])]
    names = (getattr(key, "name", None) or getattr(key, "key", key) for key in keys)
    names = [name for name in names if isinstance(name, str)]
    tables = [(label, one) for label, one in pairs if isinstance(one, Table) and one.columns]
    if not tables:
        return names, names
    first = tables[0][0]
    parts = range(len(first)) if isinstance(first, tuple) else [None]
    repeating = [
        [
            name
            for a, name in enumerate(tables[0][1].labels)
            if all(_is_all(one.columns[a], x if i is None else x[i]) for x, one in tables)
        ]
        for i in parts
    ]
    titles = names if len(names) == len(parts) else [str(x[0]) for x in repeating if x]
    return [*names, *(name for each in repeating for name in each)], titles


def _is_all(column: Any, label: Any) -> bool:
    """Whether it holds nothing but the label, or nothing at all where the label is missing."""
    try:
        if isinstance(column, Times):
            label = np.nan if label is None else to_numbers("", label, column.unit)
            column = column.numbers
        column = np.asarray(column)
        if label is None or label != label:
            return all(x is None or x != x for x in column.tolist())
        return bool(np.all(column == label))
    except (TypeError, ValueError):
        return False


def is_labelled(datasets: Any) -> bool:
    return isinstance(datasets, Mapping) or type(datasets).__name__.endswith("GroupBy")


def _as_table(group: Any) -> Any:
    """A series stays one, and so keeps its name."""
    return table if isinstance(table := unwrap(group), Table) else group


def _groups(groups: Any) -> tuple[list[tuple[Any, Any]], list[str]]:
    if not hasattr(type(groups), "__iter__"):
        raise ValueError(
            "These groups cannot be listed. Collect a lazy frame first, and group an Arrow table "
            "by `narwhals.from_native(table).group_by(...)`."
        )
    pairs = [(_plain(label), _as_table(group)) for label, group in groups]
    keys, titles = _key_columns(groups, pairs)
    for i, (label, table) in enumerate(pairs):
        if isinstance(table, Table) and (rest := [x for x in table.labels if x not in keys]):
            pairs[i] = label, table.select(rest)
    # pandas has an order, and other libraries may shuffle their groups from one call to the next.
    if not hasattr(groups, "ngroups") and not getattr(groups, "maintain_order", False):
        pairs.sort(key=lambda pair: str(pair[0]))
        with contextlib.suppress(TypeError):
            pairs = sorted(pairs, key=lambda pair: pair[0])
    return pairs, titles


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
