"""Axes, options and further columns, given by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .options import default_along
from .tables import Names, Table, column_names, unwrap

_PER_AXIS = ("bounds", "grid_size", "periodic", "warp", "rounding", "length_scale", "errors")
# The arguments that hold one value per row.
_PER_ROW = ("weights", "repeats", "errors")


def axis_number(axis: Any, names: Names, dim: int) -> int:
    if isinstance(axis, str):
        if (names or ()).count(axis) != 1:
            known = f"The axes are {list(names)}" if names else "These axes have no names"
            raise ValueError(f"There is no one axis called {axis!r}. {known}; or give its number.")
        return (names or ()).index(axis)
    if not isinstance(axis, int | np.integer) or not -dim <= axis < dim:
        raise ValueError(f"There is no axis {axis!r}: there are {dim}, numbered from 0.")
    return int(axis) % dim


def axis_numbers(axes: Any, names: Names, dim: int) -> tuple[int, ...]:
    numbers = tuple(axis_number(axis, names, dim) for axis in axes)
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"Name each axis once; got {list(axes)}.")
    return numbers


def split_columns(samples: Any, arguments: Mapping[str, Any]) -> tuple[Any, Names, dict[str, Any]]:
    """The samples and their names, less the columns that arguments name; and those by argument."""
    table, taken, used = unwrap(samples), {}, set()

    def column(name: str, label: Any) -> Any:
        if not isinstance(label, str):
            return label
        if not isinstance(table, Table) or label not in table.labels:
            known = f": they are {list(table.labels)}" if isinstance(table, Table) else ""
            raise ValueError(f"`{name}` names {label!r}, which is no column of the samples{known}.")
        used.add(label)
        return table.select([label]).columns[0]

    for name in _PER_ROW:
        value = arguments.get(name)
        if isinstance(value, str):
            taken[name] = column(name, value)
        elif isinstance(value, Mapping) and any(isinstance(x, str) for x in value.values()):
            taken[name] = {axis: column(name, label) for axis, label in value.items()}
    if used:
        table = table.select([label for label in table.labels if label not in used])
    return table, column_names(table if isinstance(table, Table) else samples), taken


def by_position(arguments: Mapping[str, Any], names: Names, dim: int) -> dict[str, Any]:
    """The arguments, with one entry per axis wherever they named some."""
    result, periodic = dict(arguments), arguments.get("periodic")
    periodic = [periodic] if isinstance(periodic, str) else periodic
    if (
        isinstance(periodic, list | tuple | set)
        and periodic
        and all(isinstance(x, str) for x in periodic)
    ):
        result["periodic"] = dict.fromkeys(periodic, True)
    errors = unwrap(result.get("errors"))
    if isinstance(errors, Table) and names and dim > 1 and {*errors.labels} == {*names}:
        result["errors"] = errors.select(names)
    for name in _PER_AXIS:
        if not isinstance(value := result.get(name), Mapping):
            continue
        given = dict(zip(axis_numbers(value, names, dim), value.values()))
        each = [given[a] if a in given else default_along(name, dim, result) for a in range(dim)]
        result[name] = (
            Table(tuple(range(dim)), tuple(map(unwrap, each))) if name == "errors" else each
        )
    return result
