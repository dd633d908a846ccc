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
from ..._jax import clip, count_below, log_sum, pick, ratio, rounded_once, take, with_default_checks

LogMass = Float[Array, "*grid"]

# From this second difference of ln Q to twice that, a cubic gives way to a blend. Beyond, it would
# overshoot, and would not keep the mass of a spike.
_SMOOTH = 3.0
# By dimension: the pieces that each cell is cut into, and the Gauss points in each piece.
_QUADRATURE = {1: (2, 4), 2: (2, 2), 3: (1, 2)}
# A cell's mass may be off by this much before the curve is lifted, and is exact from twice that.
_SLACK = {1: 1e-5, 2: 4e-3, 3: 4e-3}
# Passes of the quadrature. Each but the last lifts the centres, which keeps the curve continuous.
_TURNS = {1: 3, 2: 1, 3: 1}


def _smoothstep(x: Any) -> Any:
    return x * x * (3 - 2 * x)


def _past(x: Array, start: float) -> Array:
    return jnp.clip(jnp.abs(x) / start - 1, 0, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _onset(x: Array, start: float) -> Array:
    """It rises smoothly from 0 to 1 as |x| goes from `start` to twice that."""
    return _smoothstep(_past(x, start))


@_onset.defjvp
@with_default_checks
def _onset_jvp(start: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    u = _past(primals[0], start)
    return _smoothstep(u), (u - u * u) * jnp.sign(primals[0]) * (6 / start) * tangents[0]


def _weights(f: Any) -> tuple[Any, ...]:
    """For a fraction f of the way from one centre to the next."""
    sag = f * (f - 1) / 2
    return f, sag - sag * f, sag * f, _smoothstep(1 - f), _smoothstep(f)


@jax.jit
def _between(a: Array, b: Array, c: Array, d: Array, weights: tuple[Any, ...]) -> Array:
    """ln Q between b and c: a Catmull-Rom cubic, exact for a Gaussian."""
    (f, of_left, of_right, of_b, of_c), rise = weights, c - b
    left, right = rise - (b - a), (d - c) - rise
    cubic = f * rise + of_left * left + of_right * right
    top = jnp.maximum(lax.stop_gradient(rise), 0)
    blend = top + jnp.log(of_b * jnp.exp(-top) + 1e-30 + of_c * jnp.exp(rise - top))
    rough = _onset(jnp.where(jnp.abs(left) > jnp.abs(right), left, right), _SMOOTH)
    return b + cubic + rough * (blend - cubic)


def _extend(log_mass: LogMass, periodic: tuple[bool, ...]) -> Array:
    """Add two cells beyond each end: wrapped, or continuing the last parabola if it is smooth."""
    x = log_mass
    for wraps in periodic:
        if wraps:
            after, before = jnp.split(pick(x, np.array([0, 1, len(x) - 2, len(x) - 1])), 2)
        else:
            inward = np.arange(3)[:, None].repeat(2, 1)
            a, b, c = jnp.unstack(pick(x, np.hstack([inward, len(x) - 1 - inward])))
            steps = along(np.array([2, 1, 1, 2], x.dtype), 0, x.ndim)
            rise = a - b
            bend, half = rise - (b - c), rise / 2
            onward = steps * rise + steps * (steps + 1) / 2 * bend
            rough = _onset(jnp.where(jnp.abs(bend) > half, bend, half), _SMOOTH)
            before, after = jnp.split(a + (onward - rough * onward), 2)
        x = jnp.moveaxis(jnp.concatenate([before, x, after]), 0, -1)
    return x


def _stencil(u: Array) -> tuple[Array, Array]:
    """The first of the four extended cells around u, and how far u is between the middle two."""
    first = jnp.floor(place := rounded_once(u + 0.5))
    return first.astype(jnp.int32), place - first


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
        weights = _weights(f)
        values = [_between(*values[i : i + 4], weights) for i in range(0, len(values), 4)]  # pyright: ignore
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
        x = x[:, None]
        stencil = (x[i : len(x) - 3 + i] for i in range(4))
        x = _between(*stencil, _weights(along(fractions, 0, dim)[None]))  # pyright: ignore[reportCallIssue]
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
            whole = jnp.sum(masses := jnp.exp(cells))
            short = log_mass - cells + jnp.log(whole)
            share = clip(_onset(ratio(masses, whole) - wanted, _SLACK[dim]), share)
            state = lift + share * clip(short, -1, 1), share
            return state, (share * short, cells, extended, values)

        zeros, wanted = jnp.zeros_like(log_mass), jnp.exp(log_mass)
        turns = lax.scan(improve, (zeros, zeros), length=_TURNS[dim])[1]
        rest, cells, self.extended, values = take(turns, -1)
        # What lifting the centres left over is made up by scaling each cell.
        self.lift = rest - jnp.log(jnp.sum(jnp.exp(cells + rest)))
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
        u = rounded_once(u)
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
