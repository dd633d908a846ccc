"""What a cut through a plane meets of its lines. It crosses some, and may run along one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._columns import Discrete, PointMasses, line_axis
from .._jax import Scalar, take
from .components import NOWHERE, Aligned, log_of, within
from .distribution import Distribution, strokes_of

# A value within this many cells of a point mass is on its line.
_ON_LINE = 1e-3
# The least mass of a line that is crossed, so that every posterior draw has the same point masses.
_LEAST = 1e-30


class Crossed(NamedTuple):
    """Masses are per unit of the given axis, unless the cut is `on_line`."""

    on_line: Bool[Array, ""]
    line: Aligned  # the nearest
    log_share: Scalar  # of that line
    locations: Float[Array, " slots"]
    log_masses: Float[Array, " slots"]

    def log_density(self, x: Array, beside: Array) -> Array:
        """Of the continuous part, from that `beside` the lines."""
        return jnp.where(self.on_line, self.log_share + self.line.log_density([x]), beside)

    def discrete(self, log_rest: Scalar) -> tuple[Discrete, Bool[Array, ""]]:
        """From the mass of the continuous part. Also whether there is any mass at all."""
        logs = jnp.append(self.log_masses, log_rest)
        some = logs > NOWHERE / 2
        shares = jnp.where(some, jax.nn.softmax(jnp.where(some, logs, -1e4)) + _LEAST, 0)
        locations, masses = take((self.locations, shares[:-1]), jnp.argsort(~some[:-1]))
        return Discrete(locations, masses, jnp.where(jnp.any(some), shares[-1], 1)), jnp.any(some)


def crossed(d: Distribution, a: int, value: Scalar) -> Crossed:
    atoms = d.atoms
    assert atoms is not None
    along, across = (strokes_of(atoms, d.grid.axes, b) for b in (a, 1 - a))
    table, axis = atoms.table.T if a else atoms.table, d.shown.axes[a]
    apart = jnp.abs(within(axis, along.locations) - within(axis, value))
    apart = jnp.where(atoms.along(a).masses > 0, apart, jnp.inf)
    k = jnp.argmin(apart)
    on_line = apart[k] < _ON_LINE
    heights = jax.vmap(lambda curve: across.line(curve).log_density([value]))(across.curves)
    log_masses = jnp.where(on_line, log_of(table[k, :-1]), log_of(table[-1, :-1]) + heights)
    line = along.line(along.curves[k])
    return Crossed(on_line, line, log_of(table[k, -1]), across.locations, log_masses)


def rows_near(d: Distribution, size: Scalar, a: int, value: Scalar, on_line: Array) -> Scalar:
    """The samples that tell about a cut: those on its line, or under Silverman's kernel."""
    atoms: PointMasses | None = d.atoms
    assert atoms is not None and atoms.counts is not None
    axis, counts = line_axis(d.grid.axes[a]), jnp.sum(atoms.counts[1 - a], axis=0) + 1e-9
    total, u = jnp.sum(counts), axis.middles - within(axis, value)
    variance = jnp.sum(counts * (u - jnp.sum(counts * u) / total) ** 2) / total
    near = 2**0.5 * jnp.sum(counts * jnp.exp(-(u**2) / (2 * 1.06**2 * variance * total**-0.4)))
    locations, masses, _ = atoms.along(a)
    own = masses[jnp.argmin(jnp.where(masses > 0, jnp.abs(locations - value), jnp.inf))]
    return jnp.where(on_line, size * own, jnp.minimum(near, total))
