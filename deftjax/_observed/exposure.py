"""Add a selection or a support to a histogram, and drop the data that they rule out."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._columns import (
    TOO_FEW,
    Chart,
    Frame,
    Grid,
    Groups,
    Histogram,
    Levels,
    aligned,
    along,
    from_origin,
)
from .._intake import fetched
from .._jax import select, steady_log
from .._runtime import compiled
from .._status import Status, first_of
from .kernel import matrix_of, separable_of
from .outline import PARTS, Vertices, collected, filled, is_simple, packed

Values = Float[Array, "*grid"]

# By dimension: the points to a cell, along each axis, at which a selection is averaged.
_SELECTION_PARTS = {1: 16, 2: 4, 3: 2}
# A cell where the selection is zero is seen this share as well as the worst that holds data.
_UNSEEN = 1e-7
# A datum is ruled out if it has less than this share of its chance where anything can be seen.
_RULED_OUT = 1e-7


@compiled("pixels")
def fine_points(grid: Grid, frame: Frame | None, pixels: bool) -> Float[Array, "*parts dim"]:
    """Where a selection or a base is evaluated, in the cells of any frame; or a support."""
    parts = (PARTS if pixels else _SELECTION_PARTS)[grid.ndim]
    u = [
        along((jnp.arange(size * parts, dtype=grid.origin.dtype) + 0.5) / parts, a, grid.ndim)
        for a, size in enumerate(grid.shape)
    ]
    return jnp.stack(jnp.broadcast_arrays(*Chart(frame or aligned(grid.axes)).at_cells(u).x), -1)


def places_of(grid: Grid, frame: Frame | None, pixels: bool) -> Any:
    """The `fine_points` as the user's function takes them."""
    points = from_origin(grid, fine_points(grid, frame, pixels))
    return fetched(points)


def _possible(histogram: Histogram, visible: Bool[Array, "*grid"]) -> Array:
    """Which data could have come from the cells that are `visible`."""
    blur, grid = lax.stop_gradient((histogram.observed.blur, histogram.grid))
    assert blur is not None
    if isinstance(blur, Levels):
        reach = separable_of(grid, blur).forward
        return reach(visible.astype(float)) > _RULED_OUT * reach(jnp.ones(grid.shape))
    origins, _ = matrix_of(grid.axes[0], blur, "nearest").trace(jnp.zeros(grid.shape))
    return origins.mean(visible.astype(float)) > _RULED_OUT


def _confined(
    histogram: Histogram, visible: Bool[Array, "*grid"], binned: bool, failure: Status
) -> Histogram:
    """Rows that were seen directly have been dropped already, unless they came `binned`."""
    blur, counts = histogram.observed.blur, histogram.counts
    before = left = jnp.sum(counts)
    if blur is None and binned:
        counts = counts * visible
        left = jnp.sum(counts)
    elif blur is not None:
        kept = blur._replace(counts=blur.counts * _possible(histogram, visible))
        left = before - jnp.sum(blur.counts - kept.counts)
        if isinstance(kept, Groups):
            left -= jnp.sum(kept.exact * ~visible)
            kept = kept._replace(exact=kept.exact * visible)
        failed = left < TOO_FEW
        blur = select(failed, blur, kept)
        counts = counts * (left / before)
    failed = ~jnp.any(visible) | (left < TOO_FEW)
    code: Int[Array, ""] = first_of(
        (histogram.code != Status.OK, histogram.code), (failed, failure)
    )
    dropped = jnp.where(code == Status.OK, jnp.ceil(before - left - 0.1), 0).astype(jnp.int32)
    return histogram._replace(
        counts=jnp.where(failed, histogram.counts, counts),
        code=code,
        num_dropped=histogram.num_dropped + dropped,
        observed=histogram.observed._replace(blur=blur),
    )


def log_chance(chance: Values, counts: Values) -> Values:
    """Relative to where the data typically are, and finite."""
    visible = chance > 1e-30 * jnp.max(chance)
    log = steady_log(jnp.where(visible, chance, 1))
    shares = counts * visible / (jnp.sum(counts * visible) + 1e-12)
    log -= jnp.sum(shares * log)
    worst = jnp.min(jnp.where(visible & (counts > 0.01), log, 0))
    floor = worst + jnp.log(_UNSEEN)
    return jnp.where(visible, jnp.maximum(log, floor), floor)


@compiled("binning", "binned")
def with_selection(
    histogram: Histogram, chances: Array, framed: Array | None, binning: str, binned: bool
) -> Histogram:
    """From its values at `fine_points`: of the grid, and of the frame if there is one."""
    axes, usable = histogram.grid.axes, histogram.code == Status.OK
    chance = collected(chances, axes, binning)
    histogram = _confined(histogram, (chance > 0) | ~usable, binned, Status.BAD_SELECTION)
    usable = histogram.code == Status.OK
    log_selection = log_chance(jnp.where(usable, chance, 1), histogram.counts)
    if framed is not None:
        assert histogram.framed is not None
        framed = log_chance(
            jnp.where(usable, collected(framed, axes, binning), 1), histogram.framed
        )
    observed = histogram.observed._replace(log_selection=log_selection, framed_selection=framed)
    return histogram._replace(observed=observed)


@compiled("binning", "binned")
def with_outline(
    histogram: Histogram,
    inside: Array | None,
    vertices: Vertices | None,
    binning: str,
    binned: bool,
) -> Histogram:
    """From its values at `fine_points`, or from a polygon."""
    axes, usable = lax.stop_gradient(histogram.grid.axes), histogram.code == Status.OK
    if vertices is not None:
        if binned:
            usable &= is_simple(vertices)
            code = first_of(
                (histogram.code != Status.OK, histogram.code), (~usable, Status.BAD_SUPPORT)
            )
            histogram = histogram._replace(code=code)
        vertices = lax.stop_gradient(jnp.where(usable, vertices, 0))
        inside = filled(vertices, axes)
    assert inside is not None
    visible = collected(inside.astype(float), axes, binning) > 0
    histogram = _confined(histogram, visible | ~usable, binned, Status.BAD_SUPPORT)
    outline = packed(inside | (histogram.code != Status.OK), vertices)
    return histogram._replace(observed=histogram.observed._replace(outline=outline))
