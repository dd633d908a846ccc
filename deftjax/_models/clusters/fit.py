"""The clusters of one dataset, and how well they predict a row that is left out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._columns import LEAST_SIZE, Axis, AxisMap, Rows, along, in_base, scatter, summary
from ..._jax import Scalar, clip, log_sum, pick, product, triangular
from ..._runtime import compiled
from .boxed import Boxed, Clusters
from .em import Cloud, Each, Parts, cloud_of, distances, iterate
from .gaussians import UNUSED, Gaussians
from .merging import parameters, search

# The warped coordinates must win by this many nats.
_PLAINER = 2.0
# A cluster has collapsed on tied or collinear rows if they fill less than this share of its
# squared volume.
_COLLAPSED = 1e-3
# Nats by which each further one raises the held-out score, since it was chosen on all the rows.
_CHOICE = 3.0
# The rows that stand for all in the search, and for a table of over twice as many.
_ROWS, _MORE_ROWS = 2048, 8192
# Steps on all the rows, from their shares in the clusters of the search, in so many parts.
_STEPS, _PARTS = 12, 5
# Those from an earlier fit's. Overlapping clusters never quite settle, and would drift with more.
_STEPS_LIKE = 2
# A row is taken to lie within so many of the scatter's widths, so that its square is finite.
_FURTHEST = 1e8
# The places at which a periodic axis may be cut open.
_CUTS = 32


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


def _based(rows: Rows, axes: tuple[Axis, ...], warped: Array) -> tuple[Rows, Float[Array, " n"]]:
    """Also ln of the data's volume for each unit of base coordinates, at each row."""
    places = [AxisMap(axis, warped).at_x(x) for axis, x in zip(axes, rows.points)]
    based = in_base(rows, places)
    if any(axis.periodic for axis in axes):
        unrolled = [_unrolled(axis, v, rows.mass) for axis, v in zip(axes, based.points)]
        based = based._replace(points=jnp.stack(unrolled))
    return based, jnp.asarray(sum(place.log_unit for place in places))


def _whitened(root: Array, gaps: Float[Array, "dim *shape"], blur: Array) -> tuple[Array, Array]:
    """Also the covariance of each row that rounding hides."""
    inverse = triangular.inverse(root)
    white = jnp.einsum("ab,b...n->...an", inverse, gaps, precision="highest")
    hidden = product(inverse[:, None] * inverse, blur * blur)
    return clip(white, -_FURTHEST, _FURTHEST), hidden


def _placed(parts: Parts, alive: Array, centres: Array, root: Array) -> Gaussians:
    """In base coordinates."""
    roots = jax.vmap(lambda x: product(root, triangular.cholesky(x)))(parts.covariance)
    log_weight = jnp.where(alive, jnp.log(parts.size / jnp.sum(parts.size) + 1e-30), UNUSED)
    return Gaussians(log_weight, centres + product(parts.mean, root.T), roots)


class _Ways(NamedTuple):
    """A summary of the rows, whitened before and after the warps."""

    wanted: Bool[Array, "2"]
    clouds: tuple[Array, Array, Array]
    middle: Float[Array, "2 dim"]
    root: Float[Array, "2 dim dim"]
    log_unit: Float[Array, "2"]  # ln of the data's volume for a whitened one, on average


@compiled()
def _ways(rows: Rows, axes: tuple[Axis, ...]) -> _Ways:
    rows, axes = lax.stop_gradient(
        (summary(rows, _MORE_ROWS if rows.mass.size > 2 * _ROWS else _ROWS), axes)
    )
    warps = jnp.any(jnp.stack([(axis.scale > 0) | (axis.warp == "log") for axis in axes]))

    def whiten(warped: Array) -> _Ways:
        based, log_unit = _based(rows, axes, warped)
        middle, root = scatter(based)
        cloud = *_whitened(root, based.points - middle[:, None], based.blur), rows.mass
        log_unit = jnp.average(log_unit, weights=rows.mass) + triangular.log_det(root)
        return _Ways(warps | ~warped, cloud, middle, root, log_unit)

    return jax.vmap(whiten)(jnp.array([False, True]))


def _better(
    ways: _Ways, found: tuple[Parts, Array, Array], size: Scalar
) -> tuple[Gaussians, Array]:
    """Of the mixtures before and after the warps, and which it is."""
    warped = ways.wanted[1] & (size * jnp.diff(found[2] - ways.log_unit)[0] > _PLAINER)
    chosen = pick((*found[:2], ways.middle, ways.root), warped.astype(jnp.int32))
    return _placed(*chosen), warped


