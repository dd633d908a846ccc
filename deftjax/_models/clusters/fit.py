"""The clusters of one dataset, how well they predict a row left out, and their posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._columns import LEAST_SIZE, Axis, Rows, Ruler, in_base, scatter
from ..._jax import Scalar, clip, in_lanes_on_cpu, select, take, triangular
from ..._runtime import always, kernel
from .boxed import Boxed
from .em import Bells, Cloud, cloud_of, expect, fixed_point, log_terms, spreads
from .gaussians import UNUSED, Gaussians, log_sum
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
# The places at which a periodic axis may be cut open.
_CUTS = 32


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


def _unrolled(axis: Axis, v: Float[Array, " n"], mass: Float[Array, " n"]) -> Float[Array, " n"]:
    """Base coordinates along an axis that wraps, cut open where the rows are fewest."""
    if not axis.periodic:
        return v
    cuts = jnp.arange(_CUTS, dtype=v.dtype)[:, None] / _CUTS
    apart = jnp.abs((v - cuts + 0.5) % 1 - 0.5)
    crowding = jnp.sum(mass / (1 + (_CUTS * apart) ** 2) ** 2, axis=1)
    return v - axis.wraps * jnp.floor(v - cuts[jnp.argmin(crowding)])


def _cloud(rows: Rows, axes: tuple[Axis, ...], warped: Array) -> tuple[Cloud, tuple, Array]:
    """Also its middle and root, and ln of the data's volume for each of its own, at each row."""
    places = [Ruler(axis, warped).at_x(x) for axis, x in zip(axes, rows.points)]
    based = in_base(rows, places)
    if any(axis.periodic for axis in axes):
        unrolled = [_unrolled(axis, v, rows.mass) for axis, v in zip(axes, based.points)]
        based = based._replace(points=jnp.stack(unrolled))
    middle, root = scatter(based)
    middle, log_unit = lax.stop_gradient(middle), sum(place.log_unit for place in places)
    return cloud_of(based, middle, root), (middle, root), log_unit + triangular.log_det(root)


def _search(rows: Rows, axes: tuple[Axis, ...]) -> tuple[Bells, Array, Array]:
    """The better of the mixtures before and after the warps, which it is, and if there is one."""
    warps = jnp.any(jnp.stack([(axis.scale > 0) | (axis.warp == "log") for axis in axes]))

    def attempt(warped: Array) -> tuple[Bells, Scalar]:
        cloud, _, log_unit = _cloud(rows, axes, warped)
        bells, score = grow(cloud, (jnp.sum(rows.mass) >= LEAST_SIZE) & (warps | ~warped))
        return bells, score - jnp.sum(rows.mass * log_unit)

    found, scores = lax.map(attempt, jnp.array([False, True]))
    warped = scores[1] > scores[0] + _PLAINER
    bells, score = take((found, scores), warped.astype(jnp.int32))
    return bells, warped, jnp.isfinite(score)


def _left_out(cloud: Cloud, own: Float[Array, " n"], bells: Bells, log_kept: Array) -> Array:
    """Each row's log density in the box, with its `own` mass taken out of its clusters."""
    dim, size, count = cloud.dim, jnp.sum(cloud.mass), jnp.sum(bells.used)
    before, white = log_terms(cloud, bells)
    shares = jnp.exp(clip(before - jax.nn.logsumexp(before, axis=0), -30, 0))
    taken = jnp.minimum(own * shares / (jnp.exp(bells.log_weight[:, None]) * size + 1e-3), 0.9)
    distance = jnp.minimum(jnp.sum(white * white, axis=1), 1e8)
    # By Sherman and Morrison, the scatter along the row keeps this share.
    left = jnp.maximum(1 - taken / (1 - taken) * distance, 0.01)
    further = distance * (1 / ((1 - taken) * left) - 1)
    drop = (jnp.log(left) + further) / 2 - (1 + dim / 2) * jnp.log(1 - taken)
    both = jnp.stack([before, before - drop]) - log_kept[:, None]
    fitted, held_out = log_sum(lambda x: x, jnp.moveaxis(both, 1, 0))
    held_out -= jnp.log1p(-jnp.minimum(own / size, 0.5))
    # The rows kept their memberships, which misses some of the freedom of clusters that overlap.
    charged = jnp.sum(cloud.mass * jnp.minimum(fitted - held_out, 3))
    owed = (count * parameters(dim) - 1) * jnp.sum(cloud.mass * own) / size
    return held_out - (jnp.maximum(owed - charged, 0) + _CHOICE * (count - 1)) / size


@kernel(host=always, blas=always)
def find_clusters(rows: Rows, axes: tuple[Axis, ...]) -> Candidate:
    bells, warped, usable = in_lanes_on_cpu(1, _search, rows, axes)
    cloud, scale, log_unit = _cloud(rows, axes, warped)
    # Without a fit there is no fixed point, and the first slot only holds a place.
    bells = fixed_point(select(usable, cloud, lax.stop_gradient(cloud)), bells)
    gaussians, size = bells.in_base(*scale), jnp.sum(rows.mass)
    held_out = _left_out(cloud, rows.own, bells, Boxed(gaussians, axes, warped).log_kept)
    fixed = lax.stop_gradient((cloud, bells))
    covariances = spreads(fixed[1], expect(*fixed)[0])[2]
    thin = 2 * triangular.log_det(jax.vmap(triangular.cholesky)(covariances)) < np.log(_COLLAPSED)
    collapsed = jnp.sum(jnp.where(bells.used & thin, jnp.exp(bells.log_weight), 0))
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
