"""The clusters' posterior."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax import Scalar, product, triangular
from .boxed import Clusters
from .gaussians import UNUSED, Gaussians, log_sum

# Several clusters were chosen on the same data. Their draws count this share of the samples.
_SURE = 0.75


def _own_share(gaussians: Gaussians) -> Float[Array, " slots"]:
    """How much of the density is each Gaussian's own where it lies. Overlap hides its samples."""
    dim = gaussians.mean.shape[-1]
    white = np.random.default_rng(0).normal(size=(dim, 32)).astype(gaussians.mean.dtype)

    def of_one(one: Gaussians) -> Scalar:
        points = one.place(list(np.hstack([white, -white])))
        total = log_sum(lambda other: other.log_density(points), gaussians)
        return jnp.mean(jnp.exp(one.log_density(points) - total))

    return jax.vmap(of_one)(gaussians)


def draw_clusters(clusters: Clusters, key: PRNGKeyArray) -> Clusters:
    """One draw, given each cluster's samples: Dirichlet weights, and normal-inverse-Wishart shapes.

    The draw is wholly the clusters' or wholly the field's, with their shares as the odds.
    """
    for_share, for_gammas, for_normals = jax.random.split(key, 3)
    (slots, dim), dtype = clusters.mean.shape, clusters.mean.dtype
    members = jnp.exp(clusters.log_weight) * clusters.size * _own_share(clusters.gaussians)
    members = jnp.maximum(members * jnp.where(jnp.sum(clusters.gaussians.used) > 1, _SURE, 1), 1)
    halves = (members[:, None] + 2 + jnp.arange(dim)) / 2
    gammas = jax.random.gamma(for_gammas, jnp.column_stack([members, halves]), dtype=dtype)
    normals = jax.random.normal(for_normals, (slots, dim + 1, dim), dtype)

    def reshape(one: Gaussians, n: Scalar, gamma: Array, normal: Array) -> Gaussians:
        # Bartlett's factor of the precision, whose mean is the fitted one.
        factor = (jnp.tril(normal[1:], -1) + jnp.diag(jnp.sqrt(2 * gamma[1:]))) / jnp.sqrt(
            n + dim + 1
        )
        root = product(one.root, triangular.inverse(factor))
        mean = one.mean + jnp.sum(root * normal[0], axis=1) / jnp.sqrt(n)
        return Gaussians(
            jnp.where(one.used, one.log_weight + jnp.log(gamma[0] / n + 1e-30), UNUSED), mean, root
        )

    drawn = jax.vmap(reshape)(clusters.gaussians, members, gammas, normals)
    share = (jax.random.uniform(for_share) < clusters.share).astype(dtype)
    return clusters._replace(**drawn._asdict(), share=share)
