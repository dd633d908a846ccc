"""The counts of pooled datasets: all their rows choose the cells, and each is counted there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._columns import (
    MAX_ROWS,
    TOO_FEW,
    Extent,
    Joint,
    Layout,
    Samples,
    Tally,
    before_gaps,
    joint_of_blocks,
    joint_of_samples,
    rank,
    screen,
)
from ..._intake import (
    UNTIED,
    Datasets,
    array_module,
    choose_origin,
    fetched,
    floating,
    least_survey,
    pack,
    padded_length,
    pared_down,
    reader,
    shift,
)
from ..._jax import is_traced, take
from ..._result import tally_each
from ..._runtime import compiled, is_staging, to_host
from ..._status import Status
from .chunks import CPU_CHUNK, cut, most_at_once, reunited

# Members with up to so many rows are padded to that.
_SHORT = 128
# A gap among the members' ends is wide from this many times its distance plus their spread. That is
# some ten standard deviations for normal rows, and less than makes an outlier of one among all.
_APART = 1.0


@compiled("layout")
def _extents(samples: Samples, layout: Layout) -> tuple[Extent, Array]:
    """Also the factor that makes each member's weights add up to its effective size."""

    def one(samples: Samples) -> tuple[Extent, Array]:
        data = screen(samples, layout)
        extent, weights = data.extent, 1 if samples.weights is None else samples.weights
        given = jnp.sum(data.repeats * jnp.where(data.kept, weights, 0))
        return extent, jnp.where(given > 0, extent.total, 1) / jnp.where(given > 0, given, 1)

    return jax.vmap(one)(samples)


@compiled()
def _straying(extents: Extent) -> Bool[Array, " members"]:
    """Which members have rows that a wide gap parts from those of most others."""
    spans, usable = jax.lax.stop_gradient(extents.span), ~extents.bad_weights & (extents.mass > 0)
    # One that could not be fitted alone has to lie further out.
    fitted = (extents.total > TOO_FEW) & jnp.all(spans[..., 0] < spans[..., 1], axis=1)

    def along(ends: Float[Array, "members 2"]) -> Array:
        ranks = rank(ends.ravel(), jnp.repeat(usable, 2), None, None)
        limits = jnp.where(fitted[:, None], before_gaps(ranks, _APART), before_gaps(ranks))
        return (ends[:, 0] < limits[:, 0]) | (ends[:, 1] > limits[:, 1])

    return usable & jnp.any(jax.vmap(along, 1)(spans), axis=0)


class _Rows:
    """Those of all members, one after the other."""

    def __init__(self, data: Datasets):
        self.plan, self.sizes, self.bounds = data.plan, data.rows, data.bounds[0]
        self.starts, self.owners = (
            np.cumsum([0, *data.rows]),
            np.repeat(np.arange(len(data)), data.rows),
        )
        self.traced = data.traced or is_staging()

        def flat(x: Any, spare: Any) -> Any:
            """With a last row that counts for nothing, so that there is always one."""
            parts = [x.reshape(-1, *x.shape[2:])] if data.stacked else list(x)
            parts = [floating(part) for part in parts]
            return array_module(parts).concatenate([*parts, spare.astype(parts[0].dtype)])

        self.points = flat(data.points, np.full((1, data.dim), np.nan))
        self.factors = tuple(x if x is None else flat(x, np.ones(1)) for x in data.factors)
        self.origin = choose_origin(self.points, self.bounds, self.plan.layout, self.factors)

    def each(self, function: Callable[..., Any], origin: Any, *shared: Any) -> Any:
        """`function(samples, *shared)` for batches of members, with the results in their order."""
        lengths = np.array(
            [_SHORT if n <= _SHORT else padded_length(n) for n in self.sizes.tolist()]
        )
        plan, parts = self.plan, []
        for length in np.unique(lengths).tolist():
            members = np.flatnonzero(lengths == length)
            size = (
                len(members)
                if self.traced
                else min(most_at_once(length, plan.layout, CPU_CHUNK), 64)
            )
            for some in cut(members, size):
                full = np.pad(some, (0, size - len(some)), "edge")
                rows = np.minimum(self.starts[full, None] + np.arange(length), self.starts[-1])
                factors = tuple(x if x is None else x[rows] for x in self.factors)
                origins, bounds = np.broadcast_to(origin, (size, *origin.shape)), self.bounds
                samples = pack(
                    self.points[rows],
                    factors,
                    bounds,
                    plan.rounding,
                    plan.layout,
                    origins,
                    None,
                    length,
                )
                found = function(samples._replace(rows=self.sizes[full].astype(np.int32)), *shared)
                parts.append((some, take(fetched(found), slice(len(some)))))
        return reunited(parts)

    def by_row(self, values: Any, spare: Any) -> Any:
        return array_module(values).append(values[self.owners], spare)

    def stuck(self, extents: Extent) -> Any:
        """Which members have several rows, all at one value that no other member has."""
        xp, found = array_module(self.points, extents), np.False_
        for x, span in zip(shift(self.points, self.origin).T, extents.span.swapaxes(0, 1)):
            constant = (span[:, 0] == span[:, 1]) & (extents.repeats > 2)
            if is_traced(constant) or constant.any():
                ordered, value = xp.sort(x), span[:, 0]
                seen = xp.searchsorted(ordered, value, "right") - xp.searchsorted(ordered, value)
                own = xp.concatenate([np.zeros(1, int), xp.cumsum(x == self.by_row(value, 0))])
                found = found | constant & (seen == xp.diff(own[self.starts]))
        return found


def _survey(rows: _Rows, usable: Any, worth: Any) -> tuple[Joint, Layout, np.ndarray]:
    """Also the origin of its grid."""
    xp, plan, kept = array_module(rows.points, usable), rows.plan, rows.by_row(usable, False)
    points, (weights, repeats) = xp.where(kept[:, None], rows.points, np.nan)[:-1], rows.factors
    weights = None if weights is None else weights * rows.by_row(worth, 1)
    factors = tuple(x if x is None else xp.where(kept, x, 1)[:-1] for x in (weights, repeats))
    needed = max(UNTIED, int(least_survey(points, rows.bounds, factors, plan)))
    layout = pared_down(plan.layout, needed)
    if len(points) > MAX_ROWS and not rows.traced:
        joint = joint_of_blocks(reader(points, factors, rows.bounds, plan), len(points), layout)
        return joint, layout, to_host(joint.histogram.grid.origin)
    samples = pack(points, factors, rows.bounds, plan.rounding, layout, rows.origin, plan.atoms)
    return joint_of_samples(samples, layout), layout, rows.origin


def count_jointly(data: Datasets) -> tuple[Joint, Layout, np.ndarray, Tally, Any]:
    """Also the grid's origin, and which members stray. Like unusable ones, they have no part."""
    rows = _Rows(data)
    extents, worth = rows.each(_extents, rows.origin, data.plan.layout)
    stuck = rows.stuck(extents)
    straying = fetched(_straying(extents)) & ~stuck
    joint, layout, origin = _survey(rows, ~(extents.bad_weights | stuck | straying), worth)
    tallies = rows.each(tally_each, origin, joint.common, layout)
    tallies = tallies.unless(stuck, Status.CONSTANT).unless(straying, Status.OK)
    return joint, layout, origin, tallies, straying
