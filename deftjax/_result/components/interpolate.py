"""The density between the cells' centres, and its integral. Positions are in cells."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._columns import along
from ..._jax import clip, count_below, log_sum, pick, take

LogMass = Float[Array, "*grid"]

# Second differences of ln Q between which a cubic gives way to a blend. Beyond them a cubic would
# overshoot, and would not keep the mass of a spike.
_SMOOTH, _ROUGH = 3.0, 6.0
# By dimension: the pieces that each cell is cut into, and the Gauss points in each piece.
_QUADRATURE = {1: (2, 4), 2: (2, 2), 3: (1, 2)}
# A cell's mass may be off by this much before the curve is lifted, and is exact from twice that.
_SLACK = {1: 1e-5, 2: 4e-3, 3: 4e-3}
# Passes of the quadrature. Each but the last lifts the centres, which keeps the curve continuous.
_TURNS = {1: 3, 2: 1, 3: 1}


@jax.jit
def _smoothstep(x: Array) -> Array:
    x = clip(x, 0, 1)
    return x * x * (3 - 2 * x)


def _roughness(bend: Array) -> Array:
    return _smoothstep((bend - _SMOOTH) / (_ROUGH - _SMOOTH))


@jax.jit
def _between(a: Array, b: Array, c: Array, d: Array, f: Array) -> Array:
    """ln Q a fraction f of the way from b to c: a Catmull-Rom cubic, exact for a Gaussian."""
    left, right = a - 2 * b + c, b - 2 * c + d
    cubic = b + f * (c - b) - f * (1 - f) * ((1 - f) * left + f * right) / 2
    share = jnp.where(b > c, _smoothstep(f), _smoothstep(1 - f))
    blend = jnp.maximum(b, c) + jnp.log(1 - share + share * jnp.exp(-jnp.abs(b - c)) + 1e-30)
    return cubic + _roughness(jnp.maximum(jnp.abs(left), jnp.abs(right))) * (blend - cubic)


def _extend(log_mass: LogMass, periodic: tuple[bool, ...]) -> Array:
    """Add two cells beyond each end: wrapped, or continuing the last parabola if it is smooth."""
    x = log_mass
    for wraps in periodic:
        before, after = x[-2:], x[:2]
        if not wraps:
            a, b, c = jnp.stack([x[:3], x[:-4:-1]], axis=1)
            bend = a - 2 * b + c
            trust = 1 - _roughness(jnp.maximum(jnp.abs(bend), (a - b) / 2))
            steps = along(np.arange(1, 3, dtype=x.dtype), 0, x.ndim + 1)
            beyond = a + trust * (steps * (a - b) + steps * (steps + 1) / 2 * bend)
            before, after = beyond[::-1, 0], beyond[:, 1]
        x = jnp.moveaxis(jnp.concatenate([before, x, after]), 0, -1)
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
        flat.at[first + int(np.dot(offset[::-1], strides))].get(
            mode="clip", wrap_negative_indices=False
        )
        for offset in itertools.product(range(4), repeat=len(u))
    ]
    for _, f in stencils:
        values = [_between(*values[i : i + 4], f) for i in range(0, len(values), 4)]  # pyright: ignore
    return values[0]


def _gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def _nodes(pieces: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature's positions and weights in one cell, along one axis."""
    nodes, weights = _gauss(points)
    return ((np.arange(pieces)[:, None] + nodes) / pieces).ravel(), np.tile(
        weights / pieces, pieces
    )


def _at_nodes(extended: Array, nodes: np.ndarray) -> Array:
    """Unnormalised ln Q at the quadrature's points."""
    dim, x = extended.ndim, extended
    # From one centre to the next. The first and the last such stretch lie half outside the box.
    fractions = np.sort((nodes + 0.5) % 1).astype(x.dtype)
    half = len(fractions) // 2
    for _ in range(dim):
        stencil = (x[i : len(x) - 3 + i, None] for i in range(4))
        x = _between(*stencil, along(fractions, 0, dim))  # pyright: ignore[reportCallIssue]
        x = jnp.moveaxis(x.reshape(-1, *x.shape[2:])[half:-half], 0, -1)
    return x


