"""The samples themselves, for the choices that counts are too coarse for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, clip, triangular
from .ruler import Place
from .screening import Extent, Screened
from .ties import gap, locate
from .untie import Ties

# Beyond this many rows an even selection stands in for them.
MOST_ROWS = 2**14
# Frames and clusters are sought from this many samples on.
LEAST_SIZE = 20
# The robust scatter is that of Student's t with this many degrees of freedom, after so many steps.
_FREEDOM, _STEPS = 4.0, 10
# No width is taken for less than this share of the box, which float32 still resolves.
_FINEST = 4e-6
# A sample is taken to lie within this many lengths of a warped box, so that its square is finite.
_FURTHEST = 1e8


class Rows(NamedTuple):
    points: Float[Array, "dim n"]
    mass: Float[Array, " n"]  # in effective samples
    own: Float[Array, " n"]  # what leaving out one sample of the row takes from its mass
    blur: Float[Array, "dim n"]  # the standard deviation that rounding hides


def blur_of(x: Float[Array, " n"], ties: Ties, step: Scalar, stated: Scalar) -> Float[Array, " n"]:
    """A tied value stands for the step or the gap to the next value, and a heap for its reach."""
    x, ties, step = lax.stop_gradient((x, ties, step))
    table, heaps = ties.table, ties.heaps
    gaps = jnp.nan_to_num(jnp.minimum(gap(table.values, -1), gap(table.values, 1)), posinf=0)
    slack = 0 if heaps is None else heaps.slack
    place = locate(x, table.values, slack)[0]
    blur = jnp.maximum(step, jnp.where(table.repeats > 1.5, gaps, 0)[place])
    if heaps is not None:
        heap, there = locate(x, heaps.values, slack)
        blur = jnp.maximum(blur, jnp.where(there, heaps.blur[heap], 0))
    return jnp.where(jnp.isnan(stated), blur, step) / 12**0.5


def rows_of(data: Screened, whole: Extent, blurs: list[Array] | None, dispersion: Scalar) -> Rows:
    """From some rows of the `whole`. Those that do not count are moved to one that does."""
    kept, mass = data.kept, data.mass
    points = jnp.where(kept[:, None], data.points, data.within(whole)[jnp.argmax(kept)]).T
    # Kish's effective size, for weights of any scale.
    unit = whole.total / whole.mass
    own = unit * (kept if data.weights is None else data.weights)
    mass = mass * (unit / dispersion)
    mass = jnp.where(jnp.any(kept), mass, 1 / kept.size)
    blur = jnp.zeros_like(points) if blurs is None else jnp.where(kept, jnp.stack(blurs), 0)
    return Rows(points, mass, own, blur)


def in_base(rows: Rows, places: list[Place]) -> Rows:
    """The rows in base coordinates, given their places along each axis."""
    points, widths = (jnp.stack(x) for x in zip(*((p.base, p.log_unit) for p in places)))
    blur = jnp.minimum(jnp.exp(jnp.log(rows.blur + 1e-37) - widths), 1e3) + _FINEST
    return rows._replace(points=clip(points, -_FURTHEST, _FURTHEST), blur=blur)


def scatter(rows: Rows) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
    """A centre, and the lower root of a scatter matrix, that outliers move little.

    Each step works on points whitened by the last, so that a thin cloud loses no digits.
    """
    shares, dim = rows.mass / jnp.sum(rows.mass), len(rows.points)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def improve(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        middle, root = state
        white = jnp.stack(triangular.solve(root, list(rows.points - middle[:, None])))
        distance = jnp.where(first, 0, jnp.sum(white**2, axis=0))
        weights = shares / (_FREEDOM + distance)
        weights = weights / jnp.sum(weights)
        shift = jnp.sum(weights * white, axis=1)
        white = white - shift[:, None]
        floor = _FINEST * triangular.inverse(root)
        spread = jnp.sum(weights * white * white[:, None], axis=2)
        spread = triangular.cholesky(spread + triangular.product(floor, floor.T))
        return (middle + jnp.sum(root * shift, axis=1), triangular.product(root, spread)), None

    start = jnp.zeros(dim, shares.dtype), jnp.eye(dim, dtype=shares.dtype)
    return lax.scan(improve, start, jnp.arange(_STEPS) == 0)[0]