def _left_out(cloud: Cloud, own: Array, parts: Parts, alive: Array, log_kept: Array) -> Array:
    """Each row's log density in the box, with its `own` mass taken out of its clusters."""
    dim, size, count = cloud.dim, jnp.sum(cloud.mass), jnp.sum(alive)
    squares, log_heights = distances(cloud, parts)
    squares = clip(squares, 0, 1e8)
    before: Each = jnp.where(alive, log_heights, -1e9)[:, None] - squares / 2
    shares = jnp.exp(clip(before - log_sum(before, (0,)), -30, 0))
    taken = clip(own * shares / (parts.size[:, None] + 1e-3), None, 0.9)
    # By Sherman and Morrison, the scatter along the row keeps this share.
    left = clip(1 - taken / (1 - taken) * squares, 0.01)
    further = squares * (1 / ((1 - taken) * left) - 1)
    drop = (jnp.log(left) + further) / 2 - (1 + dim / 2) * jnp.log(1 - taken)
    fitted, held_out = log_sum(jnp.stack([before, before - drop]) - log_kept[:, None], (1,))
    held_out -= jnp.log1p(-clip(own / size, None, 0.5))
    # The rows kept their memberships, which misses some of the freedom of clusters that overlap.
    charged = jnp.sum(cloud.mass * clip(fitted - held_out, None, 3))
    owed = (count * parameters(dim) - 1) * jnp.sum(cloud.mass * own) / size
    return held_out - (clip(owed - charged, 0) + _CHOICE * (count - 1)) / size


def _collapsed(parts: Parts, members: Each, hidden: Array) -> Scalar:
    """The share of the samples in clusters that only rounding or the floors give any width."""
    size = parts.size[:, None, None] + 1e-3
    blur = jnp.einsum("sn,abn->sab", members, hidden, precision="highest") / size
    own, full = (
        triangular.log_det(jax.vmap(triangular.cholesky)(x))
        for x in (parts.scatter - blur, parts.covariance)
    )
    return jnp.sum(parts.size * (2 * (own - full) < np.log(_COLLAPSED))) / jnp.sum(parts.size)


def find_clusters(rows: Rows, axes: tuple[Axis, ...]) -> Candidate:
    """The search has the same shapes for all rows, and so is compiled once."""
    if rows.clusters:
        return _settle(rows, axes, None)
    ways = _ways(rows, axes)
    return _settle(rows, axes, (ways, search(ways.wanted, *ways.clouds)))


@compiled()
def _settle(rows: Rows, axes: tuple[Axis, ...], searched: tuple[_Ways, tuple] | None) -> Candidate:
    like: Clusters = rows.clusters
    start, warped = (
        (like.gaussians, like.warped)
        if searched is None
        else _better(*searched, jnp.sum(rows.mass))
    )
    based, log_unit = _based(rows, axes, warped)
    root = scatter(based)[1]
    gaps = based.points[:, None] - start.mean.T[..., None]
    if any(axis.periodic for axis in axes):
        gaps -= along(jnp.stack([axis.wraps for axis in axes]), 0, 3) * jnp.round(gaps)
    terms = jax.vmap(Gaussians.log_density)(start._replace(mean=0 * start.mean), list(gaps))
    alive = start.used
    members = jax.nn.softmax(jnp.where(alive[:, None], terms, -1e35), axis=0)
    if not like:
        # In whole parts, the start stays as the rows move, and the search needs no derivative.
        members = jnp.round(lax.stop_gradient(members) * _PARTS) / _PARTS
    white, hidden = _whitened(root, gaps, based.blur)
    cloud, size = cloud_of(white, hidden, rows.mass), jnp.sum(rows.mass)
    members, parts, _ = iterate(cloud, members * rows.mass, alive, _STEPS_LIKE if like else _STEPS)

    gaussians = _placed(parts, alive, start.mean, root)
    held_out = _left_out(cloud, rows.own, parts, alive, Boxed(gaussians, axes, warped).log_kept)
    held_out -= log_unit + triangular.log_det(root)
    collapsed = _collapsed(*lax.stop_gradient((parts, members, hidden)))
    # The field holds a lone Gaussian too, so a fit `like` another is spared it.
    usable = (size >= LEAST_SIZE) & (not like or jnp.sum(alive) > 1)
    return Candidate(Clusters(*gaussians, warped, 0 * size, size), held_out, usable, collapsed)
