"""All that the tied values of one column come to: point masses, heaps and repeated rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, highest, if_needed, pick, put, select, zeros_from, zeros_unless
from . import atoms, dispersion
from .atoms import LEAST_SHARE, SPARE, Removals
from .heaps import Heaps, find_heaps
from .layers import LAYERS, Layers, explain, find_habit
from .layout import Layout
from .ranks import Ranks
from .rounding import find_lattice, snapped
from .ties import Values, distinct, is_regular, is_tied, is_too_coarse, matches

# By dimension.
_HEAPS = {1: 192, 2: 48, 3: 32}


class Ties(NamedTuple):
    """Nothing here is differentiable, but for the `column` of the table."""

    table: Ranks  # the distinct values, without the point masses
    smoothed: Ranks  # the same, with only their first layer
    dispersion: Scalar
    num_values: Scalar
    heaped: Scalar  # the largest share of the rows that a habit of rounding has put on one value
    spike: Float[Array, "2"]  # the value seen most, and its share if it towers over the others
    lattice: Float[Array, "2"]  # two neighbouring points of it, or zeros
    marked: Removals | None = None
    heaps: Heaps | None = None
    too_coarse: Any = False  # whether the precision in use has tied the bulk of the rows

    def step(self, stated: Scalar) -> tuple[Scalar, Scalar]:
        """The rounding step or 0, and a point of its lattice. `stated` is NaN to detect it."""
        found = self.lattice[1] > self.lattice[0]
        points = jnp.where(found, self.lattice, self.table.quantiles([0.5]))
        below, above = self.table.track(points)
        return jnp.where(jnp.isnan(stated), above - below, stated), above


class _Seen(NamedTuple):
    """What the model says, before any rows are taken out of the `ties`' table."""

    ties: Ties
    taken: Values  # the share of each value's rows that is a point mass
    base: Values  # the share in the first layer
    slack: Scalar


def _none(ranks: Ranks) -> _Seen:
    count, zeros = ranks.size.astype(ranks.values.dtype), jnp.zeros_like(ranks.values)
    ties = Ties(ranks, ranks, jnp.ones_like(count), count, zeros[0], zeros[:2], zeros[:2])
    return _Seen(ties, zeros, zeros + 1, zeros[0])


@jax.jit
def _on_table(table: Ranks, layers: Layers, shares: Array, others: float) -> Values:
    shares = jnp.where(layers.counts > 0, shares, others)
    return put(table.values, layers.places, shares, others)


def _point_masses(
    table: Ranks,
    layers: Layers,
    spikes: Values,
    repeated: Scalar,
    stated: Any,
    rounding: Scalar,
    slots: int,
) -> Values:
    """A stated `rounding` says that there is a density behind the values, however coarse."""
    above = layers.counts - layers.levels[0]
    if stated is None:
        taken = _on_table(table, layers, spikes, 0)
    else:
        own = atoms.own_share(above + layers.residue, layers.counts, layers.end, repeated)
        taken = _on_table(table, layers, jnp.where(spikes > 0, spikes, own), 1)
        taken *= jnp.any(matches(table.values, stated[:, None]), axis=0)
    rest = (1 - taken) * table.repeats
    few = (jnp.sum(rest > 0) <= SPARE) & jnp.any(taken > 0)
    if stated is None:
        heaped = jnp.sum(above * (spikes == 0))
        few |= atoms.is_discrete(table, rest, heaped, slots) & ~(rounding > 0)
    return jnp.where(few, table.present, taken)


def _spike(table: Ranks, shares: Values) -> Float[Array, "2"]:
    top = highest(shares, 3)
    first, _, third = shares[top] / jnp.sum(shares)
    return jnp.where(first > 3 * third, jnp.stack([table.values[top[0]], first]), 0)


