"""A whole distribution in 2D or 3D: what lies in the box, its tails, and values between lines."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Axis, Grid, PointMasses
from .._jax import each_of, if_needed
from .atoms import as_log_mass, swapped_atoms
from .components import NOWHERE, Blend, held, log_of, summed
from .distribution import Distribution, discrete_parts, strokes_of
from .lines import Line
from .rays import Points, Rays
from .tails import UNSEEN, Ends


class _View(NamedTuple):
    """A plane with point masses, with one of its axes first."""

    atoms: PointMasses
    axes: tuple[Axis, ...]  # the field's
    smooth: Float[Array, " cells"]  # the masses of the field and the clusters along that axis
    ends: Ends

    def marginal(self) -> Line:
        atoms, axis, origin = self.atoms, self.axes[0], self.atoms.grid.origin[:, :1]
        lines = strokes_of(atoms, self.axes, 1)
        along = jnp.sum(lines.table.reshape(len(lines.table), axis.size, -1), axis=(0, 2))
        log_mass = as_log_mass(atoms.rest * self.smooth + lines.share * along)
        own = PointMasses(*atoms.along(0), Grid(atoms.grid.axes[:1], origin))
        return Line(Distribution(Grid((axis,), origin), log_mass, own, ends=self.ends))

    def log_densities(self, x: Array, inside: Sequence[Array]) -> tuple[Array, Array]:
        """Of the lines at the axis's point masses, `inside` the box, and of its marginal at x."""
        lines = Blend(discrete_parts(self.atoms, self.axes)[0])
        return lines.log_density(inside), self.marginal().log_density(x)


class Plane:
    """What lies in the box has a mass of 1, and the tails add to that.

    So does, beside point masses, a product of the two marginals. It gives some chance to the levels
    and the pairs of levels that were not seen, and to the lines past the box.
    """

    def __init__(self, d: Distribution):
        assert d.ends is not None
        self.d, self.smooth = d, d._replace(atoms=None)
        self.rays, one = Rays(self.smooth), jnp.ones_like(d.ends.size)
        self.rest = one if d.atoms is None else d.atoms.rest
        self.in_tails = self.rest * jnp.sum(self.rays.tails.mass)
        self.unseen = 0 * one
        if d.atoms is not None:
            self.unseen = jnp.any(d.atoms.masses > 0) * UNSEEN / (d.ends.size + 1)
        self.total = 1 + self.in_tails + self.unseen

    def _views(self) -> list[_View]:
        d, cells = self.d, self.rays.cells
        assert d.ends is not None and d.atoms is not None
        swapped = swapped_atoms(d.atoms, d.grid.origin[:, ::-1])
        return [
            _View(d.atoms, d.grid.axes, summed(cells, [0]), d.ends.along(0)),
            _View(swapped, d.grid.axes[::-1], summed(cells, [1]), d.ends.along(1)),
        ]

    def log_density(self, points: Points) -> Float[Array, "*shape"]:
        """For finite points, and continued past any outline."""
        d = self.d
        assert d.ends is not None
        x = [axis.wrap(points[..., a]) for a, axis in enumerate(d.grid.axes)]
        foot, fall = self.rays.feet(x)
        value = self.smooth.blend.log_density(foot) + fall
        for axis, one, (low, high) in zip(d.grid.axes, x, d.ends.stated):
            past = low & (one < axis.low) | high & (one > axis.high)
            value = jnp.where(
                past & ~axis.wraps | (axis.warp == "log") & (one <= 0), NOWHERE, value
            )
        if (atoms := d.atoms) is not None:
            field = value + log_of(self.rest)

            def with_lines() -> Array:
                places, inside = zip(*map(held, d.shown.axes, x))
                each = zip(self._views(), x, (places, places[::-1]))
                (first, one), (second, other) = each_of(_View.log_densities, list(each))
                crossings = Blend(discrete_parts(atoms, d.grid.axes)[-1]).log_density(places)
                lines = functools.reduce(jnp.logaddexp, (first, second, crossings))
                lines = jnp.where(functools.reduce(jnp.logical_and, inside), lines, NOWHERE)
                return jnp.logaddexp(jnp.logaddexp(field, lines), one + other + log_of(self.unseen))

            value = if_needed(self.unseen > 0, with_lines, lambda: field)
        return value - jnp.log(self.total)

    def place_unseen(self, levels: Float[Array, "n 2"]) -> Points:
        each = list(zip(self._views(), levels.T))
        return jnp.stack(each_of(lambda view, q: view.marginal().quantiles(q), each), axis=1)

    def draw(self, key: PRNGKeyArray, n: int) -> Points:
        d, dim = self.d, self.d.grid.ndim
        low, high = (jnp.stack(ends) for ends in zip(*((a.low, a.high) for a in d.shown.axes)))
        points = jnp.clip(d.blend.draw(key, n), low, high)
        u = jax.random.uniform(jax.random.fold_in(key, 1), (n, dim + 3), low.dtype, minval=1e-9)
        level = u[:, :1] * self.total
        far = self.rays.place(u[:, 1], u[:, 3:], u[:, 2])
        allowed = jnp.asarray(d.allows(list(far.T), edges=False))[..., None]
        points = jnp.where((level < self.in_tails) & allowed, far, points)
        if d.atoms is None:
            return points
        return jnp.where(level > self.total - self.unseen, self.place_unseen(u[:, 3:]), points)
