"""Point masses: values seen far more often than their neighbours predict.

Their rows are taken out before the rest is binned, and they are mixed back in after the fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, if_needed, select
from ..core._binning import Share, accumulate
from .ranks import Ranks, highest, shifted
from .screening import Screened
from .ties import are_even, excess, gap, is_regular, noise, tolerance

SLOTS = 8
# A rest that has no density takes further slots: so many if it is discrete, and beside stated point
# masses only if it has two values or fewer.
LEVELS, SPARE = 32, 2
# It is discrete if the column has this many rows for each value, and it has this few values, or two
# of its rows are equal with this chance. A normal's are when its step is half its spread.
_REPEATED, _FEW, _COARSE = 5, 12, 1 / 7
# A point mass has at least this many rows and this share of the mass.
_LEAST_ROWS, _LEAST_SHARE = 5, 0.005
# It has this many times the count that its neighbours predict, by this many standard deviations.
_RATIO, _SIGNIFICANCE = 3.0, 3.0
# On a lattice the neighbours are noisy too, so the variance counts as this many times greater.
_LATTICE_NOISE = 1.5
# It is compared with this many other bumps, as far as this share of the mass lies between them.
_CANDIDATES, _NEAR = 48, 0.3


class Marked(NamedTuple):
    """Values to take out, and the share of each one's rows that goes: 0 in an unused slot."""

    values: Float[Array, " slots"]
    taken: Float[Array, " slots"]


class Discrete(NamedTuple):
    """The point masses in ascending order, then unused slots with mass 0."""

    locations: Float[Array, " slots"]
    masses: Float[Array, " slots"]
    rest: Scalar  # the density's share: exactly 0 if there are only point masses


def matches(x: Array, values: Array) -> Bool[Array, "..."]:
    return jnp.isfinite(values) & (jnp.abs(x - values) <= 2 * noise(values))


def _rivals(table: Ranks, bump: Bool[Array, " n"]) -> Float[Array, "2 n"]:
    """For each of the largest bumps, the counts of the two largest near it. Else infinite."""
    counts = jnp.where(bump, table.repeats, 0)
    places = highest(counts, _CANDIDATES)
    top, end = counts[places], table.cumulative[places]
    start = end - table.shares[places]
    between = jnp.maximum(start - end[:, None], start[:, None] - end)
    near = (between < _NEAR) & ~jnp.eye(_CANDIDATES, dtype=bool)
    wanted = near & (jnp.cumsum(near, axis=1) == jnp.array([1, 2])[:, None, None])
    found = jnp.max(jnp.where(wanted, top, 0), axis=2)
    return jnp.full((2, counts.size), jnp.inf, counts.dtype).at[:, places].set(found)


def detect(table: Ranks) -> tuple[Bool[Array, " n"], Float[Array, " n"]]:
    """Which distinct values are point masses, and the share of each one's rows that is its own."""
    counts, shares, over = table.repeats, table.shares, excess(table)
    ratio, gaps = counts / over.expected, (gap(table, -1), gap(table, 1))
    raised = (ratio >= _RATIO) & (over.significance > _SIGNIFICANCE)
    # Where rows are repeated, so is the noise. Where none is, a few equal ones are no chance.
    others = jnp.where(raised & (ratio >= 10), 0, counts)
    repeated = jnp.sum(others**2) / jnp.maximum(jnp.sum(others), 1)
    least = jnp.maximum(jnp.min(jnp.where(table.present, counts, jnp.inf)), _LATTICE_NOISE)
    regular = is_regular(table)
    unit = jnp.where(regular, least, repeated)
    spike = raised & (over.significance > _SIGNIFICANCE * jnp.sqrt(unit))
    spike |= jnp.sum(counts > 1) <= 4 + jnp.sum(counts == 1) / 100
    spike &= ratio >= _RATIO
    outermost = jnp.isinf(gaps[0] + gaps[1])

    # Digit preference and repeated rows make many bumps of like size. A point mass is one of few,
    # or towers over the others, or is more than any smooth density could stand for.
    fifth = jnp.where(over.bump, counts, 0)
    fifth = fifth[highest(fifth, 5)[-1]]
    alone = (ratio >= 10) & (counts > 20 * fifth)
    first, rivals = _rivals(table, over.bump)
    towers = counts >= jnp.where(outermost & (ratio >= 6), 1.5, 3.5) * rivals
    allowed = tolerance(jnp.sum(counts), jnp.sum(table.present).astype(counts.dtype))
    limit = jnp.where(outermost, 0.8, jnp.where(counts > 2 * first, 1.2, 1.9))
    massive = shares * (1 - 1 / ratio) > limit * allowed

    # A fill value lies far from all else, where its neighbours say nothing.
    lower, upper = table.quantiles([0.25, 0.75])
    typical = jnp.exp(jnp.sum(jnp.log(jnp.maximum(counts, 1))) / jnp.sum(table.present))
    remote = jnp.minimum(*gaps) > jnp.maximum(3 * (upper - lower), 20 * jnp.min(gaps[1]))
    remote &= (upper > lower) & ((counts > 2 * typical) | (typical > 15))

    # On a lattice, so does one with empty points on either side, where the others have none.
    onward = (shifted(g, side, jnp.inf) for g, side in zip(gaps, (-1, 1)))
    before, after = (jnp.isinf(g) | (g > 5 * o) for g, o in zip(gaps, onward))
    remote |= before & after & regular & (counts > 10 * least)

    enough = (counts >= _LEAST_ROWS) & (shares >= _LEAST_SHARE)
    found = enough & (spike & (alone | towers) | raised & massive | remote)

    # Inside a lattice, or among heaps, a value keeps the rows that it would have had anyway.
    before, after = shifted(counts, -1), shifted(counts, 1)
    inside = are_even(*gaps) & (jnp.minimum(before, after) >= 3)
    usual = inside * jnp.minimum((before + after) / 2, 2 * jnp.minimum(before, after))
    heaped = found & ~(alone | outermost | remote) & (jnp.sum(over.bump & ~found) >= 3)
    usual = jnp.maximum(usual, jnp.where(heaped, rivals, 0))
    return found, jnp.where(table.present, jnp.clip(1 - usual / counts, 0, 1), 1)


