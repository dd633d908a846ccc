"""Expectation and maximisation for weighted, rounded rows, and the derivative of its end point.

The rows are whitened by their scatter. Each Gaussian is held as the map that whitens it in turn, so
a step is a few matrix products for all of them, and a thin one loses no digits.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._columns import Rows
from ..._jax import Scalar, clip, own_rules, take, triangular
from ...core._solvers import product
from .gaussians import UNUSED, Gaussians

# A cluster of n samples is wider by this share of the whole scatter, over (n + 1)³, so that a
# few samples in a row make no needle. None is narrower than the root of `_THINNEST` of it.
_WIDENING, _THINNEST = 2.0, 1e-7
# The next sample falls further out than the n that shaped a cluster, by about this over n.
_INFLATION = 3.0
# Samples that every cluster is taken to have beforehand.
_BEFOREHAND = 0.01
_MOST_MOMENTUM = 0.95
# A row is taken to lie within so many of the scatter's widths, so that its square is finite.
_FURTHEST = 1e8

Each = Float[Array, "slots n"]
# For each Gaussian, what is added to (1, ε), as a matrix on (1, ε). The corner is for ln weight.
Change = Float[Array, "slots 1+dim 1+dim"]
# For each Gaussian, the sums over its samples of (1, ε) times the rows of a cloud's table.
Sums = Float[Array, "slots 1+dim 1+2*dim"]


class Cloud(NamedTuple):
    table: Float[Array, "1+2*dim n"]  # ones, the whitened rows, and the squares of their blurs
    mass: Float[Array, " n"]
    whitening: Float[Array, "dim dim"]

    @property
    def dim(self) -> int:
        return len(self.whitening)


def cloud_of(rows: Rows, middle: Float[Array, " dim"], root: Float[Array, "dim dim"]) -> Cloud:
    white = jnp.stack(triangular.solve(root, list(rows.points - middle[:, None])))
    parts = jnp.ones_like(white[:1]), clip(white, -_FURTHEST, _FURTHEST), rows.blur**2
    return Cloud(jnp.concatenate(parts), rows.mass, triangular.inverse(root))


class Bells(NamedTuple):
    """Gaussians in a cloud's coordinates x."""

    log_weight: Float[Array, " slots"]
    maps: Float[Array, "slots 1+dim 1+dim"]  # lower triangular, from (1, x) to (1, ε)

    @property
    def used(self) -> Array:
        return self.log_weight > UNUSED / 2

    def moved(self, change: Change) -> "Bells":
        turn = jnp.where(np.arange(change.shape[1])[:, None] > 0, change, 0)
        return Bells(self.log_weight + change[:, 0, 0], self.maps + product(turn, self.maps))

    def per_blur(self, cloud: Cloud) -> Float[Array, "slots dim dim"]:
        """What a step along each of the data's axes adds to ε."""
        return product(self.maps[:, 1:, 1:], cloud.whitening)

    def in_base(self, middle: Array, root: Array) -> Gaussians:
        """For the cloud that has this middle and root."""
        back = product(root, jax.vmap(triangular.inverse)(self.maps)[:, 1:])
        return Gaussians(self.log_weight, middle + back[:, :, 0], back[:, :, 1:])


def alone(slots: int, cloud: Cloud) -> Bells:
    """The scatter itself, in the first slot."""
    dtype = cloud.mass.dtype
    log_weight = jnp.where(np.arange(slots) == 0, 0, UNUSED).astype(dtype)
    return Bells(log_weight, lax.broadcast(jnp.eye(1 + cloud.dim, dtype=dtype), (slots,)))


def log_terms(cloud: Cloud, bells: Bells) -> tuple[Each, Float[Array, "slots dim n"]]:
    """Each one's log density and weight, averaged over what rounding hides of a row. Also ε."""
    dim, slots = cloud.dim, len(bells.maps)
    white = product(bells.maps[:, 1:].reshape(-1, 1 + dim), cloud.table[: 1 + dim])
    white = white.reshape(slots, dim, -1)
    peak = bells.log_weight + triangular.log_det(bells.maps) - dim * math.log(2 * math.pi) / 2
    hidden = jnp.sum(bells.per_blur(cloud) ** 2, axis=1)
    level = product(jnp.hstack([2 * peak[:, None], 0 * hidden, -hidden]), cloud.table)
    return (level - jnp.sum(white * white, axis=1)) / 2, white


def moments(cloud: Cloud, white: Array, shares: Each, mass: Float[Array, " n"]) -> Sums:
    table = (cloud.table * mass).T
    weighted = product((shares[:, None] * white).reshape(-1, len(table)), table)
    return jnp.hstack([product(shares, table)[:, None], weighted.reshape(*white.shape[:2], -1)])


def expect(cloud: Cloud, bells: Bells) -> tuple[Sums, Float[Array, " n"]]:
    """Also the mixture's log density."""
    terms, white = log_terms(cloud, bells)
    top = lax.stop_gradient(jnp.max(terms, axis=0))
    # Denormal numbers are slow. XLA may work out a huge term twice and round it two ways.
    shares = jnp.exp(clip(terms - top, -60, 1))
    total = jnp.maximum(jnp.sum(shares, axis=0), 0.5)
    return moments(cloud, white, shares, cloud.mass / total), top + jnp.log(total)


