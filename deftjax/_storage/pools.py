"""What pooling adds to the record of an estimate. The fields' names are part of the format."""

from typing import Any

import jax
import numpy as np

from .._columns import Cells, Grid, Heaps, Lattice, Layout, Removals, SharedCounting, ValueSlots
from .._intake import Along
from .._pooling import Borrowed, Modes, Population
from .._result import Estimate, Pool, Pooled, parts_of, provenance_of
from .._runtime import working_dtype

Entries = dict[str, Any]

# Before the keys of what a member has from the others, and of what a batch has learned.
MEMBER, POOL = "borrowed_", "pool_"


def _named(prefix: str, record: Any) -> Entries:
    return {} if record is None else {f"{prefix}_{k}": x for k, x in record._asdict().items()}


def _read(kind: Any, prefix: str, arrays: Entries) -> Any:
    keys = [f"{prefix}_{name}" for name in kind._fields]
    return kind._make(arrays[key] for key in keys) if keys[0] in arrays else None


def member_arrays(pooled: Pooled) -> Entries:
    own = {"places": pooled.modes.places, "worth": pooled.worth} | _named("prior", pooled.prior)
    return {MEMBER + key: x for key, x in own.items()}


def member_from(arrays: Entries, grid: Grid, pool: Pool | None) -> Pooled:
    modes = Modes(arrays[MEMBER + "places"], grid.shape, grid.periodic)
    return Pooled(modes, _read(Borrowed, MEMBER + "prior", arrays), arrays[MEMBER + "worth"], pool)


def member_shapes(pooled: Pooled) -> Entries:
    size = pooled.modes.size
    prior = Borrowed._make([(size,), (size, size), (), (), (2, size)])
    return {MEMBER + "places": (2, sum(pooled.modes.shape))} | _named(MEMBER + "prior", prior)


def pool_record(pool: Pool) -> tuple[Entries, Entries]:
    """Without the typical member, which is an estimate and has a record of its own."""
    common = pool.common
    arrays = {"bounds": common.bounds, "dispersion": common.dispersion}
    arrays |= {"has_density": common.has_density} | _named("marked", common.marked)
    arrays |= _named("fields", pool.fields) | _named("shares", pool.shares)
    for a, slots in enumerate(common.cells.value_slots or ()):
        arrays |= _named(f"lattice_{a}", slots.lattice) | _named(f"heaps_{a}", slots.heaps)
    arrays |= {} if pool.knots is None else {"knots": pool.knots}
    header = {"layout": pool.layout._asdict(), "origin": pool.origin.tolist()}
    return header | {"along": pool.along and tuple(pool.along)}, arrays


def pool_from(header: Entries, arrays: Entries, typical: Estimate) -> Pool:
    axes, pooled = parts_of(typical)[0].grid.axes, provenance_of(typical)
    assert isinstance(pooled, Pooled)
    choices: Any = {k: tuple(x) if type(x) is list else x for k, x in header["layout"].items()}
    layout = Layout(**choices)
    slots = [
        ValueSlots(_read(Lattice, f"lattice_{a}", arrays), _read(Heaps, f"heaps_{a}", arrays))
        for a in range(len(axes))
    ]
    counting = Cells(axes, slots if slots[0].lattice else None), _read(Removals, "marked", arrays)
    common = SharedCounting(
        *counting, *(arrays[key] for key in ("bounds", "dispersion", "has_density"))
    )
    along = header["along"] and Along(
        header["along"][0], header["along"][1] and tuple(header["along"][1])
    )
    learned = (_read(Population, name, arrays) for name in ("fields", "shares"))
    origin = np.array(header["origin"], working_dtype())
    return Pool._make(
        (typical, layout, origin, common, pooled.modes, *learned, along, arrays.get("knots"))
    )


def check_pool(pool: Pool) -> None:
    """Raise unless what was learned fits the modes and the point masses."""
    marked, trends = pool.common.marked, len(pool.fields.trends)
    sizes = pool.modes.size, marked and len(marked.values) + 1
    for population, n in zip((pool.fields, pool.shares), sizes):
        wanted = [(trends, n), (trends, trends, n, n), (n, n), ()]
        if population is not None and [x.shape for x in jax.tree.leaves(population)] != wanted:
            raise ValueError("the pool does not fit its modes")
    if pool.layout.shape != pool.modes.shape or (pool.along is None) != (pool.knots is None):
        raise ValueError("the pool does not fit its options")
