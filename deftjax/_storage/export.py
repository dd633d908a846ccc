"""Lets `jax.export` serialise a function that takes or returns a result."""

import json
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
from .._models import Result
from .._models.clusters import Clusters
from .._result import Atoms, Derivation, Estimate, Path, Posterior, Summary, View


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _static_fields(data: bytes) -> Any:
    return _tuples(json.loads(data))


def _estimate_fields(data: bytes) -> Any:
    model, *labels = _static_fields(data)
    return Model(*model), *labels


# Exported functions hold these names, so a class that is renamed keeps its old one here.
_STORED_AS: dict[type, str] = {Derivation: "Source"}
_READERS = {Estimate: _estimate_fields, Derivation: lambda data: (View(*_static_fields(data)[0]),)}
for _class in (Estimate, Grid, Axis, Frame, Posterior, Summary, Derivation):
    jax.export.register_pytree_node_serialization(
        _class,
        serialized_name=f"deftjax.{_STORED_AS.get(_class, _class.__name__)}",
        serialize_auxdata=lambda fields: json.dumps(fields).encode(),
        deserialize_auxdata=_READERS.get(_class, _static_fields),
    )
_OBSERVED = Observed, Groups, Response, Levels, Outline
for _class in (
    Histogram,
    Findings,
    Recording,
    PointMasses,
    Result,
    Path,
    Atoms,
    Clusters,
    Shear,
    Bends,
    *_OBSERVED,
):
    jax.export.register_namedtuple_serialization(
        _class, serialized_name=f"deftjax.{_class.__name__}"
    )
