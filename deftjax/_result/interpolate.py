"""The density between the cells' centres, and its integral. Positions are in cells."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._counting import along

LogMass = Float[Array, "*grid"]

# Second differences of ln Q between which a cubic gives way to a blend. Beyond them a cubic would
# overshoot, and would not keep the mass of a spike.
_SMOOTH, _ROUGH = 3.0, 6.0
# By dimension: the pieces that each cell is cut into, and the Gauss points in each piece.
_QUADRATURE = {1: (2, 4), 2: (2, 2), 3: (1, 2)}


def _smoothstep(x: Array) -> Array:
    x = jnp.clip(x, 0, 1)
    return x * x * (3 - 2 * x)


def _roughness(bend: Array) -> Array:
    return _smoothstep((bend - _SMOOTH) / (_ROUGH - _SMOOTH))


def _between(a: Array, b: Array, c: Array, d: Array, f: Array) -> Array:
    """ln Q a fraction f of the way from b to c: a Catmull-Rom cubic, exact for a Gaussian."""
    left, right = a - 2 * b + c, b - 2 * c + d
    cubic = b + f * (c - b) - f * (1 - f) * ((1 - f) * left + f * right) / 2
    share = jnp.where(b > c, _smoothstep(f), _smoothstep(1 - f))
    blend = jnp.maximum(b, c) + jnp.log(1 - share + share * jnp.exp(-jnp.abs(b - c)) + 1e-30)
    return cubic + _roughness(jnp.maximum(jnp.abs(left), jnp.abs(right))) * (blend - cubic)


def _extend(log_mass: LogMass, periodic: tuple[bool, ...]) -> Array:
    """Add two cells beyond each end: wrapped, or continuing the last parabola if it is smooth."""

    def beyond(a: Array, b: Array, c: Array) -> list[Array]:
        bend = a - 2 * b + c
        trust = 1 - _roughness(jnp.abs(bend))
        return [a + trust * (a - b + bend), a + trust * (2 * (a - b) + 3 * bend)]

    x = log_mass
    for wraps in periodic:
        before = [x[-1], x[-2]] if wraps else beyond(x[0], x[1], x[2])
        after = [x[0], x[1]] if wraps else beyond(x[-1], x[-2], x[-3])
        x = jnp.moveaxis(jnp.concatenate([jnp.stack(before[::-1]), x, jnp.stack(after)]), 0, -1)
    return x


def _stencil(u: Array) -> tuple[Array, Array]:
    """The first of the four extended cells around u, and how far u is between the middle two."""
    first = jnp.floor(u + 0.5)
    return first.astype(jnp.int32), u + 0.5 - first


def _evaluate(extended: Array, u: list[Array]) -> Array:
    """Unnormalised ln Q at scattered positions, given as one array per axis."""
    stencils = [_stencil(one) for one in u]
    strides = [math.prod(extended.shape[a + 1 :]) for a in range(len(u))]
    first, flat = sum(i * stride for (i, _), stride in zip(stencils, strides)), extended.ravel()
    values = [
        flat.at[first + int(np.dot(offset[::-1], strides))].get(mode="clip")
        for offset in itertools.product(range(4), repeat=len(u))
    ]
    for _, f in stencils:
        values = [_between(*values[i : i + 4], f) for i in range(0, len(values), 4)]  # pyright: ignore
    return values[0]


def _gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def _masses(extended: Array) -> Array:
    """The unnormalised mass at each quadrature point, on a grid finer than the cells."""
    dim, x, weights = extended.ndim, extended, jnp.ones((), extended.dtype)
    pieces, points = _QUADRATURE[dim]
    nodes, weight = _gauss(points)
    for axis in range(dim):
        count = (x.shape[0] - 4) * pieces
        i, f = _stencil(((jnp.arange(count)[:, None] + nodes) / pieces).ravel())
        x = jnp.moveaxis(_between(x[i], x[i + 1], x[i + 2], x[i + 3], along(f, 0, dim)), 0, -1)
        weights = weights * along(jnp.tile(weight / pieces, count), axis, dim)
    return jnp.exp(x) * weights


def log_density(log_mass: LogMass, periodic: tuple[bool, ...], u: list[Array]) -> Array:
    """ln of the probability per cell at positions inside the box."""
    extended = _extend(log_mass, periodic)
    return _evaluate(extended, u) - jnp.log(jnp.sum(_masses(extended)))


class Cumulative:
    """The integral of a 1D density, from a table at every half cell."""

    def __init__(self, log_mass: Float[Array, " cells"], periodic: bool):
        self.extended = _extend(log_mass, (periodic,))
        self.pieces, self.points = _QUADRATURE[1]
        self.masses = jnp.sum(_masses(self.extended).reshape(-1, self.points), axis=1)
        self.table = jnp.concatenate([jnp.zeros(1, log_mass.dtype), jnp.cumsum(self.masses)])

    def _density(self, u: Array) -> Array:
        return jnp.exp(_evaluate(self.extended, [u]))

    def _within(self, piece: Array, u: Array) -> Array:
        nodes, weights = _gauss(self.points)
        start = piece / self.pieces
        inner = self._density(start[..., None] + (u - start)[..., None] * nodes)
        return (u - start) * jnp.sum(inner * weights, axis=-1)

    def cdf(self, u: Array) -> Array:
        piece = jnp.clip(jnp.floor(u * self.pieces).astype(jnp.int32), 0, self.masses.size - 1)
        return jnp.minimum((self.table[piece] + self._within(piece, u)) / self.table[-1], 1)

    def ppf(self, q: Array) -> Array:
        target = q * self.table[-1]
        piece = jnp.clip(jnp.searchsorted(self.table, target) - 1, 0, self.masses.size - 1)
        target, start = target - self.table[piece], piece / self.pieces

        def newton(_: int, u: Array) -> Array:
            step = (self._within(piece, u) - target) / (self._density(u) + 1e-15)
            return jnp.clip(u - step, start, start + 1 / self.pieces)

        # Half a cell is nearly flat, so a few steps converge. Derivatives double their correct
        # order with each, as the value doubles its digits.
        guess = start + jnp.clip(target / (self.masses[piece] + 1e-30), 0, 1) / self.pieces
        return lax.fori_loop(0, 6, newton, lax.stop_gradient(guess))


def draw(log_mass: LogMass, periodic: tuple[bool, ...], key: PRNGKeyArray, n: int) -> list[Array]:
    """Random positions: exact in 1D, and otherwise even within each part of a cell."""
    pick, jitter = jax.random.split(key)
    q = jax.random.uniform(pick, (n,), log_mass.dtype, minval=1e-9)
    if log_mass.ndim == 1:
        return [Cumulative(log_mass, periodic[0]).ppf(q)]
    masses = _masses(_extend(log_mass, periodic))
    table = jnp.cumsum(masses.ravel())
    parts = jnp.unravel_index(jnp.searchsorted(table, q * table[-1]), masses.shape)
    offsets = jax.random.uniform(jitter, (log_mass.ndim, n), log_mass.dtype)
    return [(i + f) / math.prod(_QUADRATURE[log_mass.ndim]) for i, f in zip(parts, offsets)]
