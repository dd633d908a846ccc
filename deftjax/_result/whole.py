"""The density with its tails, new points from it, and how unusual a point is."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._columns import interpolate
from .._jax import clip
from .._runtime import compiled
from .components import NOWHERE
from .distribution import Distribution, batched
from .lines import Line
from .plane import Plane
from .rays import Points

Values = Float[Array, "*shape"]

# The quadrature of a tail reaches a survival of e to minus this, on so many nodes in 1D and beyond.
_DEPTH, _ALONG, _AROUND = 40.0, 80, 4096
# Log densities within this are equal, as those of two levels with the same count are.
_TIED = 1e-3


def _whole(d: Distribution) -> Line | Plane:
    return Line(d) if d.grid.ndim == 1 else Plane(d)


def _log_density(whole: Line | Plane, points: Points) -> Values:
    finite = jnp.all(jnp.isfinite(points), axis=-1)
    x = jnp.where(finite[..., None], points, 0)
    value = whole.log_density(x[..., 0] if isinstance(whole, Line) else x)
    outside = jnp.where(jnp.any(jnp.isnan(points), axis=-1), jnp.nan, -jnp.inf)
    return jnp.where(finite & ~(value < NOWHERE / 2), value, outside)


@batched
def logpdf(d: Distribution, points: Points) -> Values:
    """Continued past an outline, which `beyond_outline` then tells."""
    return _log_density(_whole(d), points)


@compiled("n")
def sample(
    d: Distribution, code: Int[Array, "*batch"], keys: PRNGKeyArray, n: int
) -> Float[Array, "*batch_n_dim"]:
    def one(d: Distribution, key: PRNGKeyArray) -> Array:
        if d.grid.ndim > 1:
            return Plane(d).draw(key, n)
        # By the quantiles, which move smoothly with the fit.
        pick, _ = jax.random.split(key)
        return Line(d).quantiles(jax.random.uniform(pick, (n,), d.log_mass.dtype, minval=1e-9))

    return batched(one)(d, code, keys)


def _survivals(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes between 0 and 1 that reach far towards 0, and their weights."""
    edges = np.exp(-_DEPTH * np.linspace(0, 1, count + 1) ** 2)
    return np.sqrt(edges[1:] * edges[:-1]).astype(dtype), -np.diff(edges).astype(dtype)


def _line_nodes(line: Line) -> tuple[Points, Array, tuple[Points, Array] | None]:
    """Places and masses for all that has a density, and then for the point masses and gaps."""
    pieces, levels = line.pieces, line.levels
    shares, weights = _survivals(_ALONG, line.rest.dtype)
    least = pieces.survival(pieces.reach)
    far = pieces.start + pieces.side * pieces.distance_at(least + (1 - least) * shares[:, None])
    level = pieces.shape == -1
    places = jnp.append(line.axis.from_cells(line.curve.positions(0)), far)[:, None]
    masses = jnp.append(line.rest * line.curve.masses, weights[:, None] * pieces.mass * ~level)
    if levels is None:
        return places, masses, None
    flat = jnp.append(levels.places, pieces.start + pieces.reach.clip(max=pieces.scale) / 2)
    return places, masses, (flat[:, None], jnp.append(levels.masses, pieces.mass * level))


def _plane_nodes(plane: Plane) -> tuple[Points, Array, tuple[Points, Array] | None]:
    d, dim, smooth, pointed = plane.d, plane.d.grid.ndim, [], None
    for x, mass, _, along in d.blend.nodes(fine=True):
        table = jnp.stack(jnp.broadcast_arrays(*x, mass), axis=-1).reshape(-1, dim + 1)
        if len(along) == dim:
            pointed = table[:, :-1], table[:, -1]
        else:
            smooth.append(table)
    # The multiples of these roots fill a cube evenly.
    even = (np.arange(0.5, _AROUND)[:, None] * np.sqrt([2, 3, 5, 7]) % 1).astype(plane.rest.dtype)
    shares, weights = _survivals(_AROUND, even.dtype)
    far = plane.rays.place(jnp.asarray(even[:, 3]), jnp.asarray(even[:, :dim]), jnp.asarray(shares))
    smooth.append(jnp.column_stack([far, plane.in_tails * weights]))
    if d.atoms is not None:
        unseen = plane.place_unseen(jnp.asarray(even[:, :2]))
        smooth.append(jnp.column_stack([unseen, jnp.full(_AROUND, plane.unseen / _AROUND)]))
    table = jnp.concatenate(smooth)
    return table[:, :-1], table[:, -1], pointed


@batched
def p_value(d: Distribution, points: Points) -> Values:
    """The mass of all places whose density is no higher."""
    whole = _whole(d)
    places, masses, flat = _line_nodes(whole) if isinstance(whole, Line) else _plane_nodes(whole)
    heights, own = _log_density(whole, places), _log_density(whole, points)
    used = (masses > 0) & (heights > -jnp.inf)
    lowest = jnp.min(jnp.where(used, heights, -NOWHERE))
    heights = jnp.where(used, heights, lowest)
    order = jnp.argsort(heights)
    heights, masses = heights[order], jnp.where(used, masses, 0)[order]
    log_below = jnp.log(jnp.cumsum(masses) - masses / 2 + 1e-37)
    possible = own > -jnp.inf
    own = jnp.where(possible, own, 0)
    # Below the lowest node, the mass falls as the density does.
    mass = jnp.exp(interpolate(own, heights, log_below) + clip(own - lowest, None, 0))
    mass = jnp.where(own > heights[-1], jnp.sum(masses), mass)
    if flat is not None:
        mass += jnp.sum(flat[1] * (_log_density(whole, flat[0]) <= own[..., None] + _TIED), -1)
    none = jnp.where(jnp.any(jnp.isnan(points), axis=-1), jnp.nan, 0)
    return jnp.where(possible, clip(mass / whole.total, None, 1), none)
