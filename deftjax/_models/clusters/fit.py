"""The clusters of one dataset, how well they predict a row left out, and their posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._columns import LEAST_SIZE, Axis, Rows, Ruler, in_base, scatter
from ..._jax import Scalar, in_lanes_on_cpu, select, take, triangular
from ..._runtime import always, kernel
from .boxed import Boxed
from .em import Cloud, expect, expected_log, fixed_point, spreads
from .gaussians import SLOTS, UNUSED, Gaussians, log_sum
from .growth import grow, parameters

# The warped coordinates must win by this many nats.
_PLAINER = 2.0
# A cluster has collapsed on tied or collinear rows if they fill less than this share of its
# squared volume.
_COLLAPSED = 1e-3
# Nats that each split flatters the held-out score by, since it was chosen on all the rows.
_CHOICE = 3.0
# Several clusters were chosen on the same data. Their draws count this share of the samples.
_SURE = 0.75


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


class Candidate(NamedTuple):
    clusters: Clusters
    held_out: Float[Array, " n"]  # the log density at each row, had it been left out
    usable: Bool[Array, ""]
    collapsed: Scalar  # the share of their mass that is a spike or a blade


def _cloud(rows: Rows, axes: tuple[Axis, ...], warped: Array) -> tuple[Cloud, Array, Array]:
    places = [Ruler(axis, warped).at_x(x) for axis, x in zip(axes, rows.points)]
    based, log_unit = in_base(rows, places), jnp.asarray(sum(place.log_unit for place in places))
    middle, root = scatter(based)
    return Cloud(based, root), middle, log_unit


def _search(rows: Rows, axes: tuple[Axis, ...]) -> tuple[Gaussians, Array, Array]:
    """The better of the mixtures before and after the warps, which it is, and if there is one."""
    warps = jnp.any(jnp.stack([(axis.scale > 0) | (axis.warp == "log") for axis in axes]))

    def attempt(warped: Array) -> tuple[Gaussians, Scalar]:
        cloud, middle, log_unit = _cloud(rows, axes, warped)
        wanted = (jnp.sum(rows.mass) >= LEAST_SIZE) & (warps | ~warped)
        gaussians, score = grow(cloud, middle, wanted)
        return gaussians, score - jnp.sum(rows.mass * log_unit)

    found, scores = lax.map(attempt, jnp.array([False, True]))
    warped = scores[1] > scores[0] + _PLAINER
    gaussians, score = take((found, scores), warped.astype(jnp.int32))
    return gaussians, warped, jnp.isfinite(score)


def _left_out(rows: Rows, gaussians: Gaussians, log_density: Array, log_kept: Array) -> Array:
    """Each row's log density in the box, with one sample of it taken out of its clusters."""
    dim, size = len(rows.points), jnp.sum(rows.mass)

    def with_and_without(pair: tuple[Gaussians, Scalar]) -> Array:
        one, kept = pair
        before, members = expected_log(rows, one), jnp.exp(one.log_weight) * size + 1e-3
        taken = jnp.minimum(rows.own * jnp.exp(jnp.minimum(before - log_density, 0)) / members, 0.9)
        distance = jnp.minimum(sum(e * e for e in one.whiten(list(rows.points))), 1e8)
        # By Sherman and Morrison, the scatter along the row keeps this share.
        left = jnp.maximum(1 - taken / (1 - taken) * distance, 0.01)
        further = distance * (1 / ((1 - taken) * left) - 1)
        drop = (jnp.log(left) + further) / 2 - (1 + dim / 2) * jnp.log1p(-taken)
        return jnp.stack([before, before - drop]) - kept

    fitted, held_out = log_sum(with_and_without, (gaussians, log_kept))
    held_out -= jnp.log1p(-jnp.minimum(rows.own / size, 0.5))
    # The rows kept their memberships, which misses some of the freedom of clusters that overlap.
    charged = jnp.sum(rows.mass * jnp.minimum(fitted - held_out, 3))
    owed = (jnp.sum(gaussians.used) * parameters(dim) - 1) * jnp.sum(rows.mass * rows.own) / size
    chosen = _CHOICE * (jnp.sum(gaussians.used) - 1)
    return held_out - (jnp.maximum(owed - charged, 0) + chosen) / size


@kernel(host=always, blas=always)
def find_clusters(rows: Rows, axes: tuple[Axis, ...]) -> Candidate:
    gaussians, warped, usable = in_lanes_on_cpu(1, _search, rows, axes)
    cloud, _, log_unit = _cloud(rows, axes, warped)
    # Without a fit there is no fixed point, and the first slot only holds a place.
    gaussians = fixed_point(select(usable, cloud, lax.stop_gradient(cloud)), gaussians)
    sums, log_density = expect(cloud.rows, gaussians, SLOTS)
    size, log_kept = jnp.sum(rows.mass), Boxed(gaussians, axes, warped).log_kept
    held_out = _left_out(cloud.rows, gaussians, log_density, log_kept)

    def is_collapsed(sums: Array) -> Array:
        root = triangular.cholesky(spreads(sums, len(axes))[2])
        return 2 * triangular.log_det(root) < jnp.log(_COLLAPSED)

    weights = jnp.where(gaussians.used, jnp.exp(gaussians.log_weight), 0)
    collapsed = jnp.sum(weights * jax.vmap(is_collapsed)(lax.stop_gradient(sums)))
    clusters = Clusters(*gaussians, warped, 0 * size, size)
    return Candidate(clusters, held_out - log_unit, usable, collapsed)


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
        root = triangular.product(one.root, triangular.inverse(factor))
        mean = one.mean + jnp.sum(root * normal[0], axis=1) / jnp.sqrt(n)
        return Gaussians(
            jnp.where(one.used, one.log_weight + jnp.log(gamma[0] / n + 1e-30), UNUSED), mean, root
        )

    drawn = jax.vmap(reshape)(clusters.gaussians, members, gammas, normals)
    share = (jax.random.uniform(for_share) < clusters.share).astype(dtype)
    return clusters._replace(**drawn._asdict(), share=share)
