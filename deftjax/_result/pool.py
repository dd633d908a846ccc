"""What a pooled batch has learned, and the members that come later."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._columns import (
    Findings,
    Layout,
    PointMasses,
    Samples,
    SharedCounting,
    Tally,
    from_samples,
    tally,
)
from .._intake import (
    Along,
    as_factors,
    as_points,
    by_name,
    fetched,
    floating,
    in_units,
    pack,
    split_columns,
)
from .._jax import is_traced, select, stacked, zeros_unless
from .._pooling import (
    OVERHANG,
    Eager,
    MemberRunner,
    Modes,
    Population,
    Shares,
    Traced,
    designs_at,
    welcome,
)
from .._runtime import compiled, is_staging, to_host, working_dtype
from .._status import Status, warn
from .alone import are_narrow, fitted_alone
from .pooled import Members, members_of

T = TypeVar("T")

# By dimension: so many members are fitted at once on a CPU.
AT_ONCE = {1: 64, 2: 4}
# A later member with a larger share of its rows past the pool's box is fitted alone.
_MOST_DROPPED = 0.05

BEYOND_THE_POOL = (
    "missing, or where the pool has no cell or point mass; the density is that of the rest. Fit "
    "the pool with wider `bounds`, or with this member in it."
)


class Pool(NamedTuple):
    typical: Any  # an `Estimate`, which also holds the grid and the point masses' places
    layout: Layout
    origin: np.ndarray  # the grid's, on the host
    common: SharedCounting
    modes: Modes
    fields: Population
    shares: Population | None  # of the point masses
    along: Along | None
    knots: Float[Array, " knots"] | None


@compiled("layout")
def tally_each(samples: Samples, common: SharedCounting, layout: Layout) -> Tally:
    return jax.vmap(lambda one: tally(one, common, layout))(samples)


@compiled()
def _shares_of(atoms: PointMasses) -> Shares:
    return Shares((jnp.append(atoms.masses, atoms.rest) > 0).astype(atoms.masses.dtype))


def for_shares(findings: Findings, work: Callable[[Shares], T]) -> T:
    """If the call is traced and there prove to be no point masses, this gives zeros."""
    atoms = findings.atoms
    assert atoms is not None
    if not is_traced(atoms):
        return work(_shares_of(atoms))
    return zeros_unless(jnp.any(atoms.masses > 0), work, _shares_of(atoms))


def no_rows(count: int, pool: Pool) -> Tally:
    """The tallies of so many empty members."""
    marked, dtype = pool.common.marked, working_dtype()
    levels = None if marked is None else np.zeros((count, len(marked.values) + 1), dtype)
    none = np.zeros(count, np.int32)
    counts = np.zeros((count, *pool.layout.shape), dtype)
    return Tally._make((counts, levels, none, none + Status.OK.value, none.astype(dtype)))


def placed(tallies: Tally, places: Any, knots: Any, trends: int) -> tuple[Tally, Any]:
    """Also the members' designs. Only a traced place can be missing."""
    if places is None:
        return tallies, np.ones((len(tallies.code), 1), tallies.counts.dtype)
    if is_traced(places):
        tallies = tallies.unless(~jnp.isfinite(places), Status.BAD_ALONG)
    return tallies, designs_at(places, knots, trends)


def places_in(pool: Pool, values: Any) -> Any:
    """Of later members, as given."""
    if (pool.along is None) != (values is None):
        raise ValueError(
            "This pool follows a covariate. Pass the new member's value, as `along=`."
            if values is None
            else "This pool follows no covariate. Fit it with `along=`, or ask for `typical`."
        )
    places = pool.along and pool.along.places(values)
    if places is not None and not is_traced((places, pool.knots)):
        low, *_, high = to_host(pool.knots)
        if np.any(np.abs(places - (low + high) / 2) > (0.5 + OVERHANG) * (high - low)):
            warn(
                "That value of `along` is far beyond the members', and nothing is known there. The "
                "answer is that for a value just past them."
            )
    return places


