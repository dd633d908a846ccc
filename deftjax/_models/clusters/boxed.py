"""Gaussians as a distribution on a box. Each is cut off at the box and keeps its weight.

Along an axis that wraps, each is cut off half a period from its own mean instead.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from ..._columns import Axis, AxisMap
from ..._jax import Scalar, clip, if_needed, rounded_once, select, triangular
from .gaussians import UNUSED, Gaussians, log_sum

# Quadratures reach this many standard deviations.
_REACH = 5.7
# Gauss points per axis, by dimension: for smooth functions, steps, and the mass inside the box.
_NODES, _STEP_NODES, _FINE_NODES = {2: 28, 3: 16}, {2: 100, 3: 30}, {1: 1, 2: 192, 3: 40}
# The parts that a cell is cut into, along all axes but the last.
_PARTS = {1: 1, 2: 4, 3: 2}


def _between(ends: Array) -> Array:
    """The standard normal's mass between neighbours on the last axis, precise in both tails."""
    tails = jnp.where(ends > 0, -0.5, 0.5) * erfc(jnp.where(ends > 0, ends, -ends) / math.sqrt(2))
    # Each serves two neighbours, whose masses then add up.
    tails = rounded_once(tails)
    return jnp.abs(jnp.diff(tails) + jnp.diff((ends > 0).astype(ends.dtype)))


