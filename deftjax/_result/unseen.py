"""Around the point masses of one axis: the width that `pdf` gives each, and the values not seen.

A new sample falls between two neighbouring ones, or past the last, with a chance of about 1/N.
That is so here too between the levels of a discrete column, and past the outermost outlier.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._columns import LEAST_SPIKE, Grid, PointMasses, Rounding, matches
from .._jax import Scalar, clip, ratio, select, steady_log
from .components import NOWHERE, cell_of, log_of
from .pareto import Pareto
from .tails import PAST_ZERO, SIDES, Ends, are_zero, from_both_ends, mean_excess

Slots = Float[Array, " slots"]

# The samples that an empty stretch is worth beside a level that was seen once. Past the largest of
# 300 Poisson counts, new ones have a chance of about 0.5/N.
_WORTH = 0.7
# Beside a level with so many samples it is worth half of that, since a full level before an empty
# one is an edge, as 0 is for counts.
_FULL = 8.0
# Levels lie on a lattice if each gap is this near to whole steps. The least gap may be up to four.
_ON_LATTICE, _DIVISORS = 0.02, np.arange(1, 5)
# The share of a step by which rounding may have moved a level.
_ROUNDING = 3e-5
# A cell is halved at most so often. A narrower spike would escape a sum over any usual mesh.
_HALVINGS = 4


def _log_unseen(mass: Array, size: Scalar) -> Array:
    """ln of the chance of an empty stretch, beside a level of this mass."""
    return jnp.log(_WORTH / (size + 1)) - jnp.log1p((mass * size / _FULL) ** 2)


def _step_of(gaps: Slots, used: Bool[Array, " slots"], otherwise: Scalar) -> tuple[Scalar, Array]:
    """That of the levels' lattice, or else their least gap; and whether there is a lattice."""
    least = jnp.where(jnp.any(used), jnp.min(jnp.where(used, gaps, jnp.inf)), otherwise)
    steps = lax.stop_gradient(gaps / least) * _DIVISORS[:, None].astype(gaps.dtype)
    whole = jnp.all(~used | (jnp.abs(steps - jnp.round(steps)) < _ON_LATTICE), axis=1)
    step, span = least / (1 + jnp.argmax(whole)), jnp.sum(gaps)
    # The whole span has less rounding error in it than one gap.
    count, lattice = jnp.round(lax.stop_gradient(span / step)), jnp.any(whole)
    return jnp.where(lattice & (count > 0), span / jnp.maximum(count, 1), step), lattice


