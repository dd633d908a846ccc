"""The samples themselves, for the choices that counts are too coarse for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, clip, count_below, pick, product, triangular
from .axis_map import Place
from .grid import Axis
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
FINEST = 4e-6
# A sample is taken to lie within this many lengths of a warped box, so that its square is finite.
_FURTHEST = 1e8


class Rows(NamedTuple):
    points: Float[Array, "dim n"]
    mass: Float[Array, " n"]  # in effective samples
    own: Float[Array, " n"]  # what leaving out one sample of the row takes from its mass
    blur: Float[Array, "dim n"]  # the standard deviation that rounding hides
    clusters: Any = None  # those of `like` to begin from, or () if it has none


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


def rows_in(axes: tuple[Axis, ...], counts: Float[Array, "*grid"]) -> Rows:
    """A histogram's samples, as if they had been rounded to the middles of its even cells."""
    middles = jnp.meshgrid(*(axis.from_cells(axis.middles) for axis in axes), indexing="ij")
    points, mass = jnp.stack(middles).reshape(len(axes), -1), counts.ravel()
    blur = jnp.stack([axis.length / (axis.size * 12**0.5) for axis in axes])[:, None]
    rows = Rows(points, mass, jnp.ones_like(mass), jnp.broadcast_to(blur, points.shape))
    return rows if mass.size <= MOST_ROWS else summary(rows, MOST_ROWS)


def summary(rows: Rows, most: int) -> Rows:
    """So many rows, worth at most as many samples. Their order and their repeats do not matter.

    They are all that count, if there are no more, and otherwise lie at even steps of the mass.
    """
    points, mass = lax.stop_gradient((rows.points, rows.mass))
    low, high = (end(points, axis=1, keepdims=True) for end in (jnp.min, jnp.max))
    slant = (0.618 ** np.arange(len(points), dtype=mass.dtype))[:, None]
    along = jnp.sum(slant * (points - low) / (high - low + 1e-30), axis=0)
    order = jnp.argsort(jnp.where(mass > 0, along, jnp.inf), stable=False)
    running, count = jnp.cumsum(pick(mass, order)), jnp.sum(mass > 0, dtype=np.int32)
    first = jnp.arange(most, dtype=np.int32)
    even = count_below(running, (first.astype(mass.dtype) + 0.382) * (running[-1] / most))
    few = pick(
        rows[:4], pick(order, jnp.minimum(jnp.where(count > most, even, first), count - 1)), -1
    )
    shares = jnp.where(count > most, 1 / most, few[1] * (first < count) / jnp.sum(rows.mass))
    return Rows(few[0], shares * jnp.minimum(jnp.sum(rows.mass), most), few[2], few[3])


def in_base(rows: Rows, places: list[Place]) -> Rows:
    """The rows in base coordinates, given their places along each axis."""
    points, widths = (jnp.stack(x) for x in zip(*((p.base, p.log_unit) for p in places)))
    blur = jnp.minimum(jnp.exp(jnp.log(rows.blur + 1e-37) - widths), 1e3) + FINEST
    return rows._replace(points=clip(points, -_FURTHEST, _FURTHEST), blur=blur)


def scatter(rows: Rows) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
    """A centre, and the lower root of a scatter matrix, that outliers move little.

    Each step works on points whitened by the last, so that a thin cloud loses no digits.
    """
    shares, dim = rows.mass / jnp.sum(rows.mass), len(rows.points)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def improve(state: tuple[Array, Array], later: Array) -> tuple[tuple[Array, Array], None]:
        middle, root = state
        inverse = triangular.inverse(root)
        white = product(inverse, rows.points - middle[:, None])
        weights = shares / (_FREEDOM + later * jnp.sum(white * white, axis=0))
        weights = weights / jnp.sum(weights)
        shift = product(white, weights)
        white, floor = white - shift[:, None], FINEST * inverse
        spread = product(weights * white, white.T) + product(floor, floor.T)
        middle += product(root, shift)
        return (middle, product(root, triangular.cholesky(spread))), None

    start = jnp.zeros(dim, shares.dtype), jnp.eye(dim, dtype=shares.dtype)
    return lax.scan(improve, start, np.arange(_STEPS) > 0)[0]


def left_out_rise(variance: Array) -> Array:
    """Leaving out a sample raises φ there by its variance, and by more where that is large."""
    return clip(variance, 0, 1e3) * (1 + clip(variance, 0, 1) / 2)