def _bell(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _slabs(ends: Array) -> tuple[Array, Array, Array]:
    """The mass, mean and variance of the standard normal between neighbours on the last axis."""
    ends = clip(ends, -12, 12)
    mass, width, bell = _between(ends), jnp.diff(ends), _bell(ends)
    # A thin slab is nearly flat, and the exact forms would be all rounding.
    flat = (width < 0.3) | (mass < 1e-15)
    safe = jnp.where(flat, 1, mass)
    mean = -jnp.diff(bell) / safe
    variance = 1 - jnp.diff(ends * bell) / safe - mean * mean
    even = jnp.minimum(width * width / 12, 0.1)
    mean = jnp.where(flat, (ends[..., 1:] - width / 2) * (1 - even), mean)
    return mass, mean, jnp.where(flat, even, clip(variance, 0, 1))


class Boxed:
    """Points are in data coordinates, with one array per axis."""

    def __init__(self, gaussians: Gaussians, axes: tuple[Axis, ...], warped: Bool[Array, ""]):
        log_weight = jnp.where(gaussians.used, jax.nn.log_softmax(gaussians.log_weight), UNUSED)
        self.gaussians, self.axes, self.warped = (
            gaussians._replace(log_weight=log_weight),
            axes,
            warped,
        )
        self.axis_maps = [AxisMap(axis, warped) for axis in axes]
        # ln of the share of each Gaussian that lies in the box.
        self.log_kept = jnp.log(jax.vmap(self._kept)(self.gaussians) + 1e-9)

    def ends(self, one: Gaussians, a: int) -> tuple[Array, Array]:
        """In base coordinates, in which a period is 1."""
        axis, box = self.axes[a], (self.axis_maps[a].low, self.axis_maps[a].high)
        middle = one.mean[..., a]
        return select(axis.wraps, (middle - 0.5, middle + 0.5), box) if axis.periodic else box

    def _from(self, start: Array, a: int, v: Array) -> Array:
        """Wrapped into the period that has this start."""
        return v - self.axes[a].wraps * jnp.floor(v - start) if self.axes[a].periodic else v

    def _limits(self, one: Gaussians, white: list[Array]) -> list[Array]:
        """The box along the next axis in ε, given ε along those before.

        Where a later bound cuts across a thin Gaussian, that is an end too.
        """
        b, low, high = len(white), -_REACH, _REACH
        for c in range(b, len(self.axes)):
            line = one.mean[c] + sum(one.root[c, a] * e for a, e in enumerate(white))
            room, slope = (
                0 if c == b else _REACH * jnp.sum(jnp.abs(one.root[c, b + 1 :])),
                one.root[c, b],
            )
            slope = jnp.where(jnp.abs(slope) > 1e-9, slope, 1e-9)
            first, last = self.ends(one, c)
            ends = (first - room - line) / slope, (last + room - line) / slope
            start, end = select(slope > 0, ends, ends[::-1])
            low, high = clip(start, low), clip(end, None, high)
        low = clip(low, None, _REACH)
        return [low, clip(high, low)]

    def _quadrature(self, one: Gaussians, axes: int, count: int) -> tuple[list[Array], Array]:
        """ε and weights over the part of the first `axes` that is in the box."""
        nodes, weights = (x.astype(one.mean.dtype) for x in np.polynomial.legendre.leggauss(count))
        white, mass = [], jnp.ones((), one.mean.dtype)
        for b in range(axes):
            cuts = self._limits(one, white)
            if self.axes[b].periodic:
                # The data's coordinate jumps at the seam, so each side of it gets its own points.
                seam = self._from(self.ends(one, b)[0], b, self.axis_maps[b].low)
                line = one.mean[b] + sum(one.root[b, a] * e for a, e in enumerate(white))
                cuts.insert(1, clip((seam - line) / one.root[b, b], *cuts))
            cuts = jnp.stack(cuts, axis=-1)[..., None]
            half = jnp.diff(cuts, axis=-2) / 2
            places, sizes = (
                x.reshape(*mass.shape, -1)
                for x in (cuts[..., 1:, :] + half * (nodes - 1), half * weights)
            )
            white = [*(e[..., None] for e in white), places]
            mass = mass[..., None] * sizes * _bell(places)
        return white, mass

    def _kept(self, one: Gaussians) -> Array:
        white, mass = self._quadrature(one, len(self.axes) - 1, _FINE_NODES[len(self.axes)])
        return jnp.sum(mass * _between(jnp.stack(self._limits(one, white), -1))[..., 0])

    def log_density(self, x: Sequence[Array]) -> Array:
        """At points inside the box."""
        places = [axis_map.at_x(one) for axis_map, one in zip(self.axis_maps, x)]
        points, unit = [place.base for place in places], sum(place.log_unit for place in places)
        raised = self.gaussians._replace(log_weight=self.gaussians.log_weight - self.log_kept)

        def term(one: Gaussians) -> Array:
            return one.log_density(
                [self._from(one.mean[a] - 0.5, a, v) for a, v in enumerate(points)]
            )

        return log_sum(term, raised) - unit

    def to_data(self, base: Sequence[Array]) -> list[Array]:
        each = enumerate(zip(self.axis_maps, base))
        return [axis_map.at_base(self._from(axis_map.low, a, v)).x for a, (axis_map, v) in each]

    def nodes(self, fine: bool = False) -> tuple[list[Array], Array]:
        """Points and masses over which a sum is an expectation: if `fine`, even of a step."""
        count = (_STEP_NODES if fine else _NODES)[len(self.axes)]

        def of_one(one: Gaussians) -> tuple[list[Array], Array]:
            white, mass = self._quadrature(one, len(self.axes), count)
            return one.place(white), mass / (jnp.sum(mass) + 1e-15) * jnp.exp(one.log_weight)

        base, mass = jax.vmap(of_one)(self.gaussians)
        return self.to_data(base), mass

    def _turn(self, one: Gaussians, a: int) -> Array:
        """How many cells its own period lies past the box."""
        return jnp.round((self.ends(one, a)[0] - self.axis_maps[a].low) * self.axes[a].size)

    def _in_cells(self, one: Gaussians, edges: list[Array]) -> Float[Array, "*grid"]:
        """One axis at a time. What a slab leaves of the other axes is taken for a Gaussian."""
        dim, mass = len(edges), jnp.ones((), one.mean.dtype)
        mean: list[Any] = list(one.mean)
        turns = {a: self._turn(one, a) for a, axis in enumerate(self.axes) if axis.periodic}
        for a, cells in turns.items():
            mean[a] -= cells / self.axes[a].size
        # The covariance that the slabs' own widths leave, beside that of the axes still to come.
        left: Any = {(b, c): 0 * mass for b in range(dim) for c in range(b, dim)}
        for a, edge in enumerate(edges):
            left = {
                (b, c): (x + one.root[b, a] * one.root[c, a])[..., None]
                for (b, c), x in left.items()
                if b >= a
            }
            mean = [m[..., None] for m in mean]
            width = jnp.sqrt(left[a, a])
            part, centre, variance = _slabs((edge - mean[a]) / width)
            mass, slopes = mass[..., None] * part, [left.get((a, b), 0) / width for b in range(dim)]
            mean = [m + slope * centre for m, slope in zip(mean, slopes)]
            left = {
                (b, c): x - slopes[b] * slopes[c] * (1 - variance)
                for (b, c), x in left.items()
                if b > a
            }
            left = {(b, c): jnp.maximum(x, 0) if b == c else x for (b, c), x in left.items()}
        split = [n for axis in self.axes for n in (axis.size, -1)]
        split[1:-1:2] = [_PARTS[dim]] * (dim - 1)
        mass = jnp.sum(mass.reshape(split), tuple(range(1, 2 * dim, 2)))
        for a, cells in turns.items():
            size = self.axes[a].size
            mass = jnp.take(mass, (jnp.arange(size) - cells.astype(int)) % size, a, mode="clip")
        return mass / (jnp.sum(mass) + 1e-15) * jnp.exp(one.log_weight)

    def cells(self) -> Float[Array, "*grid"]:
        """The mass in each cell of the axes."""
        dim, dtype, edges = len(self.axes), self.gaussians.mean.dtype, []
        for a, axis in enumerate(self.axes):
            parts = _PARTS[dim] if a < dim - 1 else 1
            u = jnp.arange(axis.size * parts + 1, dtype=dtype) / parts
            edges.append(self.axis_maps[a].at_cells(u).base)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def add(total: Array, one: Gaussians) -> tuple[Array, None]:
            return if_needed(
                one.used, lambda: total + self._in_cells(one, edges), lambda: total
            ), None

        total = lax.scan(add, jnp.zeros([a.size for a in self.axes], dtype), self.gaussians)[0]
        return total / (jnp.sum(total) + 1e-15)

    def project(self, keep: Sequence[int]) -> "Boxed":
        """The marginal of some axes, as if the box cut nothing off along the others."""
        log_weight, mean, root = self.gaussians
        kept = Gaussians(
            log_weight,
            mean[:, np.array(keep)],
            jax.vmap(triangular.of_rows)(root[:, np.array(keep)]),
        )
        return Boxed(kept, tuple(self.axes[a] for a in keep), self.warped)


class Clusters(NamedTuple):
    """The fields of `Gaussians`, in base coordinates, and their part in the estimate."""

    log_weight: Float[Array, " slots"]
    mean: Float[Array, "slots dim"]
    root: Float[Array, "slots dim dim"]
    warped: Bool[Array, ""]
    share: Scalar  # of the mass; the field has the rest
    size: Scalar  # the effective samples that they were fitted to

    @property
    def gaussians(self) -> Gaussians:
        return Gaussians(self.log_weight, self.mean, self.root)

    def within(self, axes: tuple[Axis, ...]) -> Boxed:
        return Boxed(self.gaussians, axes, self.warped)
