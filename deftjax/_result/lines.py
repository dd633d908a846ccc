"""A whole 1D distribution: the field, its tails, any point masses, and the values between those."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import clip, log_sum, take
from .components import NOWHERE, Cumulative, Curve, held, is_in, log_of, within
from .distribution import Distribution, batched
from .tails import are_zero, tails_of
from .unseen import Levels

Values = Float[Array, "*shape"]


class Line:
    """The field and the point masses have a mass of 1 together, and the `pieces` add to that."""

    def __init__(self, d: Distribution, curve: Curve | None = None):
        assert d.ends is not None
        (self.axis,), self.curve, atoms = d.grid.axes, curve or d.curve, d.atoms
        self.cumulative, masses = Cumulative(self.curve), jnp.exp(d.log_mass)
        self.rest = jnp.ones_like(masses[0]) if atoms is None else atoms.rest
        edges = self.curve.log_density([jnp.asarray(np.array([0, self.axis.size], masses.dtype))])
        edges += jnp.log(jnp.where(self.rest > 0, self.rest, 1))
        at_zero = are_zero(jnp.stack([self.axis.low, self.axis.high]), d.grid, 0)
        self.pieces, self.levels = tails_of(self.axis, masses, edges, d.ends, at_zero), None
        if atoms is not None:
            below = jnp.cumsum(masses)
            level = self._of_field(-1, atoms.locations)
            inner = jnp.minimum(level, 1 - level) * d.ends.size > 1
            median = self.axis.from_cells(jnp.sum(below < 0.5).astype(below.dtype) + 0.5)
            self.levels = Levels(atoms, d.ends, inner, median)
            self.pieces = self.levels.around(self.pieces, d.grid)
        self.total = 1 + jnp.sum(self.pieces.mass)

    def _wrapped(self, x: Values) -> Values:
        finite = jnp.isfinite(x) & (x != self.axis.high)
        return jnp.where(finite, self.axis.wrap(jnp.where(finite, x, 0)), x)

    def log_density(self, x: Values) -> Values:
        """For finite x."""
        x = self.axis.wrap(x)
        u = within(self.axis, x)
        field = self.curve.log_density([u]) - self.axis.log_width(u) + log_of(self.rest)
        terms = [jnp.where(is_in(self.axis, x), field, NOWHERE)[..., None]]
        terms.append(self.pieces.log_density(x))
        if (levels := self.levels) is None:
            return log_sum(jnp.concatenate(terms, axis=-1), (x.ndim,)) - jnp.log(self.total)
        # The step of an unseen level may overhang a bound, and is folded back there.
        outer, bounds = (
            take(self.pieces, np.array([0, -1])),
            jnp.stack([levels.shown.low, levels.shown.high]),
        )
        past = jnp.where(levels.ends.stated[0], outer.side * (x[..., None] - bounds), -jnp.inf)
        mirrored = outer.side * (bounds - outer.start) - past
        folded = (past < 0) & (mirrored <= outer.reach) & (outer.reach > 0) & levels.snaps
        heights = outer.log_height + outer.log_fall(jnp.where(folded, mirrored, 0))
        terms += [levels.log_density(x), jnp.where(folded, heights, NOWHERE)]
        value = log_sum(jnp.concatenate(terms, axis=-1), (x.ndim,)) - jnp.log(self.total)
        return jnp.where(jnp.any(past > 0, axis=-1), NOWHERE, value)

    def _of_field(self, side: int, x: Values) -> Values:
        place, inside = held(self.axis, x)
        share = self.cumulative.cdf if side < 0 else self.cumulative.sf
        outside = (x > self.axis.low) == (side < 0)
        return jnp.where(inside & (x != self.axis.high), share(within(self.axis, place)), outside)

    def _continuous(self, side: int, x: Values) -> Values:
        """The mass on one side of x, but for the point masses'."""
        return self.rest * self._of_field(side, x) + self.pieces.towards(side, x)

    def towards(self, side: int, x: Values) -> Values:
        """The cdf for a side of −1, and the survival function for 1."""
        x, levels = self._wrapped(x), self.levels
        if levels is None:
            mass, passed = self._continuous(side, x), x >= self.axis.high
        else:
            mass = self._continuous(side, levels.snapped(x, below=True))
            mass += jnp.sum(levels.masses * ((x[..., None] >= levels.places) == (side < 0)), -1)
            passed = x >= levels.shown.high
        # Rounding must leave nothing past a bound.
        passed &= (self.pieces.reach[-1] < jnp.inf) | (x == jnp.inf)
        share = jnp.where(passed, side < 0, clip(mass / self.total, None, 1))
        return jnp.where(jnp.isnan(x), jnp.nan, share)

    def _place(self, below: Values, above: Values) -> tuple[Values, Bool[Array, "*shape"]]:
        """Where so much of the continuous mass lies on each side, and whether that is in a piece.

        Each piece is measured from its own side, which keeps the precision of both tails.
        """
        pieces, masses, lower = self.pieces, self.pieces.mass, self.pieces.side < 0
        further = jnp.where(lower, jnp.cumsum(masses), jnp.cumsum(masses[::-1])[::-1]) - masses
        own = jnp.where(lower, below[..., None], above[..., None]) - further
        miss = jnp.where(masses > 0, jnp.maximum(-own, own - masses), jnp.inf)
        nearest, found = jnp.argmin(miss, axis=-1), jnp.min(miss, axis=-1) <= 0
        piece = take(pieces, nearest)
        own = jnp.take_along_axis(own, nearest[..., None], axis=-1)[..., 0]
        survival = own / jnp.where(found, piece.whole, 1) + piece.survival(piece.reach)
        outside = piece.start + piece.side * piece.distance_at(jnp.where(found, survival, 1))
        level = (below - jnp.sum(masses * lower)) / jnp.where(self.rest > 0, self.rest, 1)
        inside = self.axis.from_cells(self.cumulative.ppf(clip(level, 1e-30, 1)))
        return jnp.where(found, outside, jnp.clip(inside, self.axis.low, self.axis.high)), found

    def quantiles(self, q: Values) -> Values:
        """For levels strictly between 0 and 1."""
        below, above, levels = q * self.total, (1 - q) * self.total, self.levels
        if levels is None:
            return self._place(below, above)[0]
        masses = levels.masses
        after = self._continuous(-1, levels.places) + jnp.cumsum(masses)
        reached = levels.used & (below[..., None] > after - masses)
        passed = reached & (below[..., None] > after)
        below, above = below - jnp.sum(masses * passed, -1), above - jnp.sum(masses * ~passed, -1)
        x, in_piece = self._place(below, above)
        on_atom = jnp.any(reached & ~passed, axis=-1) | levels.discrete & ~in_piece
        last = jnp.maximum(jnp.sum(reached, axis=-1) - 1, 0)
        return jnp.where(on_atom, levels.places[last], levels.snapped(x))

    def support(self) -> Float[Array, "2"]:
        """The least and the greatest value that it allows."""
        outer = take(self.pieces, np.array([0, -1]))
        ends = outer.start + outer.side * outer.reach
        if (levels := self.levels) is None:
            return ends
        return levels.snapped(ends - levels.discrete * outer.side * levels.step / 2)


@batched
def cdf(d: Distribution, points: Float[Array, "*shape 1"]) -> Values:
    return Line(d).towards(-1, points[..., 0])


@batched
def sf(d: Distribution, points: Float[Array, "*shape 1"]) -> Values:
    return Line(d).towards(1, points[..., 0])


@batched
def ppf(d: Distribution, q: Values) -> Values:
    line, inside = Line(d), (q > 0) & (q < 1)
    low, high = line.support()
    ends = jnp.where(q == 0, low, jnp.where(q == 1, high, jnp.nan))
    return jnp.where(inside, line.quantiles(jnp.where(inside, q, 0.5)), ends)


def _holding(d: Distribution, points: Float[Array, "*shape 1"]) -> tuple[Values, Values]:
    levels = Line(d).levels
    assert levels is not None
    return levels.holding(points[..., 0])


@batched
def level_places(d: Distribution, points: Float[Array, "*shape 1"]) -> Values:
    return _holding(d, points)[0]


@batched
def level_widths(d: Distribution, points: Float[Array, "*shape 1"]) -> Values:
    return _holding(d, points)[1]
