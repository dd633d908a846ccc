"""Expectation and maximisation for Gaussians. Each is one product with the rows' features."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax import Scalar, clip, product, triangular

Each = Float[Array, "slots n"]

# A cluster of n samples is wider by this over n + 1, as the next sample falls further out.
_INFLATION = 2.0
# It is rounder by the first over (n + 1)², and never narrower than the second over (n + 1)⁴ of the
# whole scatter, so that three samples in a row make no needle.
_ROUNDER, _WIDER = 5.0, 1e-3
# Below this share of the squares that it is a difference of, float32 leaves a variance to chance.
_ROUNDING = 2e-6


class Cloud(NamedTuple):
    """Whitened rows x, measured from one centre or from each cluster's own."""

    features: Float[Array, "*slots products n"]  # (1, x)(1, x)ᵀ, over what rounding hides
    mass: Float[Array, " n"]

    @property
    def dim(self) -> int:
        return math.isqrt(self.features.shape[-2]) - 1

    def sums(self, weights: Each) -> Float[Array, "slots 1+dim 1+dim"]:
        own = "s" * (self.features.ndim - 2)
        found = jnp.einsum(f"sn,{own}pn->sp", weights, self.features, precision="highest")
        return found.reshape(-1, 1 + self.dim, 1 + self.dim)

    def forms(self, matrices: Float[Array, "slots 1+dim 1+dim"]) -> Each:
        own, flat = "s" * (self.features.ndim - 2), matrices.reshape(len(matrices), -1)
        return jnp.einsum(f"sp,{own}pn->sn", flat, self.features, precision="highest")


def cloud_of(white: Float[Array, "*slots dim n"], hidden: Array, mass: Array) -> Cloud:
    """`hidden` is the covariance of each row that rounding hides, of shape (dim, dim, n)."""
    ones = jnp.concatenate([jnp.ones_like(white[..., :1, :]), white], axis=-2)
    products = ones[..., None, :] * ones[..., None, :, :] + jnp.pad(
        hidden, ((1, 0), (1, 0), (0, 0))
    )
    return Cloud(products.reshape(*white.shape[:-2], -1, len(mass)), mass)


class Parts(NamedTuple):
    size: Float[Array, " slots"]  # in samples
    mean: Float[Array, "slots dim"]
    scatter: Float[Array, "slots dim dim"]
    covariance: Float[Array, "slots dim dim"]  # that, widened


def maximise(cloud: Cloud, members: Each) -> Parts:
    """From the mass of each row in each cluster."""
    sums, eye = cloud.sums(members), np.eye(cloud.dim, dtype=members.dtype)
    n = sums[:, :1, :1]
    means = sums / (n + 1e-3)
    scatter = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]
    few = 1 / (n + 1)
    ball = _ROUNDER / cloud.dim * few**2 * scatter + _ROUNDING * means[:, 1:, 1:]
    ball = jnp.sum(ball * eye, (1, 2), keepdims=True) + _WIDER * few**4
    return Parts(
        n[:, 0, 0], means[:, 0, 1:], scatter, scatter * (1 + _INFLATION * few) + ball * eye
    )


def distances(cloud: Cloud, parts: Parts) -> tuple[Each, Float[Array, " slots"]]:
    """The rows' squared Mahalanobis distances, and ln of each weighted Gaussian's height."""

    def of_one(one: Parts) -> tuple[Array, Scalar]:
        root = triangular.cholesky(one.covariance)
        rows = jnp.column_stack([-one.mean, np.eye(cloud.dim, dtype=root.dtype)])
        white = jnp.stack(triangular.solve(root, list(rows)))
        return product(white.T, white), triangular.log_det(root)

    forms, log_widths = jax.vmap(of_one)(parts)
    log_shares = jnp.log(parts.size / jnp.sum(parts.size) + 1e-30)
    return cloud.forms(forms), log_shares - log_widths - cloud.dim * math.log(2 * math.pi) / 2


def expect(cloud: Cloud, parts: Parts, alive: Bool[Array, " slots"]) -> tuple[Each, Scalar]:
    """The mass of each row in each cluster, and the log likelihood."""
    squares, log_heights = distances(cloud, parts)
    terms = jnp.where(alive, log_heights, -1e30)[:, None] - squares / 2
    top = lax.stop_gradient(jnp.max(terms, axis=0))
    # XLA may work out a huge term twice and round it two ways. Denormal numbers are slow.
    chances = jnp.exp(clip(terms - top, -40, 1))
    total = jnp.sum(chances, axis=0) + 1e-10
    return chances * (cloud.mass / total), jnp.sum(cloud.mass * (top + jnp.log(total)))


def iterate(cloud: Cloud, members: Each, alive: Array, steps: int) -> tuple[Each, Parts, Scalar]:
    def step(members: Each, _: None) -> tuple[Each, tuple[Parts, Scalar]]:
        parts = maximise(cloud, members)
        members, likelihood = expect(cloud, parts, alive)
        return members, (parts, likelihood)

    members, found = lax.scan(step, members, length=steps)
    return members, *jax.tree.map(lambda x: x[-1], found)
