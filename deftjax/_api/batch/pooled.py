"""Datasets that borrow strength from each other."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._columns import Tally
from ..._intake import Datasets, as_along
from ..._jax import is_cpu, is_traced, take, zeros_unless
from ..._pooling import (
    ROUNDS,
    TRENDS,
    Answer,
    Crew,
    Eager,
    OnMesh,
    Population,
    Traced,
    knots_of,
    learn,
    modes_for,
)
from ..._result import (
    AT_ONCE,
    Estimate,
    Pool,
    answers_for,
    in_use,
    members_of,
    no_rows,
    placed,
    shares_of,
)
from ..._runtime import always, kernel, one_blas_thread, to_device
from .chunks import as_the_caller, cores, in_order, progress_bar
from .joint import count_jointly
from .together import is_one_cpu

# What a pool has no use for, or cannot do.
_REFUSED = {
    "alpha": None,
    "length_scale": None,
    "correlation": None,
    "chain": False,
    "solver": "auto",
    "errors": None,
    "selection": None,
    "support": None,
    "outside": "drop",
    "base": None,
    "entry": None,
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


@kernel(blas=always)
def _anywhere(
    population: Population, designs: Float[Array, "members trends"]
) -> tuple[Population, Array]:
    """For a new member whose place is any of these. Also the mean design, in a batch of one."""
    mean = jnp.mean(designs, axis=0, keepdims=True)
    apart = designs - mean
    return population.anywhere(jnp.mean(apart[:, :, None] * apart[:, None], axis=0)), mean


@kernel(host=always)
def _among(new: Answer, members: Answer, tallies: Tally) -> Answer:
    """A new member's mean is better told by the members than by a Gaussian fitted to them."""
    present = jnp.sum(tallies.counts.reshape(len(members.log_mass), -1), axis=1) > 0
    masses = jnp.where((present & members.converged)[:, None], jnp.exp(members.log_mass), 0)
    mass = jnp.sum(masses, axis=0) + jnp.exp(new.log_mass)
    return new._replace(log_mass=jnp.log(mass / jnp.sum(mass) + 1e-36))


def fit(
    data: Datasets, devices: Sequence[Any] | None, chunk_size: int | None, progress: bool | None
) -> tuple[Estimate, Pool]:
    """With no `devices`, it is traced."""
    if not is_traced(data.bounds) and np.any(data.bounds != data.bounds[0]):
        raise ValueError("Pooled datasets share one grid. Give one set of `bounds` for all.")
    along, places, knots = None, None, None
    if data.arguments["along"] is not None:
        along, places = as_along(data.arguments["along"], data.labels, len(data))
        knots = knots_of(places)
    plan, tags = data.plan, {"names": data.names, "units": data.units}
    data.plan = plan._replace(layout=plan.layout._replace(frame=False))
    (histogram, findings, common), layout, origin, tallies = count_jointly(data)
    tallies, designs = placed(tallies, places, knots, TRENDS[data.dim])
    modes = _modes_for(histogram.counts, layout.periodic)
    model, shares, levels = plan.model._replace(scale="pooled", local=False), None, None

    with _crews(data, devices, chunk_size, progress) as (crew, bar):
        if (atoms := in_use(findings.atoms)) is not None:
            work = partial(learn, crew(len(data)), shares_of(findings), tallies.levels, designs)
            if bar is not None:
                bar.total *= 2
            shares, levels = (
                work() if bar is not None else zeros_unless(jnp.any(atoms.masses > 0), work)
            )
        fields, answers = learn(
            crew(len(data)), modes, tallies.counts.reshape(len(data), -1), designs
        )
        pool = Pool(None, layout, origin, common, modes, fields, shares, along, knots)
        (fields, mean), shares = (
            _anywhere(fields, designs),
            shares and _anywhere(shares, designs)[0],
        )
        empty, wide = no_rows(1, pool), pool._replace(fields=fields, shares=shares)
        new, new_levels = answers_for(wide, findings, empty, mean, crew(1))

    def estimates(tallies: Tally, *answers: Any) -> Estimate:
        *parts, pooled = members_of((histogram, findings), modes, tallies, answers, model)
        return Estimate(*parts, model, _pooled=pooled, **tags)  # pyright: ignore[reportArgumentType]

    new_levels = levels and _among(new_levels, levels, tallies._replace(counts=tallies.levels))
    typical = take(estimates(empty, _among(new, answers, tallies), new_levels), 0)
    return estimates(tallies, answers, levels), pool._replace(typical=to_device(typical))