class Levels:
    """The point masses of a 1D distribution. `inner` says which lie among the field's samples."""

    def __init__(self, atoms: PointMasses, ends: Ends, inner: Array, median: Scalar):
        self.ends, self.discrete, (self.shown,) = ends, atoms.rest == 0, atoms.grid.axes
        # A member of a pool may have no share of some.
        order = jnp.argsort(jnp.where(atoms.masses > 0, atoms.locations, jnp.inf))
        self.masses, self.used = atoms.masses[order], atoms.masses[order] > 0
        self.outermost = jnp.stack([0, jnp.maximum(jnp.sum(self.used) - 1, 0)])
        places = atoms.locations[order]
        self.places = jnp.where(self.used, places, places[self.outermost[1]])
        self.gaps = jnp.diff(self.places)
        box = self.shown.high - self.shown.low
        self.step, lattice = _step_of(self.gaps, self.used[1:], box / self.shown.size)
        self.snaps = lattice & self.discrete
        self.outlying = ~inner[order] & (self.masses * ends.size < LEAST_SPIKE)
        self.low, self.high = self._spreads(median)

    def _spreads(self, median: Scalar) -> tuple[Slots, Slots]:
        """Over the step between levels, or the usual gap between values, or else over the cell.

        An outlier says only that such values occur, and reaches halfway back to the median.
        """
        x, axis, ends = self.places, self.shown, self.ends
        cell = cell_of(axis, x)[0].astype(x.dtype)
        spread = axis.from_cells(jnp.stack([cell, cell + 1]))
        # Rounding must not leave a point mass outside its own cell.
        spread = jnp.stack([jnp.minimum(spread[0], x), jnp.maximum(spread[1], x)])
        halves = SIDES[:, None].astype(x.dtype) / 2
        recorded = Rounding(*ends.rounding[0])
        usual, lattice, anchor = recorded.gap, recorded.step, recorded.anchor
        # Off a lattice it is a cell halved some times, which no small change of a row moves.
        width = spread[1] - spread[0]
        halvings = jnp.ceil(jnp.log(lax.stop_gradient(usual / width)) / math.log(2))
        own = jnp.where(lattice > 0, usual, width * 2 ** jnp.clip(halvings, -_HALVINGS, 0))
        rounded, steps = x + halves * own, lax.stop_gradient((x - anchor) / usual)
        # One that lies between the points of a lattice was not rounded to it.
        known = (usual > 0) & ~((lattice > 0) & (jnp.abs(steps - jnp.round(steps)) > _ON_LATTICE))
        spread = jnp.where((rounded[0] < x) & (x < rounded[1]) & known, rounded, spread)
        halfway = (x + median) / 2
        inward = jnp.stack([jnp.minimum(x, halfway), jnp.maximum(x, halfway)])
        spread = clip(jnp.where(self.outlying, inward, spread), axis.low, axis.high)
        # A level on a stated bound keeps its width, so that its density is still its probability.
        low, high = jnp.where(ends.stated[0], jnp.stack([axis.low, axis.high]), SIDES * jnp.inf)
        step = jnp.maximum(self.step, 4 * jnp.finfo(x.dtype).eps * jnp.abs(x))
        level = clip(x, low + step / 2, high - step / 2) + halves * step
        low, high = jnp.where(self.discrete, level, spread)
        return low, high

    def log_density(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape slots"]:
        x, width = x[..., None], self.high - self.low
        # A value halfway between two levels goes to the upper one alone.
        shared = (x == self.high) & (x == jnp.roll(self.low, -1))
        inside = (x >= self.low) & (x <= self.high) & ~shared | (x == self.places)
        inside &= ~self.discrete | (jnp.abs(x - self.places) < (1 - _ROUNDING) * width)
        heights = log_of(self.masses) - steady_log(jnp.where(width > 0, width, 1))
        return jnp.where(inside, heights, NOWHERE)

    def holding(self, x: Float[Array, "*shape"]) -> tuple[Array, Array]:
        """The place and the width of the level that each is at, or zeros."""
        there = self.used & matches(x[..., None], self.places)
        own = jnp.sum(there[..., None] * jnp.stack([self.places, self.high - self.low], 1), axis=-2)
        place = jnp.where(self.snaps, self.snapped(x), own[..., 0])
        return lax.stop_gradient((place, jnp.where(self.snaps, self.step, own[..., 1])))

    def _between(self) -> Pareto:
        """Level, over what the spreads leave of each gap."""
        room = self.gaps - self.step
        empty = self.discrete & self.used[1:] & (room > _ON_LATTICE * self.step)
        scale, one = jnp.where(empty, room, self.step), jnp.ones_like(room)
        mass = jnp.minimum(self.masses[1:], self.masses[:-1])
        log_height = _log_unseen(mass, self.ends.size) - steady_log(scale)
        return Pareto(self.places[:-1] + self.step / 2, one, room * empty, log_height, scale, -one)

    def around(self, tails: Pareto, grid: Grid) -> Pareto:
        """All that lies between and beyond them, in order. The `tails` are those of the field."""
        ends, sides, last = self.ends, tails.side, self.places[self.outermost]
        past = jnp.any(self.used) * sides * (last - tails.start)
        # The field's tail runs on past a fill value, and up to an outlier or a bound.
        own = self.discrete | (past > 0) & (self.outlying[self.outermost] | ends.stated[0])
        bridges = tails._replace(reach=jnp.where(own, ~self.discrete * past, 0))

        outer = jnp.cumsum(from_both_ends(self.masses), axis=1)[:, :-1]
        excess = mean_excess(outer, from_both_ends(self.gaps), ends) + self.step / 2
        scale = jnp.where(self.discrete, excess, tails.scale + clip(past, 0))
        start = last + sides * self.discrete * self.step / 2
        # An end that is not stated has a limit only on a logarithmic axis, and that is zero.
        limit = jnp.where(ends.stated[0], jnp.stack([self.shown.low, self.shown.high]), 0)
        room = sides * (limit - start)
        steps = jnp.floor(lax.stop_gradient(ratio(room, self.step)) + 0.5 + _ON_LATTICE)
        steps -= ~ends.stated[0] | grid.axes[0].wraps & (sides > 0)
        room = clip(jnp.where(self.snaps, steps * self.step, room), 0)
        reach = jnp.where(jnp.isinf(tails.reach), jnp.inf, room)
        log_height = _log_unseen(self.masses[self.outermost], ends.size) - steady_log(scale)
        log_height += are_zero(last, grid, 0) * math.log(PAST_ZERO)
        shape = jnp.ones_like(scale) / ends.last
        beyond = select(own, Pareto(start, sides, reach, log_height, scale, shape), tails)

        def in_order(beyond: Array, bridges: Array, between: Array) -> Array:
            return jnp.concatenate([beyond[:1], bridges[:1], between, bridges[1:], beyond[1:]])

        return jax.tree.map(in_order, beyond, bridges, self._between())

    def snapped(self, x: Array, below: bool = False) -> Array:
        """On a lattice: its nearest point, or the upper end of the step of the last one `below`."""
        finite = jnp.isfinite(x)
        steps = lax.stop_gradient((jnp.where(finite, x, 0) - self.places[0]) / self.step)
        steps = jnp.floor(steps + _ROUNDING) + 0.5 if below else jnp.round(steps)
        return jnp.where(self.snaps & finite, self.places[0] + steps * self.step, x)
