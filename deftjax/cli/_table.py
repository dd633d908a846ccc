"""The columns that the options ask for, as one table."""

import argparse
from collections.abc import Callable
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from .._intake import DURATIONS, Times, Units, to_numbers
from ._column import Column
from ._numbers import as_number, tidy


class Groups(NamedTuple):
    name: str  # of their column
    places: np.ndarray  # of each row among the labels; −1 where it has none
    labels: list[str]


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray  # (rows, columns), with NaN where missing
    groups: Groups | None
    notes: list[str]
    units: Units = None
    sides: np.ndarray | None = None  # −1 or 1 where the value is a limit
    weights: np.ndarray | None = None
    errors: np.ndarray | None = None  # like `values`
    along: np.ndarray | None = None


class Choice(NamedTuple):
    """The positions of the columns that the options name."""

    columns: list[int]
    by: int | None
    weights: int | None
    errors: list[int | float]  # a column, or one value for all rows
    along: int | None

    @property
    def measured(self) -> list[int]:
        named = *self.columns, self.weights, self.along, *self.errors
        return [a for a in named if isinstance(a, int)]


def _locate(name: str, header: list[str]) -> int:
    name = tidy(name)
    same = [a for a, cell in enumerate(header) if cell == name]
    same = same or [a for a, cell in enumerate(header) if cell.casefold() == name.casefold()]
    if len(same) > 1:
        raise ValueError(f"{len(same)} columns are called {name!r}. Give its number instead.")
    if same:
        return same[0]
    if name.isdecimal() and 1 <= int(name) <= len(header):
        return int(name) - 1
    raise ValueError(f"There is no column {name!r}. The columns are: {_listing(header)}.")


def _listing(header: list[str]) -> str:
    return ", ".join(repr(name[:60]) for name in header[:30]) + ", …" * (len(header) > 30)


def _is_constant(error: str) -> bool:
    """A whole number is a column's, as everywhere else."""
    number = as_number(error)
    return (
        number is not None
        and number.value(".") is not None
        and not error.isdecimal()
        and not number.symbol
    )


def choose(header: list[str], options: argparse.Namespace) -> Choice:
    named = options.by, options.weights, options.along
    by, weights, along = (None if x is None else _locate(x, header) for x in named)
    errors = [float(x) if _is_constant(x) else _locate(x, header) for x in options.errors]
    columns = [_locate(name, header) for name in options.column or ()]
    taken = [a for a in (*{by, along}, weights, *set(errors)) if isinstance(a, int)]
    others = [a for a in range(len(header)) if a not in taken]
    # pandas writes its index without a name.
    others = others[1:] if len(others) == 2 and others[0] == 0 and not header[0] else others
    if not columns and len(others) != 1:
        raise ValueError(f"Choose with --column. The columns are: {_listing(header)}.")
    if len({*columns, *taken}) < len(columns) + len(taken):
        raise ValueError(
            "A column is named twice. Give each once, in --column or in another option."
        )
    if len(errors) not in (0, 1, len(columns)):
        raise ValueError("Give --errors once, or once for each --column.")
    return Choice(columns or others, by, weights, errors, along)


def assemble(
    header: list[str], choice: Choice, read: Callable[[int], Column], groups: Any, notes: list[str]
) -> Table:
    found = {a: read(a) for a in choice.measured}
    own = [found[a] for a in choice.columns]
    for a, column in found.items():
        if column.sides is not None and choice.columns != [a]:
            raise ValueError(
                f"Column {header[a]!r} holds limits such as <0.5. Those can be fitted only as the "
                "one --column. Fit it alone, or correct them."
            )
    values = own[0].values[:, None] if len(own) == 1 else np.column_stack([x.values for x in own])
    values = values.astype(float, copy=False)
    errors = np.empty_like(values) if choice.errors else None
    for i, a in enumerate(choice.errors * len(own) if len(choice.errors) == 1 else choice.errors):
        error = found[a] if isinstance(a, int) else Column(np.array(a))
        if error.unit == DURATIONS:
            error = Column(to_numbers("errors", Times(error.values, DURATIONS), own[i].unit, True))
        elif error.unit in ("%", "‰") and error.unit != own[i].unit:
            raise ValueError(
                f"--errors must be in the units of the values, and not in {error.unit}."
            )
        errors[:, i] = error.values  # pyright: ignore[reportOptionalSubscript]
    units = tuple(column.unit for column in own)
    weights, along = (
        None if a is None else found[a].values for a in (choice.weights, choice.along)
    )
    names = [header[a] for a in choice.columns]
    beside = own[0].sides, weights, errors, along
    return Table(names, values, groups, notes, units if any(units) else None, *beside)


def as_text(item: Any) -> str:
    item = item.decode(errors="replace") if isinstance(item, bytes) else item
    return "" if item is None or item != item else tidy(str(item))


def groups_of(name: str, places: Any, labels: list[Any], options: argparse.Namespace) -> Groups:
    """NA may be a real group, such as North America, unless --na says otherwise."""
    texts = list(map(as_text, labels))
    if all(x.endswith(" 00:00:00") for x, one in zip(texts, labels) if x and isinstance(one, date)):
        texts = [x[:10] if isinstance(one, date) else x for x, one in zip(texts, labels)]
    absent = {"", *options.na}
    kept = {x: i for i, x in enumerate(x for x in dict.fromkeys(texts) if x not in absent)}
    return Groups(name, np.array([kept.get(x, -1) for x in texts], np.int32)[places], list(kept))


def wanted_names(options: argparse.Namespace) -> list[str]:
    errors = (x for x in options.errors if not _is_constant(x))
    named = *(options.column or ()), options.by, options.weights, options.along, *errors
    return [tidy(x) for x in named if x]