def by_cell(values: Array, shape: tuple[int, ...]) -> Array:
    """With the points of each cell along the odd axes."""
    return values.reshape([n for size in shape for n in (size, values.shape[0] // shape[0])])


class Curve:
    """The one distribution behind all answers.

    It runs through the cells' values at their centres, as long as that keeps their masses. Where
    a cell is too steep or sharp for both, the curve is lifted until it has the mass.
    """

    def __init__(self, log_mass: LogMass, periodic: tuple[bool, ...], drawn: bool = False):
        """One that is `drawn` from a posterior has the quadrature of the next dimension up."""
        self.shape, dim = log_mass.shape, log_mass.ndim
        self.nodes, weights = _nodes(*_QUADRATURE[min(dim + drawn, 3)])
        within = tuple(range(1, 2 * dim, 2))

        weights = functools.reduce(np.multiply.outer, [weights] * dim)
        log_weights = np.log(weights).astype(log_mass.dtype).reshape([1, len(weights)] * dim)

        def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
            lift, share = state
            extended = _extend(log_mass + lift, periodic)
            values = by_cell(_at_nodes(extended, self.nodes), self.shape)
            cells = log_sum(values + log_weights, within)
            short = log_mass - (cells - log_sum(cells))
            moved = jnp.abs(jnp.exp(jnp.minimum(log_mass - short, 0)) - jnp.exp(log_mass))
            share = jnp.maximum(share, _smoothstep(moved / _SLACK[dim] - 1))
            state = lift + share * clip(short, -1, 1), share
            return state, (share * short, cells, extended, values)

        zeros = jnp.zeros_like(log_mass)
        # A loop would keep each step's every intermediate for the gradient, in a kernel of its own.
        improve = jax.checkpoint(improve) if _TURNS[dim] > 1 else improve  # pyright: ignore
        turns = lax.scan(improve, (zeros, zeros), length=_TURNS[dim])[1]
        rest, cells, self.extended, values = take(turns, -1)
        # What lifting the centres left over is made up by scaling each cell.
        self.lift = rest - log_sum(cells + rest)
        values = values + jnp.expand_dims(self.lift, within)
        fine = [size * len(weights) for size in self.shape]
        self.log_values = values.reshape(fine)
        self.masses = jnp.exp(values + log_weights).reshape(fine)

    def positions(self, axis: int) -> Float[Array, " nodes"]:
        """Of `masses` and `log_values`, along one axis."""
        cells = jnp.arange(self.shape[axis], dtype=self.lift.dtype)
        return (cells[:, None] + self.nodes.astype(cells.dtype)).ravel()

    def log_density(self, u: list[Array]) -> Array:
        """ln of the probability per cell at positions inside the box."""
        cells = tuple(jnp.clip(x, 0, n - 1).astype(jnp.int32) for x, n in zip(u, self.shape))
        return _evaluate(self.extended, u) + self.lift[cells]

    def draw(self, key: PRNGKeyArray, n: int, allowed: Any = True) -> list[Array]:
        """Random positions, even within each part of a cell that is `allowed`."""
        pick, jitter = jax.random.split(key)
        q = jax.random.uniform(pick, (n,), self.masses.dtype, minval=1e-9)
        table, dim = jnp.cumsum((self.masses * allowed).ravel()), len(self.shape)
        parts = jnp.unravel_index(count_below(table, q * table[-1]), self.masses.shape)
        offsets = jax.random.uniform(jitter, (dim, n), q.dtype)
        return [(i + f) / len(self.nodes) for i, f in zip(parts, offsets)]


class Cumulative:
    """The integral of a 1D curve, from a table at every half cell."""

    def __init__(self, curve: Curve):
        self.curve, (self.pieces, self.points) = curve, _QUADRATURE[1]
        self.masses = jnp.sum(curve.masses.reshape(-1, self.points), axis=1)
        self.table = jnp.concatenate([jnp.zeros(1, self.masses.dtype), jnp.cumsum(self.masses)])

    def _density(self, piece: Array, u: Array) -> Array:
        return jnp.exp(
            _evaluate(self.curve.extended, [u]) + pick(self.curve.lift, piece // self.pieces)
        )

    def _within(self, piece: Array, u: Array) -> Array:
        nodes, weights = _gauss(self.points)
        start = piece / self.pieces
        inner = self._density(piece[..., None], start[..., None] + (u - start)[..., None] * nodes)
        return (u - start) * jnp.sum(inner * weights, axis=-1)

    def _split(self, u: Array) -> tuple[Array, Array]:
        piece = jnp.clip(jnp.floor(u * self.pieces).astype(jnp.int32), 0, self.masses.size - 1)
        return piece, self._within(piece, u)

    def cdf(self, u: Array) -> Array:
        piece, part = self._split(u)
        return jnp.minimum((self.table[piece] + part) / self.table[-1], 1)

    def sf(self, u: Array) -> Array:
        """Summed from the upper end, which keeps its precision."""
        piece, part = self._split(u)
        return clip((jnp.cumsum(self.masses[::-1])[::-1][piece] - part) / self.table[-1], 0, 1)

    def between(self, u: Float[Array, " edges"]) -> Float[Array, " cells"]:
        """The mass between ascending positions, with its precision in both tails."""
        piece, part = self._split(u)
        above = pick(lax.cumsum(self.masses, reverse=True), piece) - part
        below = pick(self.table, piece) + part
        return jnp.maximum(jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above)), 0)

    def ppf(self, q: Array) -> Array:
        target = q * self.table[-1]
        piece = jnp.clip(count_below(self.table, target) - 1, 0, self.masses.size - 1)
        target, start = target - self.table[piece], piece / self.pieces

        def newton(_: int, u: Array) -> Array:
            step = (self._within(piece, u) - target) / (self._density(piece, u) + 1e-15)
            return clip(u - step, start, start + 1 / self.pieces)

        # Half a cell is nearly flat, so a few steps converge. Derivatives double their correct
        # order with each, as the value doubles its digits.
        guess = start + clip(target / (self.masses[piece] + 1e-30), 0, 1) / self.pieces
        return lax.fori_loop(0, 6, newton, lax.stop_gradient(guess))
