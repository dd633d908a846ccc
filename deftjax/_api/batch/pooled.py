"""Datasets that borrow strength from each other."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ..._columns import Tally
from ..._intake import OPTIONS, Datasets, Plan, as_along, as_bounds
from ..._jax import is_cpu, is_traced, take
from ..._pooling import (
    ROUNDS,
    TRENDS,
    Crew,
    Eager,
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
    for_shares,
    in_use,
    members_of,
    no_rows,
    placed,
)
from ..._runtime import always, cores, kernel, one_blas_thread, to_device
from .chunks import as_the_caller, in_order, progress_bar
from .joint import count_jointly
from .together import is_one_cpu

# What a pool has no use for, or cannot do.
_REFUSED = {
    **{x: OPTIONS[x].default for x in ("alpha", "length_scale", "correlation", "chain", "solver")},
    **dict.fromkeys(("errors", "selection", "support", "base", "entry", "like")),
    "outside": "drop",
}
# An accelerator takes so many times more members at once than a CPU.
_WIDER = 16

_modes_for = kernel("periodic", blas=always)(modes_for)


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
    model = plan.model._replace(scale="pooled", local=False)
    slots = plan.layout.atoms * (len(plan.layout.shape) == 1)
    return plan._replace(layout=plan.layout._replace(frame=False, atoms=slots), model=model)


@contextlib.contextmanager
def _crews(
    data: Datasets, devices: Sequence[Any] | None, chunk_size: int | None, progress: bool | None
) -> Iterator[tuple[Callable[[int], Crew], Any]]:
    """A crew for any number of members, and the bar that shows its passes over them."""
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
    (histogram, findings, common), layout, origin, tallies = count_jointly(data)
    tallies, designs = placed(tallies, places, knots, TRENDS[data.dim])
    modes = _modes_for(histogram.counts, layout.periodic)

    with _crews(data, devices, chunk_size, progress) as (crews, bar):
        shares, levels = None, tallies.levels
        if levels is not None and in_use(findings.atoms) is not None:
            if bar is not None:
                bar.total *= 2
            shares = for_shares(findings, lambda basis: learn(crews, basis, levels, designs))
        fields = learn(crews, modes, tallies.counts.reshape(len(data), -1), designs)

    model = data.plan.model

    def estimates(tallies: Tally, *answers: Any) -> Estimate:
        *parts, pooled = members_of((histogram, findings), modes, tallies, answers, model)
        own: Any = *parts, model, data.names, data.units, None, pooled
        return Estimate(*own)

    populations = fields.population, shares and shares.population
    pool = Pool(None, layout, origin, common, modes, *populations, along, knots)
    typical = take(estimates(no_rows(1, pool), fields.typical, shares and shares.typical), 0)
    batch = estimates(tallies, fields.members, shares and shares.members)
    return batch, pool._replace(typical=to_device(typical))
