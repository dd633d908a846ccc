"""The inputs of `fit_many`, converted one chunk at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._columns import Layout, Samples
from .._jax import is_traced, stacked, take
from .._runtime import home_of, to_host
from .arrays import array_module, floating
from .checks import is_listed
from .given import least_survey
from .groups import in_order, labelled
from .naming import by_position, split_columns
from .observations import alike, as_intervals, as_noise, is_censored, with_entry
from .options import Plan
from .packing import pack, pack_like, padded_length
from .samples import as_bounds, as_factors, as_points
from .tables import Table, by_name
from .times import Times
from .units import in_units, plain_arguments, units_of

# A stack is looked at about this many samples at a time, which stay in the processor's cache.
_AT_ONCE = 2**16


def _is_one_number(value: Any) -> bool:
    return not isinstance(value, Table | Times) and np.ndim(value) == 0


def _each(name: str, value: Any, datasets: Any) -> Any:
    """One item for each dataset."""
    if not is_listed(value):
        return [value] * len(datasets)
    if len(value) != len(datasets):
        raise ValueError(f"`{name}` must be given for each of {len(datasets)} datasets.")
    return value


class Datasets:
    """A stacked array or a list of datasets, with what belongs to each."""

    def __init__(self, datasets: Any, arguments: dict[str, Any]):
        """`arguments` are those of the call, and `self.arguments` their plain form."""
        self.like = arguments["like"]
        datasets, self.labels = labelled(datasets)
        if hasattr(datasets, "columns"):
            raise ValueError(
                "`datasets` must be a list, a mapping, a groupby, or an array with the batch axis "
                "first. For a table, pass its groups, or a dict of its columns."
            )
        self.names, self.points, taken = None, [], {}
        self.points: Any
        self.stacked = hasattr(datasets, "shape") and datasets.dtype != object
        datasets = datasets if self.stacked else list(datasets)
        self.home = home_of(datasets)
        upper = in_order("upper", arguments["upper"], self.labels)
        self.intervals = upper is not None or not self.stacked and any(map(is_censored, datasets))
        entry = in_order("entry", arguments["entry"], self.labels)
        if entry is not None and not self.intervals:
            raise ValueError(
                "`entry` is for intervals. For exact values, pass them as `upper` too."
            )
        if self.intervals:
            uppers, entries = _each("upper", upper, datasets), _each("entry", entry, datasets)
            entries = [-np.inf if own is None and entry is not None else own for own in entries]
            self.stacked, self.units = False, units_of(datasets[0]) if len(datasets) else None
            self.points = [
                with_entry(as_intervals(*ends, self.units), own, self.units, arguments)
                for *ends, own in zip(datasets, uppers, entries)
            ]
            self.rows, dims = np.array([len(one) for one in self.points]), {1}
        elif self.stacked:
            self.units = getattr(self.like, "units", None) or units_of(datasets)
            self.points = as_points(in_units("datasets", datasets, self.units), batch=1)
            self.rows = np.full(len(self.points), self.points.shape[1])
            dims = {self.points.shape[2]}
        else:
            datasets, taken = self._columns(datasets, arguments)
            self.units = units_of(datasets[0]) if datasets else None
            self.units = getattr(self.like, "units", None) or self.units
            plain = (in_units("datasets", one, self.units, last=True) for one in datasets)
            self.points = [as_points(one) for one in plain]
            self.rows = np.array([len(one) for one in self.points])
            dims = {one.shape[1] for one in self.points if len(one)} or {1}
            self.points = [one if len(one) else np.empty((0, min(dims))) for one in self.points]
        if not len(self):
            raise ValueError("`datasets` is empty. Pass at least one.")
        if len(dims) > 1:
            raise ValueError(f"The datasets must have one number of columns; got {sorted(dims)}.")
        self.dim = dims.pop()
        self.units = self.units and (self.units * self.dim)[: self.dim]
        self.arguments = self._plain(arguments | taken)

    def _columns(
        self, datasets: list[Any], arguments: dict[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        """The datasets with their columns in one order, and the columns that arguments name."""
        parts = [split_columns(one, arguments) for one in datasets]
        names = {names for _, names, _ in parts}
        if len({one and tuple(sorted(one)) for one in names}) == 1:
            self.names = parts[0][1] and (getattr(self.like, "names", None) or parts[0][1])
        taken = {name: [own[name] for *_, own in parts] for name in (parts[0][2] if parts else ())}
        return [by_name(one, self.names) for one, *_ in parts], taken

    def _plain(self, arguments: dict[str, Any]) -> dict[str, Any]:
        for name in ("bounds", "weights", "repeats", "errors"):
            arguments[name] = in_order(name, arguments[name], self.labels, self.names)
        for name in ("bounds", "errors"):
            each = arguments[name]
            if isinstance(each, list) and any(isinstance(one, Mapping) for one in each):
                arguments[name] = [by_position({name: x}, self.names, self.dim)[name] for x in each]
        return plain_arguments(by_position(arguments, self.names, self.dim), self.units)

    def __len__(self) -> int:
        return len(self.rows)

    def describe(self, plan: Plan, bounds: Any, weights: Any, repeats: Any) -> None:
        self.plan = plan
        if (like := plan.like) is not None:
            if like.size.shape not in ((), (len(self),)):
                raise ValueError(f"`like` must be one estimate, or a batch of {len(self)}.")
            batch = (len(self),) * (like.size.ndim == 0)
            like = jax.tree.map(lambda x: array_module(x).broadcast_to(x, batch + x.shape), like)
            self.plan = plan._replace(like=like)
        bounds = as_bounds(bounds, self.dim, len(self))
        self.bounds = array_module(bounds).broadcast_to(bounds, (len(self), self.dim, 2))
        self.factors = self._factors("weights", weights), self._factors("repeats", repeats)

    def describe_noise(self, errors: Any) -> None:
        """One `Noise` for each dataset, all of one kind; or None."""
        self.noise: Any = None
        if errors is None:
            return
        errors = (
            to_host(errors) if isinstance(errors, jax.Array) and not is_traced(errors) else errors
        )
        listed = is_listed(errors)
        shared = not listed or len(errors) != len(self)
        if listed and not shared and _is_one_number(next(iter(errors))):
            shared = len(self) > 1 and (
                len(self) == self.dim or bool(np.all(self.rows == len(self)))
            )
        each = [
            as_noise(0.0 if one is None else one, rows, self.dim, self.units)
            for one, rows in zip([errors] * len(self) if shared else errors, self.rows.tolist())
        ]
        self.noise = alike(each, self.rows.tolist())

    @property
    def traced(self) -> bool:
        return is_traced((self.points, self.bounds, self.factors, self.plan, self.noise))

    def _factors(self, name: str, value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, jax.Array) and not is_traced(value):
            value = to_host(value)
        first = next(iter(value), None) if hasattr(value, "__iter__") else 0
        shared = first is not None and _is_one_number(first)
        if not shared and len(value) != len(self):
            raise ValueError(f"`{name}` must be shared, or given for each of {len(self)} datasets.")
        if self.stacked and (shared or hasattr(value, "shape")):
            shape = self.points.shape[:2]
            factors = as_factors(name, value, shape[1:] if shared else shape)
            return array_module(factors).broadcast_to(factors, shape)
        each = [
            as_factors(name, np.ones(n) if one is None else one, (n,))
            for one, n in zip([value] * len(self) if shared else value, self.rows.tolist())
        ]
        return array_module(each).stack(each) if self.stacked else each

    def surveys(self, each: Callable[..., Any]) -> np.ndarray:
        """How much of the survey each dataset needs. `each` is a `map` that may use threads."""

        def needed(index: Any) -> np.ndarray:
            points, factors, bounds = self.member(index)
            found = least_survey(points, bounds, factors, self.plan)
            return np.broadcast_to(found, points.shape[:-2]).ravel()

        if not self.stacked:
            # One dataset takes Python longer than it takes NumPy, so threads gain nothing.
            return np.concatenate([needed(i) for i in range(len(self))])
        step = max(1, _AT_ONCE // max(int(self.rows[0]), 1))
        parts = (slice(i, i + step) for i in range(0, len(self), step))
        return np.concatenate(list(each(needed, parts)))

    def groups(self) -> dict[int, np.ndarray]:
        """The indices of the datasets that pad to each length."""
        rows, places = np.unique(self.rows, return_inverse=True)
        lengths = np.array([padded_length(n) for n in rows.tolist()])[places]
        return {int(length): np.flatnonzero(lengths == length) for length in np.unique(lengths)}

    def member(self, index: Any) -> tuple[Any, tuple, Any]:
        """The points, weights and repeats, and bounds of one dataset, or of several in a stack."""
        factors = tuple(None if f is None else f[index] for f in self.factors)
        return self.points[index], factors, self.bounds[index]

    def plan_of(self, index: Any) -> Plan:
        """With the choices of these datasets, if the plan has any."""
        return self.plan._replace(like=take(self.plan.like, index))

    def _pack(self, index: Any, layout: Layout) -> Samples:
        (points, factors, bounds), plan = self.member(index), self.plan_of(index)
        if plan.like is not None:
            return pack_like(floating(points), factors, plan)
        return pack(floating(points), factors, bounds, plan.rounding, layout, atoms=plan.atoms)

    def pack(self, indices: np.ndarray, layout: Layout) -> Samples:
        """These datasets as one batch."""
        if self.stacked:
            return self._pack(indices, layout)
        return stacked([self._pack(i, layout) for i in indices])
