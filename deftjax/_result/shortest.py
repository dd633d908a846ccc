"""The shortest set that holds a given mass: point masses first, then the densest places."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax import Scalar, map_batch
from .._runtime import compiled
from .._status import is_usable
from .components import Cumulative
from .distribution import Distribution

# Between this many places in a cell, ln Q is taken to be straight.
_PLACES = 8
_HALVINGS = 60
# ln Q is tilted by this much across the box, so that a flat density has one answer too.
_TILT = 1e-3


def _densest(d: Distribution, share: Scalar) -> Float[Array, "slots 2"]:
    """Of the field alone. Unused slots are infinite."""
    (axis,), curve = d.grid.axes, d.curve
    u = jnp.arange(_PLACES * axis.size + 1, dtype=d.log_mass.dtype) / _PLACES
    log_density = curve.log_density([u]) - axis.log_width(u) - _TILT * jnp.abs(u / axis.size - 0.5)
    log_density -= lax.stop_gradient(jnp.max(log_density))
    masses, before, after = jnp.diff(Cumulative(curve).cdf(u)), log_density[:-1], log_density[1:]

    def inside(level: Scalar) -> Array:
        """The share of each step that lies above the level."""
        higher, rise = jnp.maximum(before, after), jnp.abs(after - before) + 1e-9
        return jnp.clip((higher - level) / rise, 0, 1)

    def excess(level: Scalar) -> Scalar:
        return jnp.sum(masses * inside(level)) - share

    def halve(_: int, ends: Array) -> Array:
        middle = jnp.mean(ends)
        return jnp.where(
            lax.stop_gradient(excess(middle)) > 0, ends.at[0].set(middle), ends.at[1].set(middle)
        )

    level = lax.fori_loop(0, _HALVINGS, halve, jnp.array([-80, 0], u.dtype))[0]
    # A step of Newton's method that has no length, but the derivative of the root.
    left, slope = jax.jvp(excess, (level,), (jnp.ones_like(level),))
    level -= (left - lax.stop_gradient(left)) / jnp.minimum(lax.stop_gradient(slope), -1e-9)

    above, part = jnp.pad(log_density >= level, 1), jnp.pad(inside(level), 1) / _PLACES
    starts, ends = above[1:-1] & ~above[:-2], above[1:-1] & ~above[2:]

    def listed(chosen: Array, places: Array) -> Array:
        x = jnp.clip(axis.from_cells(places), axis.low, axis.high)
        x = jnp.where(places <= 0, axis.low, jnp.where(places >= axis.size, axis.high, x))
        return jnp.sort(jnp.where(chosen & (share > 0), x, jnp.inf))[: axis.size // 2]

    return jnp.stack([listed(starts, u - part[:-1]), listed(ends, u + part[1:])], axis=1)


def _one(d: Distribution, code: Int[Array, ""], share: Scalar) -> Float[Array, "slots 2"]:
    if d.atoms is None:
        rows = _densest(d, share)
    else:
        locations, masses, rest, *_ = d.atoms
        order = jnp.argsort(-masses)
        locations, masses = locations[order], masses[order]
        rows = _densest(d, (share - jnp.sum(masses)) / jnp.where(rest > 0, rest, 1))
        covered = (locations[:, None] >= rows[:, 0]) & (locations[:, None] <= rows[:, 1])
        needed = (masses > 0) & (jnp.cumsum(masses) - masses < share) & ~jnp.any(covered, axis=1)
        rows = jnp.concatenate([rows, jnp.tile(jnp.where(needed, locations, jnp.inf)[:, None], 2)])
        rows = rows[jnp.argsort(rows[:, 0])]
    return jnp.where(jnp.isfinite(rows) & is_usable(code), rows, jnp.nan)


@compiled()
def shortest_sets(d: Distribution, code: Int[Array, "*batch"], share: Scalar) -> Array:
    return map_batch(lambda d, code: _one(d, code, share), code.ndim)(d, code)
