"""Delayed entry: a row was seen only because its value exceeds its own entry.

Its chance is then divided by that of exceeding the entry. So the action gains a datum of negative
count for each entry, and one that makes up for them all, so that the total stays N.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._columns import Axis, Layout, Samples, Screened
from .._jax import steady_log
from ..core._binning import accumulate, split
from .blur import Matrix
from .groups import collected_below
from .kernel import NEVER

Cells = Float[Array, " cells"]
Column = Float[Array, " n"]

# Before the first entry, this much of a row counts as watched.
_UNWATCHED = 1e-3


def starting_at_entry(samples: Samples, data: Screened, entry: Column, layout: Layout) -> Samples:
    """With an automatic lower end at the first entry, since the data say nothing before it.

    Rows that were watched for a whole range of the values with no event need no more room.
    """
    (least, most), given = data.extent.span[0], samples.bounds[0, 0]
    first = jnp.min(jnp.where(data.kept, entry, jnp.inf))
    low = jnp.maximum(first, least - (most - least))
    used = jnp.isinf(given) & jnp.isfinite(first) & ((low > 0) | (layout.warps[0] != "log"))
    return samples._replace(bounds=samples.bounds.at[0, 0].set(jnp.where(used, low, given)))


def count_entries(axis: Axis, entry: Column, mass: Column) -> Cells:
    """Shared between the nearest of the cells' lower edges."""
    u = axis.to_cells(jnp.clip(entry, axis.low, axis.high))
    return accumulate((axis.size,), lambda _, u: split(u, axis.size - 1, False), u[:, None], mass)


def log_watched(entries: Cells, counts: Cells) -> Cells:
    """Roughly ln of the chance that a value in each cell is seen, by the product-limit estimate.

    The field is multiplied by it and the kernel divided. That changes no answer, but brings the
    expected counts near the seen ones, and so H near what preconditions it.
    """
    at_risk = jnp.maximum(jnp.cumsum(entries - counts), 0) + counts + 1
    log_survival = counts / at_risk - jnp.cumsum(counts / at_risk)
    log = steady_log(jnp.cumsum(entries * jnp.exp(-log_survival)) + _UNWATCHED)
    return log - jnp.sum(counts * log) / jnp.sum(counts)


def _beyond_edges(size: int, binning: str) -> Float[Array, "edges cells"]:
    """ln of the share of what each cell collects that lies above each lower edge."""
    edge = jnp.arange(size)[:, None]
    shares = jnp.where(edge == 0, 1, collected_below(jnp.arange(size) + 0.5 - edge, binning))
    return jnp.where(shares > 0, jnp.log(shares), NEVER)


def with_entries(
    blur: Matrix, counts: Float[Array, " groups"], entries: Cells, watched: Cells, binning: str
) -> tuple[Matrix, Float[Array, " data"]]:
    """The kernel and the counts, with a further datum for each edge, and then the one for all."""
    log_kernel = jnp.concatenate([blur.log_kernel, _beyond_edges(entries.size, binning)]) - watched
    counts = jnp.concatenate([counts, -entries, jnp.sum(entries)[None]])
    return Matrix(jnp.pad(log_kernel, ((0, 1), (0, 0)))), counts