@functools.partial(jax.jit, static_argnames="layout")
def _look(
    ranks: Ranks, stated: Array | None, rounding: Scalar, thinning: Scalar, layout: Layout
) -> _Seen:
    table, slack = distinct(ranks)
    found, taken, base, _ = _none(table)
    lattice, strays = find_lattice(table)
    deep = layout.infer or layout.atoms > 0
    layers, calm = explain(table, strays, LAYERS if deep else 1), table
    if deep:
        # What may prove to be a spike is no sign of repeated rows, and nor is a habit of rounding.
        layered = jnp.any(layers.levels[0] < layers.counts)
        habit = zeros_unless(layered, find_habit, layers, is_regular(table) | jnp.any(lattice != 0))
        share, habitual = layers.residue / layers.counts, habit[1] > habit[0]
        large = (share > 0.5) & (layers.residue > LEAST_SHARE * table.rows)
        kept = _on_table(table, layers, 1 - large * share, 1)
        calm = snapped(table, kept, jnp.where(habitual, habit, lattice))
        repeated = dispersion.of_ties(calm, found.num_values, thinning)
        uneven = jnp.any(layers.counts > 2 * jnp.maximum(layers.smooth, 1))
        spikes = zeros_unless(uneven, atoms.find_spikes, table, layers, repeated, habitual)
        if layout.atoms:
            taken = _point_masses(table, layers, spikes, repeated, stated, rounding, layout.atoms)
        layers = layers.without(pick(taken, layers.places), spikes)
        if layout.infer:
            repeated = 1 + (repeated - 1) * thinning * jnp.any(table.present & (taken < 1))
            heaped = habitual * jnp.max(layers.levels[-1] - layers.levels[0])
            found = found._replace(dispersion=repeated, heaped=heaped / table.rows)
            first = jnp.minimum(layers.levels[0], layers.smooth + 1)
            base = _on_table(table, layers, first / layers.counts, 1)
        else:
            layers = layers._replace(levels=layers.levels[-1:], reach=layers.reach[:1])
    step = jnp.where(jnp.isnan(rounding), lattice[1] - lattice[0], jnp.inf)
    size = _HEAPS[len(layout.shape)]
    heaps = find_heaps(layers, step, is_regular(calm), layout.infer, size, slack)
    spike = _spike(table, (1 - taken) * table.shares)
    return _Seen(found._replace(spike=spike, lattice=lattice, heaps=heaps), taken, base, slack)


def untie(
    ranks: Ranks, stated: Array | None, rounding: Scalar, thinning: Scalar, layout: Layout
) -> Ties:
    """`stated` holds the point masses that were given, and `rounding` the step, or NaN.

    The `ranks` are of one row in `thinning`.
    """
    fixed, stated, rounding, thinning = lax.stop_gradient((ranks, stated, rounding, thinning))
    seen = none = _none(fixed)
    if layout.tied:
        look = functools.partial(_look, fixed, stated, rounding, thinning, layout)
        tied = is_tied(fixed, thinning) | (stated is not None)
        none = none._replace(ties=none.ties._replace(heaps=zeros_from(look).ties.heaps))
        seen = if_needed(tied, lambda: select(tied, look(), none), lambda: none)
    (found, taken, base, slack), table = seen, seen.ties.table
    if layout.atoms and stated is None and len(layout.shape) == 1:
        taken = jnp.maximum(taken, atoms.find_outliers(table))

    def parted() -> Ties:
        marked = atoms.mark(table, taken, stated, layout.atoms, slack) if layout.atoms else None
        marked = marked and atoms.ascending(marked)
        left = jnp.where(jnp.all((taken == 1) | ~table.present), 1, 1 - taken)
        rest, smoothed = (
            table.merged(x, np.zeros(left.shape, bool)) for x in (left, jnp.minimum(left, base))
        )
        return found._replace(table=rest, smoothed=smoothed, marked=marked)

    if layout.parts or layout.tied and layout.infer:
        needed = jnp.any((taken > 0) | (base < 1)) | (stated is not None)
        unused = atoms.unmarked(layout.atoms, slack) if layout.atoms else None
        whole = found._replace(marked=unused)
        found = if_needed(needed, lambda: select(needed, parted(), whole), lambda: whole)
    # A far value hides that from the span. A plain fit does not sort for this alone.
    coarse = is_too_coarse(*fixed.quantiles([0.1, 0.9])) if layout.infer else jnp.array(False)
    return found._replace(table=found.table._replace(column=ranks.column), too_coarse=coarse)
