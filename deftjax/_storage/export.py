"""Lets `jax.export` serialise a function that takes or returns a result.

An exported function holds the pytrees of the release that wrote it. Those from before format
version 6 are upgraded as it returns them, by the migrations that files have.
"""

import json
from collections.abc import Callable
from typing import Any

import jax.export

from .._columns import (
    Axis,
    Bends,
    Findings,
    Frame,
    Grid,
    Groups,
    Histogram,
    Levels,
    Observed,
    Outline,
    PointMasses,
    Recording,
    Response,
    Shear,
)
from .._intake import Model
from .._jax import holds_values
from .._models import Result
from .._models.clusters import Clusters
from .._result import Atoms, Derivation, Estimate, Fitted, Path, Posterior, Summary, View
from .pickles import off_device, restore
from .record import grid_record, to_record


@jax.tree_util.register_pytree_node_class
class _Earlier:
    """A result of an earlier release. It becomes today's once its leaves hold values."""

    def __init__(self, upgrade: Callable[..., Any], fields: tuple, children: Any):
        self.upgrade, self.fields, self.children = upgrade, fields, children

    def tree_flatten(self) -> tuple[Any, tuple]:
        return self.children, (self.upgrade, self.fields)

    @classmethod
    def tree_unflatten(cls, kind: tuple, children: Any) -> Any:
        upgrade, fields = kind
        if holds_values(jax.tree.leaves(children)):
            return upgrade(fields, *children)
        return cls(upgrade, fields, children)


def _earlier_estimate(fields: tuple, *children: Any) -> Estimate:
    (alpha, solver, scale, binning, *later), *labels = fields
    histogram, findings, result, source, *_ = *children, None
    model = Model(alpha, solver, scale, binning, blurred=any(later[1:]))
    header, arrays = to_record(
        Estimate(histogram, findings, result, model, source or Fitted(), *labels)
    )
    header |= {"version": 3 if findings.stated is None else 5, "entries": None}
    held = {name: x for name, x in arrays.items() if x is not None}
    return restore("Estimate", header, *off_device(held))


def _earlier_frame(_: tuple, outer: tuple[Axis, ...], inner: tuple[Axis, ...], *own: Any) -> Frame:
    header, arrays = grid_record(Grid(outer, own[-1]))
    arrays |= {f"inner_{name}": x for name, x in grid_record(Grid(inner, own[-1]))[1].items()}
    arrays |= dict(zip(("frame_sheared", "frame_slopes", "frame_middle", "frame_warped"), own))
    return restore("Frame", header, *off_device(arrays))


def _earlier_posterior(fields: tuple, *children: Any) -> Posterior:
    names = "grid", "length_scales", "effective_sample_size", "_log_mass", "_discrete"
    arrays: dict[str, Any] = dict(zip((*names, "_frame", "_clusters", "_outline"), children))
    return restore("Posterior", {}, *off_device(arrays | dict(zip(("names", "units"), fields))))


def _findings(names: tuple[str, ...], children: list[Any]) -> Findings:
    absent: Any = dict.fromkeys(Findings._fields) | {"recording": Recording._make([None, None])}
    return Findings(**absent | dict(zip(names, children)))


def _estimate(fields: tuple, children: list[Any]) -> Any:
    if children[1].chosen_on is None:
        return _Earlier(_earlier_estimate, fields, children)
    histogram, findings, result, provenance = children
    return Estimate(histogram, findings, result, Model(*fields[0]), provenance, *fields[1:])


def _frame(fields: tuple, children: list[Any]) -> Any:
    return Frame(*children) if len(children) == 3 else _Earlier(_earlier_frame, fields, children)


def _posterior(fields: tuple, children: list[Any]) -> Any:
    if len(children) < 9:
        return _Earlier(_earlier_posterior, fields, children)
    names, units = fields
    return Posterior(*children[:8], names=names, units=units, _ends=children[8])


def _derivation(fields: tuple, children: list[Any]) -> Derivation:
    parent, values = children
    return Derivation(parent, values, View(*fields[0]))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _register(kind: type, build: Any = None, name: str | None = None, fields: Any = None) -> None:
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"deftjax.{name or kind.__name__}",
        serialize_auxdata=lambda own: json.dumps(fields or own).encode(),
        deserialize_auxdata=lambda data: _tuples(json.loads(data)),
        from_children=build,
    )


_register(Estimate, _estimate)
_register(Frame, _frame)
_register(Posterior, _posterior)
_register(Findings, _findings, fields=Findings._fields)
# Exported functions hold these names, so a class that is renamed keeps its old one here.
_register(Derivation, _derivation, "Source")
for _class in (Grid, Axis, Summary, Fitted):
    _register(_class)
_COUNTED = Histogram, Recording, PointMasses, Shear, Bends
_OBSERVED = Observed, Groups, Response, Levels, Outline
for _class in (*_COUNTED, *_OBSERVED, Result, Path, Atoms, Clusters):
    jax.export.register_namedtuple_serialization(
        _class, serialized_name=f"deftjax.{_class.__name__}"
    )
