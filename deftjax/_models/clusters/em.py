"""Expectation and maximisation for weighted, rounded rows, and the derivative of its end point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..._columns import Rows
from ..._jax import Scalar, own_rules, select, take, triangular
from .gaussians import SLOTS, UNUSED, Gaussians, log_sum

# A cluster of n samples is wider by this share of the whole scatter, over (n + 1)³, so that a
# few samples in a row make no needle. None is narrower than the root of `_THINNEST` of it.
_WIDENING, _THINNEST = 2.0, 1e-7
# The next sample falls further out than the n that shaped a cluster, by about this over n.
_INFLATION = 3.0
# Samples that every cluster is taken to have beforehand.
_BEFOREHAND = 0.01
_MOST_MOMENTUM = 0.95


class Cloud(NamedTuple):
    rows: Rows  # in base coordinates
    root: Float[Array, "dim dim"]  # of their scatter


def expected_log(rows: Rows, one: Gaussians) -> Float[Array, " n"]:
    """The log density of one Gaussian, averaged over what rounding hides of each row."""
    precisions = jnp.sum(triangular.inverse(one.root) ** 2, axis=0)
    hidden = sum(p * blur * blur for p, blur in zip(precisions, rows.blur))
    return one.log_density(list(rows.points)) - hidden / 2


def moments(rows: Rows, one: Gaussians, mass: Float[Array, " n"]) -> Float[Array, " sums"]:
    """Σ mass · (1, ε, blur², ε εᵀ), with ε whitened by `one` so that no digits are lost."""
    white = one.whiten(list(rows.points))
    products = (white[b] * white[a] for b, a in zip(*np.tril_indices(len(white))))
    terms = jnp.stack([jnp.ones_like(mass), *white, *rows.blur**2, *products])
    # As one product with a vector, this is three times faster on a CPU than separate sums.
    return jnp.matmul(terms, mass, precision=lax.Precision.HIGHEST)


def spreads(sums: Float[Array, " sums"], dim: int) -> tuple[Scalar, Array, Array, Array]:
    """From `moments`: the samples, their mean and covariance in ε, and their mean blur²."""
    size = sums[0] + _BEFOREHAND
    shift, blur, products = jnp.split(sums[1:] / size, [dim, 2 * dim])
    b, a = np.sort(np.indices((dim, dim)), axis=0)[::-1]
    return size, shift, products[b * (b + 1) // 2 + a] - shift * shift[:, None], blur


def maximise(cloud: Cloud, one: Gaussians, sums: Float[Array, " sums"]) -> Gaussians:
    size, shift, covariance, blur = spreads(sums, len(one.mean))
    inverse = triangular.inverse(one.root)
    whole = triangular.product(inverse, cloud.root)
    covariance *= 1 + _INFLATION / (size + 2 * _INFLATION)
    covariance += triangular.product(inverse * blur, inverse.T)
    covariance += (_WIDENING / (size + 1) ** 3 + _THINNEST) * triangular.product(whole, whole.T)
    return Gaussians(
        jnp.log(size / jnp.sum(cloud.rows.mass)),
        one.mean + jnp.sum(one.root * shift, axis=1),
        triangular.product(one.root, triangular.cholesky(covariance)),
    )


def expect(rows: Rows, gaussians: Gaussians, count: Any) -> tuple[Array, Float[Array, " n"]]:
    """The `moments` of each of the first `count` slots, and the mixture's log density."""
    term, dim = functools.partial(expected_log, rows), len(rows.points)
    total = log_sum(term, gaussians, count)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add(k: Array, sums: Array) -> Array:
        one = take(gaussians, k)
        # Denormal numbers are slow.
        share = jnp.exp(jnp.clip(term(one) - total, -60, 1))
        return sums.at[k].set(moments(rows, one, rows.mass * share))

    blank = jnp.zeros((len(gaussians.mean), 1 + dim * (dim + 5) // 2), total.dtype)
    return lax.fori_loop(0, count, add, blank), total


def step(cloud: Cloud, gaussians: Gaussians, count: Any) -> tuple[Gaussians, Float[Array, " n"]]:
    """One step, and the log density before it. Unused slots become constants."""
    sums, total = expect(cloud.rows, gaussians, count)
    new = jax.vmap(functools.partial(maximise, cloud))(gaussians, sums)
    return jax.vmap(select)(gaussians.used, new, lax.stop_gradient(gaussians)), total


def _change(old: Gaussians, new: Gaussians) -> Gaussians:
    """From one Gaussian to another, in units of the first, and with logarithms of widths."""
    inverse = triangular.inverse(old.root)
    root = triangular.product(inverse, new.root)
    root = jnp.tril(root, -1) + jnp.diag(jnp.log(jnp.diagonal(root)))
    return Gaussians(
        new.log_weight - old.log_weight, jnp.sum(inverse * (new.mean - old.mean), axis=1), root
    )


def _moved(one: Gaussians, change: Gaussians) -> Gaussians:
    """The inverse of `_change`."""
    root = jnp.tril(change.root, -1) + jnp.diag(jnp.exp(jnp.diagonal(change.root)))
    return Gaussians(
        one.log_weight + change.log_weight,
        one.mean + jnp.sum(one.root * change.mean, axis=1),
        triangular.product(one.root, root),
    )


class _Climb(NamedTuple):
    gaussians: Gaussians
    ahead: Gaussians  # where momentum leads
    log_density: Float[Array, " n"]
    run: Scalar  # steps since the momentum was dropped
    motion: Scalar
    steps: Int[Array, ""]


def converge(
    cloud: Cloud, gaussians: Gaussians, count: Array, tolerance: Scalar, most: Array
) -> tuple[Gaussians, Float[Array, " n"]]:
    """Steps with Nesterov's momentum, until the mean squared change is below `tolerance`."""

    def climb(old: _Climb) -> _Climb:
        new, log_density = step(cloud, old.ahead, count)
        pull, whole = jax.vmap(_change)(old.ahead, new), jax.vmap(_change)(old.gaussians, new)
        weights = jnp.exp(new.log_weight)

        def dot(first: Gaussians, second: Gaussians) -> Scalar:
            products = (jnp.sum((a * b).reshape(SLOTS, -1), axis=1) for a, b in zip(first, second))
            return jnp.sum(weights * sum(products))

        run = jnp.where(dot(pull, whole) > 0, old.run + 1, 0)
        momentum = jnp.clip((run - 1) / (run + 2), 0, _MOST_MOMENTUM)
        ahead = jax.vmap(_moved)(
            new, jax.tree.map(lambda x: momentum * jnp.clip(x, -0.3, 0.3), whole)
        )
        motion = jnp.maximum(dot(pull, pull), dot(whole, whole))
        return _Climb(new, ahead, log_density, run, motion, old.steps + 1)

    zero = jnp.zeros_like(tolerance)
    first = _Climb(gaussians, gaussians, 0 * cloud.rows.mass, zero, zero + jnp.inf, 0 * most)
    last = lax.while_loop(lambda c: (c.motion > tolerance) & (c.steps < most), climb, first)
    return last.gaussians, last.log_density


@jax.custom_jvp
def fixed_point(cloud: Cloud, gaussians: Gaussians) -> Gaussians:
    """`gaussians`, which a step must leave as they are, as a function of the cloud."""
    return gaussians


# With c a change, R(cloud, c) = change(step(c)) − c is 0, so dc = −(∂R/∂c)⁻¹ (∂R/∂cloud) dcloud.
@fixed_point.defjvp
@own_rules
def _fixed_point_jvp(primals: Any, tangents: Any) -> tuple[Gaussians, Gaussians]:
    cloud, gaussians = primals[0], fixed_point(*primals)
    zeros, unflatten = ravel_pytree(jax.tree.map(jnp.zeros_like, gaussians))

    def moved(change: Array) -> Gaussians:
        return jax.vmap(_moved)(gaussians, unflatten(change))

    def residual(cloud: Cloud, change: Array) -> Array:
        new = jax.vmap(_change)(gaussians, step(cloud, moved(change), SLOTS)[0])
        return ravel_pytree(new)[0] - change

    def column(direction: Array) -> Array:
        return jax.jvp(functools.partial(residual, cloud), (zeros,), (direction,))[1]

    by_change = lax.map(column, jnp.eye(zeros.size, dtype=zeros.dtype)).T
    _, push = jax.jvp(lambda cloud: residual(cloud, zeros), (cloud,), (tangents[0],))
    change = -jnp.sum(jnp.linalg.inv(by_change) * push, axis=1)
    return gaussians, jax.jvp(moved, (zeros,), (change,))[1]


def alone(mean: Float[Array, " dim"], root: Float[Array, "dim dim"]) -> Gaussians:
    """One Gaussian in the first slot."""
    log_weight = jnp.where(jnp.arange(SLOTS) == 0, 0, UNUSED).astype(mean.dtype)
    return Gaussians(log_weight, jnp.tile(mean, (SLOTS, 1)), jnp.tile(root, (SLOTS, 1, 1)))
