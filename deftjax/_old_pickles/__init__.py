"""The modules that stored pickles name, and that have since moved.

This folder is on the package's `__path__`, so its `_grid.py` answers to `deftjax._grid`. Nothing
but such a pickle imports them. Public names are pickled by the module that defined them, and lead
to today's.

Format version 1 also names private classes. Each leads to a stand-in that collects the pickled
state. A result's stand-in then turns it into a record, and becomes what `restore` makes of that.
"""

from collections.abc import Callable
from typing import Any

from .._columns import Axis, Grid
from .._result import Estimate, Posterior
from .._storage import grid_record, off_device, restore


class State:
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


OldEstimate = _becomes(Estimate, _estimate)
OldGrid = _becomes(Grid, lambda s: Grid(s["_axes"], s["_origin"]))
OldAxis = _becomes(Axis, lambda s: Axis(**s))
OldPosterior = _becomes(Posterior, lambda s: restore("Posterior", {}, s, []))
