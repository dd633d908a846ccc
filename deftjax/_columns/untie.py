"""All that the tied values of one column come to: point masses, heaps and repeated rows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, if_needed, select, zeros_from
from . import atoms, dispersion
from .atoms import Marked
from .heaps import Heaps, find_heaps
from .layout import Layout
from .ranks import Ranks, highest, shifted
from .rounding import find_step
from .ties import distinct, excess, noise

# Ties are looked into once this share of the rows equal the next, or one value has this share.
TIED_PAIRS, TIED_RUN = 0.1, 0.004
# By dimension.
_HEAPS = {1: 192, 2: 48, 3: 32}


class Ties(NamedTuple):
    """Nothing here is differentiable, but for the `column` of the table."""

    table: Ranks  # the distinct values, without the point masses
    smoothed: Ranks  # the same, without the tops of heaps
    dispersion: Scalar
    num_values: Scalar
    spike: Float[Array, "2"]  # the value seen most, and its share if it towers over the others
    marked: Marked | None = None
    heaps: Heaps | None = None


def _is_tied(ranks: Ranks) -> Bool[Array, ""]:
    x, repeats, total = ranks.values, ranks.repeats, jnp.sum(ranks.repeats)
    same = ranks.present & (shifted(x, 1, jnp.inf) - x <= noise(x))
    pairs = jnp.sum(same * repeats) + jnp.sum(repeats * (repeats - 1))
    run = jnp.maximum(TIED_RUN * total, 2).astype(int)
    later = x.at[jnp.arange(x.size) + run].get(mode="fill", fill_value=jnp.inf)
    long = ranks.present & (later - x <= 2 * noise(x)) | (repeats > run)
    return (pairs > TIED_PAIRS * total) | jnp.any(long)


def _none(ranks: Ranks) -> Ties:
    count = jnp.sum(ranks.present).astype(ranks.values.dtype)
    return Ties(ranks, ranks, jnp.ones_like(count), count, jnp.zeros(2, count.dtype))


@functools.partial(jax.jit, static_argnames="layout")
def _look(ranks: Ranks, stated: Array | None, rounding: Scalar, layout: Layout) -> Ties:
    table, marked = distinct(ranks), None
    found, apart, smooth = _none(table), jnp.zeros_like(ranks.present), True
    if layout.atoms:
        marked, left = atoms.mark(table, stated, rounding)
        smooth = jnp.any(left * table.repeats > 0)
        table = select(smooth, table.merged(left, apart), table)
    heaps = None
    if layout.rounded or layout.infer:
        step = jnp.where(jnp.isnan(rounding), find_step(table, rounding)[0], jnp.inf)
        heaps = find_heaps(table, step, _HEAPS[len(layout.shape)], layout.infer)
    top = highest(table.shares, 3)
    first, _, third = table.shares[top]
    spike = jnp.where(first > 3 * third, jnp.stack([table.values[top[0]], first]), 0)
    found = found._replace(table=table, smoothed=table, spike=spike, marked=marked, heaps=heaps)
    if heaps is None or not layout.infer:
        return found
    over, quiet = excess(table), table
    if not layout.atoms or stated is not None:
        # Point masses that stay in the density are no repeated rows.
        staying = atoms.detect(table)[0]
        quiet = table.merged(jnp.where(staying, over.base / table.repeats, 1), apart)
    smoothed = table.merged(jnp.where(over.bump, over.expected / table.repeats, 1), apart)
    repeated = jnp.where(smooth, dispersion.of_ties(quiet, heaps), 1)
    return found._replace(smoothed=smoothed, dispersion=repeated)


def untie(ranks: Ranks, stated: Array | None, rounding: Scalar, layout: Layout) -> Ties:
    """`stated` holds the point masses that were given, and `rounding` the step, or NaN."""
    if not layout.tied:
        return _none(ranks)
    inputs = lax.stop_gradient((ranks, stated, rounding))

    def look() -> Ties:
        return _look(*inputs, layout)

    tied, blank = _is_tied(inputs[0]) | (stated is not None), zeros_from(look)
    none = _none(inputs[0])._replace(marked=blank.marked, heaps=blank.heaps)
    found = if_needed(tied, lambda: select(tied, look(), none), lambda: none)
    return found._replace(table=found.table._replace(column=ranks.column))
