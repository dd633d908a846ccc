"""Opens pickles that name modules which have since moved.

Those of format version 1 name private classes. Each such name leads to a stand-in that collects the
pickled state. A result's stand-in then turns it into a record, and becomes what `restore` makes
of that.
"""

import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

from .._columns import Axis, Grid, Layout
from .._result import Estimate, Path, Posterior, Summary
from .pickles import off_device, restore
from .record import grid_record


class _State:
    """Takes the fields of a named tuple as `items`, and those of a dataclass as attributes."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> Any:
        self = super().__new__(cls)
        self.items = items
        return self


def _estimate(state: dict[str, Any]) -> Estimate:
    grid, *histogram = state["_histogram"].items
    header, arrays = grid_record(grid)
    header |= dict(zip(("alpha", "solver", "scale", "binning"), state["_model"].items))
    header |= {"version": 1, "names": state["names"]}
    arrays |= dict(zip(("counts", "data_code", "num_dropped"), histogram))
    keys = "log_mass", "density", "length_scale", "correlation", "alpha", "log_evidence", "code"
    arrays |= dict(zip(keys, state["_result"].items))
    return restore("Estimate", header, *off_device(arrays))


def _becomes(cls: Any, build: Callable[[dict[str, Any]], Any]) -> type:
    class StandIn(cls):
        def __setstate__(self: Any, state: dict[str, Any]) -> None:
            self.__dict__.update(vars(build(state)))
            object.__setattr__(self, "__class__", cls)

    return StandIn


_MODULES = {
    "_estimate": {"Estimate": _becomes(Estimate, _estimate)},
    "_grid": {
        "Grid": _becomes(Grid, lambda s: Grid(s["_axes"], s["_origin"])),
        "Axis": _becomes(Axis, lambda s: Axis(**s)),
    },
    "_posterior": {
        "Posterior": _becomes(Posterior, lambda s: restore("Posterior", {}, s, [])),
        "Summary": Summary,
    },
    "_path": {"Path": Path},
    "_histogram": {"Histogram": _State},
    "_fit_grid": {"Result": _State},
    "_options": {"Model": _State, "Layout": Layout},
    # The cached fields, which are dropped. They also name `Mixture`, `Field` and the solvers.
    "_problem": {"Problem": _State},
    "_peak": {"Solution": _State},
    "_solvers": {},
    "_solvers.base": {"Field": _State},
    "_solvers.banded": {"Banded": _State},
    "_solvers.spectral": {"Spectral": _State},
}
# Public names are pickled by the module that defines them. These modules did in earlier releases.
_MOVED = {
    "_streaming": ("Accumulator",),
    "_fit": ("fit", "fit_counts", "fit_intervals", "tune"),
    "_distance": ("geodesic_distance",),
    "_batch": (),
    "_batch.many": ("fit_many",),
    "_counting": (),
    "_counting.grid": ("Grid",),
    "_eager": (),
    "_eager.cache": ("use_cache",),
    "_eager.threads": ("one_blas_thread",),
}


def _public(names: tuple[str, ...], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    return getattr(sys.modules["deftjax"], name)


_MODULES |= {old: {"__getattr__": partial(_public, names)} for old, names in _MOVED.items()}

for _name, _classes in _MODULES.items():
    _module = sys.modules[f"deftjax.{_name}"] = types.ModuleType(f"deftjax.{_name}", __doc__)
    vars(_module).update(_classes)