def rows_for(pool: Pool, arguments: dict[str, Any]) -> tuple[Any, tuple]:
    """The points of a later member, and their weights and repeats."""
    typical, dim = pool.typical, len(pool.layout.shape)
    samples, _, taken = split_columns(arguments["samples"], arguments)
    points = as_points(in_units("samples", by_name(samples, typical.names), typical.units, True))
    points = floating(points) if len(points) else np.empty((0, dim))
    if points.shape[1] != dim:
        raise ValueError(f"The pool's members have {dim} columns, and this has {points.shape[1]}.")
    given = arguments | taken
    factors = tuple(
        as_factors(name, given[name], (len(points),)) for name in ("weights", "repeats")
    )
    return points, factors


def counted_in(pool: Pool, points: Any, factors: tuple) -> Tally:
    """The tally of a later member, in a batch of one."""
    dim = len(pool.layout.shape)
    unused = np.zeros((dim, 2)), np.zeros(dim, working_dtype())
    packed = pack(points, factors, *unused, pool.layout, pool.origin)
    return tally_each(jax.tree.map(lambda x: x[None], packed), pool.common, pool.layout)


@compiled()
def _masses(log_mass: Array) -> Array:
    return jnp.exp(log_mass)


def _lies_elsewhere(points: Any, bounds: Any, box: Any) -> Any:
    """Whether more than a few of the rows that the `bounds` allow are past the box."""
    allowed, inside = (((points >= x[:, 0]) & (points <= x[:, 1])).all(1) for x in (bounds, box))
    past = (allowed & ~inside).sum()
    return (past > 2) & (past > _MOST_DROPPED * allowed.sum())


def later_member(pool: Pool, parts: tuple, rows: tuple, tally: Tally, places: Any) -> Members:
    """In a batch of one: among the others, or else on cells of its own."""
    points, factors = rows
    bounds = fetched(pool.common.bounds) + pool.origin.sum(axis=0, dtype=float)[:, None]
    narrow = are_narrow(tally.counts, _masses(parts[2].log_mass), pool.along is not None)
    apart = fetched(narrow)[0] | _lies_elsewhere(points, bounds, fetched(pool.typical.grid.bounds))

    def alone() -> Members:
        layout = pool.layout._replace(survey=True, tied=True)
        detected = np.full(len(layout.shape), np.nan, working_dtype())
        own = from_samples(pack(points, factors, bounds, detected, layout), layout)[:2]
        designs = placed(tally, places, pool.knots, len(pool.fields.trends))[1]
        learned = pool.modes, pool.fields, designs, parts[3]
        runner = _runner(pool, (tally, designs), 1)
        return fitted_alone(runner, stacked([fetched(own)]), *learned)

    among = partial(newcomers, pool, parts, tally, places)
    if is_traced(apart):
        return select(apart, zeros_unless(apart, alone), among())
    return alone() if apart else among()


def _runner(pool: Pool, inputs: Any, count: int) -> MemberRunner:
    traced = is_staging() or is_traced((pool.fields, inputs))
    return (Traced if traced else Eager)(count, AT_ONCE[len(pool.layout.shape)])


def newcomers(pool: Pool, parts: tuple, tallies: Tally, places: Any) -> Members:
    """`parts` are those of the typical member."""
    histogram, findings, _, model = parts
    tallies, designs = placed(tallies, places, pool.knots, len(pool.fields.trends))
    runner = _runner(pool, (tallies, designs), len(designs))
    field = welcome(
        runner, pool.modes, pool.fields, tallies.counts.reshape(len(designs), -1), designs
    )
    learned: Any = pool.shares, tallies.levels, designs
    answers = field, pool.shares and for_shares(findings, lambda x: welcome(runner, x, *learned))
    return members_of((histogram, findings), pool.modes, tallies, answers, model)