def _is_discrete(table: Ranks, rest: Float[Array, " n"]) -> Bool[Array, ""]:
    rows, values = jnp.sum(rest), jnp.sum(rest > 0)
    coarse = jnp.sum(rest / rows * (rest - 1)) >= _COARSE * (rows - 1)
    # Values with few significant digits are coarse in places only, and have rare ones in the tails.
    after = gap(table, 1)
    even = are_even(after[jnp.argmax(jnp.where(jnp.isfinite(after), rest, 0))], jnp.min(after))
    coarse &= even | ~jnp.any(table.repeats == 1)
    few = jnp.sum(table.present) <= _FEW
    repeated = jnp.sum(table.repeats) >= _REPEATED * jnp.sum(table.present)
    return repeated & (few | coarse) & (values <= LEVELS)


def mark(
    table: Ranks, stated: Float[Array, " stated"] | None, rounding: Scalar
) -> tuple[Marked, Array]:
    """The point masses, and the share of each distinct value that is left to the density.

    A stated `rounding` says that there is a density behind the values, however coarse they are.
    """
    detected, taken = detect(table)
    if stated is None:
        score = jnp.where(detected, table.shares * taken, 0)
        places = highest(score, SLOTS)
        marked = Marked(table.values[places], jnp.where(score[places] > 0, taken[places], 0))
    else:
        found = matches(table.values, stated[:, None])
        places, again = jnp.argmax(found, axis=1), jnp.tril(stated == stated[:, None], -1)
        share = jnp.where(jnp.any(found, axis=1), taken[places], 1)
        marked = Marked(stated, jnp.where(jnp.any(again, axis=1) | ~jnp.isfinite(stated), 0, share))
        places = jnp.where(jnp.any(found, axis=1), places, taken.size)
    left = 1 - jnp.zeros_like(taken).at[places].max(marked.taken, mode="drop")

    rest = jnp.where(table.present, left * table.repeats, 0)
    few = (jnp.sum(rest > 0) <= SPARE) & jnp.any(marked.taken > 0)
    if stated is None:
        few |= _is_discrete(table, rest) & ~(rounding > 0)
    places = highest(rest, LEVELS if stated is None else SPARE)
    whole = few & (rest[places] > 0) & (left[places] == 1)
    last = Marked(table.values[places], whole.astype(rest.dtype))
    marked = marked._replace(taken=jnp.where(few, jnp.ceil(marked.taken), marked.taken))
    marked = jax.tree.map(lambda *parts: jnp.concatenate(parts), marked, last)
    values = jnp.where(marked.taken > 0, marked.values, 0)
    return Marked(values, marked.taken), jnp.where(few, 0, left)


def no_atoms(slots: int, dtype: Any) -> Discrete:
    return Discrete(jnp.zeros(slots, dtype), jnp.zeros(slots, dtype), jnp.ones((), dtype))


def without(marked: Marked, data: Screened) -> tuple[Screened, Array, Array]:
    """The rest of the rows, and for each point mass its mass and the motion of its samples."""
    x, mass = data.points[:, 0], data.mass
    fixed = jax.lax.stop_gradient(x)

    def take() -> tuple[Array, Array, Array]:
        values = jnp.where(marked.taken > 0, marked.values, jnp.inf)
        order = jnp.argsort(values).astype(jnp.int32)
        place = jnp.searchsorted(values[order], fixed - 2.01 * noise(fixed))
        slot = order[jnp.minimum(place, order.size - 1)]
        share = jnp.where(matches(fixed, values[slot]), marked.taken[slot], 0)

        def total(terms: Array) -> Array:
            return accumulate(
                order.shape, lambda _, s: [Share(s, jnp.ones(()))], slot[:, None], share * terms
            )

        return 1 - share, total(mass), total(mass * (x - fixed))

    whole, none = jnp.ones_like(mass), jnp.zeros_like(marked.taken)
    left, held, motion = if_needed(jnp.any(marked.taken > 0), take, lambda: (whole, none, none))
    return data._replace(kept=data.kept & (left > 0), repeats=data.repeats * left), held, motion


def discrete_of(
    marked: Marked, held: Array, motion: Array, rest: Scalar, whole: Scalar
) -> Discrete:
    """From the sums of `without`, and the masses of the rest and of the whole."""
    locations = marked.values + motion / jnp.where(held > 0, held, 1)
    order = jnp.argsort(jnp.where(held > 0, marked.values, jnp.inf))
    share = jnp.where(jnp.any(held > 0), rest / whole, 1)
    return Discrete(locations[order], held[order] / whole, share)


def take_out(marked: Marked, data: Screened) -> tuple[Screened, Discrete]:
    """The rest of the rows, or all if none is left, and what was taken."""
    rest, held, motion = without(marked, data)
    discrete = discrete_of(marked, held, motion, jnp.sum(rest.mass), jnp.sum(data.mass))
    kept, repeats = select(discrete.rest > 0, rest[1:3], data[1:3])
    return data._replace(kept=kept, repeats=repeats), discrete
