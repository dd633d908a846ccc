"""Datasets that borrow strength from each other."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._intake import OPTIONS, Datasets, Plan, as_along, as_bounds, fetched
from ..._jax import is_cpu, is_traced, select, take, zeros_unless
from ..._pooling import (
    ROUNDS,
    TRENDS,
    Eager,
    MemberRunner,
    OnMesh,
    Traced,
    knots_of,
    learn,
    modes_for,
)
from ..._result import (
    AT_ONCE,
    Estimate,
    Pool,
    are_narrow,
    fitted_alone,
    for_shares,
    in_use,
    members_of,
    no_rows,
    placed,
)
from ..._runtime import compiled, cores, one_blas_thread
from ..._status import Status
from .chunks import as_the_caller, in_order, progress_bar, reunited
from .joint import count_jointly
from .together import counted_apart, is_one_cpu

# What a pool has no use for, or cannot do.
_REFUSED = {
    **{x: OPTIONS[x].default for x in ("alpha", "length_scale", "correlation", "chain", "solver")},
    **dict.fromkeys(("errors", "selection", "support", "base", "entry", "like")),
    "outside": "drop",
}
# An accelerator takes so many times more members at once than a CPU.
_WIDER = 16
# Each member of a chunk holds a table of every mode in every cell, which is then some GB in all.
_MAX_CELLS = 2**16

_modes_for = compiled("periodic")(modes_for)


def check(data: Datasets) -> None:
    """Before the options are read."""
    given = data.arguments
    refused = [k for k, x in _REFUSED.items() if not (type(given[k]) is type(x) and given[k] == x)]
    if refused or data.intervals:
        what = f"`{refused[0]}`" if refused else "intervals"
        raise ValueError(f"Pooled fits do not take {what}. Leave that out, or `pool` and `along`.")
    if data.dim > 2:
        raise ValueError("Pooling is for one column or two. Select those, or leave out `pool`.")
    if data.dim == 2 and isinstance(given["atoms"], bool | np.bool_) and given["atoms"]:
        raise ValueError("A pool has point masses in 1D only. Leave out `atoms`, or `pool`.")


def planned(plan: Plan) -> Plan:
    """That of a pool, from that of separate fits."""
    if (cells := math.prod(plan.layout.shape)) > _MAX_CELLS:
        raise ValueError(
            f"A pool's grid has a limit of {_MAX_CELLS:,} cells; got {cells:,}. Lower `grid_size`: "
            "a member that is too narrow for the shared cells gets its own."
        )
    model = plan.model._replace(scale="pooled", modal=False)
    slots = plan.layout.atoms * (len(plan.layout.shape) == 1)
    return plan._replace(layout=plan.layout._replace(frame=False, atoms=slots), model=model)


@contextlib.contextmanager
def _runners(
    data: Datasets, devices: Sequence[Any] | None, chunk_size: int | None, progress: bool | None
) -> Iterator[tuple[Callable[[int], MemberRunner], Any]]:
    """A runner for any number of members, and the bar that shows its passes over them."""
    on_cpu = is_cpu((devices or jax.devices())[0])
    size = chunk_size or AT_ONCE[data.dim] * (1 if on_cpu else _WIDER) * len(devices or [None])
    if devices is None:
        yield partial(Traced, most=size), None
        return
    form = "{l_bar}{bar}| {elapsed}<{remaining}"
    with progress_bar(ROUNDS + 2, progress, bar_format=form) as bar:

        def tick(share: float) -> None:
            bar.update(min(share, max(bar.total - bar.n, 0)))

        if not is_one_cpu(devices):
            yield partial(OnMesh, size=size, devices=devices, tick=tick), bar
            return

        def each(function: Callable[[Any], Any], chunks: list[Any]) -> Iterator[Any]:
            ready = as_the_caller(lambda chunk: jax.block_until_ready(function(chunk)))
            return in_order(ready, chunks, cores())

        with one_blas_thread():
            yield partial(Eager, size=size, each=each, tick=tick), bar


def _replaced(members: Any, apart: Any, alone: Callable[[Any], Any], traced: bool) -> Any:
    """Those that are `apart` by their fits `alone`, which takes their indices, or None for all."""
    if traced:
        own = zeros_unless(jnp.any(apart), lambda: alone(None))
        return jax.vmap(select)(jnp.asarray(apart), own, members)
    if not len(indices := np.flatnonzero(apart)):
        return members
    others = np.flatnonzero(~apart)
    return reunited([(others, take(fetched(members), others)), (indices, fetched(alone(indices)))])


def fit(
    data: Datasets, devices: Sequence[Any] | None, chunk_size: int | None, progress: bool | None
) -> tuple[Estimate, Pool]:
    """With no `devices`, it is traced."""
    bounds = as_bounds(data.arguments["bounds"], data.dim, len(data))
    if bounds.ndim > 2 and (is_traced(bounds) or np.any(bounds != bounds[0])):
        raise ValueError("Pooled datasets share one grid. Give one set of `bounds` for all.")
    along, places, knots = None, None, None
    if data.arguments["along"] is not None:
        along, places = as_along(data.arguments["along"], data.labels, len(data))
        knots = knots_of(places)
    (histogram, findings, common), layout, origin, tallies, straying = count_jointly(data)
    tallies, designs = placed(tallies, places, knots, TRENDS[data.dim])
    modes = _modes_for(histogram.counts, layout.periodic)
    model = data.plan.model

    with _runners(data, devices, chunk_size, progress) as (runners, bar):
        shares, levels = None, tallies.levels
        if levels is not None and in_use(findings.atoms) is not None:
            if bar is not None:
                bar.total *= 2
            shares = for_shares(findings, lambda basis: learn(runners, basis, levels, designs))
        fields = learn(runners, modes, tallies.counts.reshape(len(data), -1), designs)
        answers = fields.members, shares and shares.members
        members = members_of((histogram, findings), modes, tallies, answers, model)

        def alone(indices: np.ndarray | None) -> Any:
            own = counted_apart(data, indices)[:2]
            chosen = designs if indices is None else fetched(designs)[indices]
            return fitted_alone(runners(len(chosen)), own, modes, fields.population, chosen, model)

        narrow = fetched(are_narrow(tallies.counts, histogram.counts, along is not None))
        apart = (straying | narrow) & (fetched(tallies.code) == Status.OK)
        members = _replaced(members, apart, alone, devices is None)

    def estimates(parts: Any) -> Estimate:
        histogram, findings, result, pooled = parts
        return Estimate(histogram, findings, result, model, pooled, data.names, data.units)

    populations = fields.population, shares and shares.population
    pool = Pool(None, layout, origin, common, modes, *populations, along, knots)
    answers = fields.typical, shares and shares.typical
    typical = estimates(members_of((histogram, findings), modes, no_rows(1, pool), answers, model))
    return estimates(members), pool._replace(typical=jax.device_put(take(typical, 0)))