def spreads(bells: Bells, sums: Sums) -> tuple[Array, Array, Array, Array]:
    """Each one's samples, their mean and covariance in ε, and their mean blur²."""
    size, end, maps = sums[:, :1, :1] + _BEFOREHAND, sums.shape[1], bells.maps[:, 1:]
    means = sums / size
    shift = means[:, 1:, :1]
    covariance = product(means[:, 1:, :end], maps.mT) - shift * shift.mT
    # Far from the middle, ε is a difference of large terms. This gives back what they round off.
    terms = product(jnp.abs(maps), jnp.abs(means[:, :1, :end].mT)) * (1 + jnp.abs(shift))
    lost = lax.stop_gradient(terms) * (
        8 * jnp.finfo(size.dtype).eps * np.eye(end - 1, dtype=size.dtype)
    )
    return size, shift, covariance + lost, means[:, :1, end:]


def maximise(cloud: Cloud, bells: Bells, sums: Sums) -> Change:
    """That of one step. An unused slot has none."""
    size, shift, covariance, blur = spreads(bells, sums)
    per_blur, whole = bells.per_blur(cloud), bells.maps[:, 1:, 1:]
    covariance *= 1 + _INFLATION / (size + 2 * _INFLATION)
    covariance += product(per_blur * blur, per_blur.mT)
    covariance += (_WIDENING / (size + 1) ** 3 + _THINNEST) * product(whole, whole.mT)
    inverse = jax.vmap(lambda x: triangular.inverse(triangular.cholesky(x)))(covariance)
    rows = jnp.dstack([-product(inverse, shift), inverse - np.eye(cloud.dim, dtype=size.dtype)])
    gain = jnp.log(size / jnp.sum(cloud.mass)) - bells.log_weight[:, None, None]
    first = gain * np.eye(1, 1 + cloud.dim, dtype=size.dtype)
    return jnp.where(bells.used[:, None, None], jnp.hstack([first, rows]), 0)


def _expect_first(cloud: Cloud, bells: Bells, count: Array) -> tuple[Sums, Array]:
    """`expect`, which skips most of the slots after the first `count`."""
    slots = len(bells.maps)

    def up_to(size: int) -> Any:
        sums, log_density = expect(cloud, take(bells, slice(size)))
        return jnp.pad(sums, ((0, slots - size), (0, 0), (0, 0))), log_density

    sizes = [slots * quarters // 4 for quarters in range(1, 5)]
    return lax.switch((count - 1) // sizes[0], [lambda n=n: up_to(n) for n in sizes])


class _Climb(NamedTuple):
    bells: Bells
    push: Change  # of the momentum
    log_density: Float[Array, " n"]
    run: Scalar  # steps since the momentum was dropped
    motion: Scalar
    steps: Int[Array, ""]


def converge(
    cloud: Cloud, bells: Bells, count: Array, tolerance: Scalar, most: Array
) -> tuple[Bells, Float[Array, " n"]]:
    """Steps with Nesterov's momentum, until the mean squared change is below `tolerance`."""

    def climb(old: _Climb) -> _Climb:
        ahead = old.bells.moved(old.push)
        sums, log_density = _expect_first(cloud, ahead, count)
        pull = maximise(cloud, ahead, sums)
        new, whole = ahead.moved(pull), pull + old.push
        weights = jnp.exp(new.log_weight)[:, None, None]
        run = jnp.where(jnp.sum(weights * pull * whole) > 0, old.run + 1, 0)
        push = clip((run - 1) / (run + 2), 0, _MOST_MOMENTUM) * clip(whole, -0.3, 0.3)
        motion = jnp.maximum(jnp.sum(weights * pull * pull), jnp.sum(weights * whole * whole))
        return _Climb(new, push, log_density, run, motion, old.steps + 1)

    zero = jnp.zeros_like(tolerance)
    first = _Climb(bells, 0 * bells.maps, 0 * cloud.mass, zero, zero + jnp.inf, 0 * most)
    last = lax.while_loop(lambda c: (c.motion > tolerance) & (c.steps < most), climb, first)
    return last.bells, last.log_density


@jax.custom_jvp
def fixed_point(cloud: Cloud, bells: Bells) -> Bells:
    """`bells`, which a step must leave as they are, as a function of the cloud."""
    return bells


# With c a change, the step R(cloud, c) from there is 0, so dc = −(∂R/∂c)⁻¹ (∂R/∂cloud) dcloud.
@fixed_point.defjvp
@own_rules
def _fixed_point_jvp(primals: Any, tangents: Any) -> tuple[Bells, Bells]:
    cloud, bells = primals[0], fixed_point(*primals)
    rows, columns = np.tril_indices(1 + cloud.dim)
    places = np.eye((1 + cloud.dim) ** 2, dtype=cloud.mass.dtype)[rows * (1 + cloud.dim) + columns]
    zeros = jnp.zeros(len(bells.maps) * len(places), cloud.mass.dtype)

    def moved(change: Array) -> Bells:
        return bells.moved(
            product(change.reshape(-1, len(places)), places).reshape(bells.maps.shape)
        )

    def residual(cloud: Cloud, change: Array) -> Array:
        there = moved(change)
        pull = maximise(cloud, there, expect(cloud, there)[0]).reshape(len(bells.maps), -1)
        idle = jnp.repeat(~bells.used, len(places))
        return jnp.where(idle, -change, product(pull, places.T).ravel())

    linear = jax.linearize(residual, cloud, zeros)[1]
    still = jax.tree.map(jnp.zeros_like, cloud)
    by_change = lax.map(lambda x: linear(still, x), jnp.eye(zeros.size, dtype=zeros.dtype)).T
    change = -product(jnp.linalg.inv(by_change), linear(tangents[0], zeros))
    return bells, jax.jvp(moved, (zeros,), (change,))[1]
