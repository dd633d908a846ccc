"""The tails in 2D and 3D, which run along rays from the middle of the data.

A point past the box has the density of the place where its ray leaves the box, times the fall of
that face's tail, over the widening of the rays. So it falls along every ray, however the data
lean, and a face's tail holds what it would in 1D. Rays start on a stated bound and never cross
it, and they run level along an axis that has two.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._columns import Axis
from .._jax import clip, count_below, ratio, steady_log, take
from .components import NOWHERE, summed
from .distribution import NOTHING, Distribution
from .tails import are_zero, from_both_ends, tails_of

Points = Float[Array, "*shape dim"]

# Beside a hard edge the rays start near that edge, so that those of other faces hardly cross it: at
# most this many boxes away, times the length of its tail over that of the opposite one.
_NEARER = 3.0
# Any nearer, in boxes, and float32 could not tell their start from the edge.
_NEAREST = 1e-5


def _straightened(axis: Axis) -> Axis:
    """A logarithmic axis as an even one in its own y, where rays are straight and stay positive."""
    if axis.warp != "log":
        return axis
    low, high = axis.to_y(jnp.stack([axis.low, axis.high]))
    return Axis(low, high, high, 0 * high, axis.wraps, axis.size, False, "none")


@functools.cache
def _face_cells(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The outermost cells of each face in turn, and the number of that face."""
    cells = np.indices(shape, np.int32)
    each = [
        cells.take(i, a + 1).reshape(len(shape), -1) for a in range(len(shape)) for i in (0, -1)
    ]
    return np.hstack(each), np.repeat(
        np.arange(len(each), dtype=np.int32), [x.shape[1] for x in each]
    )


class Rays:
    """Of a distribution without point masses. Faces are in the order of axes, low before high."""

    def __init__(self, d: Distribution):
        assert d.ends is not None and d.atoms is None
        self.own, self.axes = d.grid.axes, tuple(map(_straightened, d.grid.axes))
        self.cells, tails, middles = jnp.exp(d.on_grid()), [], []
        for a, axis in enumerate(self.axes):
            masses = summed(self.cells, [a])
            last, inner = jnp.log(from_both_ends(masses)[:, :2] + NOTHING).T
            edges = last + clip((last - inner) / 2, -3, 1)
            at_zero = are_zero(jnp.stack([self.own[a].low, self.own[a].high]), d.grid, a)
            own = tails_of(axis, masses, edges, d.ends.along(a), at_zero)
            # Rows past the box may lift a tail above its face.
            log_widths = axis.log_width(jnp.asarray(np.array([0, axis.size], masses.dtype)))
            tails.append((own, own.log_height + log_widths - edges))
            middle = axis.from_cells(jnp.sum(masses * axis.middles))
            depths = clip(_NEARER * ratio(own.scale, own.scale[::-1]), _NEAREST)
            depths *= axis.high - axis.low
            middles.append(clip(middle, axis.high - depths[1], axis.low + depths[0]))
        self.tails, self.lift = jax.tree.map(lambda *x: jnp.concatenate(x), *tails)
        stated, self.box = d.ends.stated, self.tails.start.reshape(-1, 2)
        self.widening = ~jnp.all(stated, axis=1)
        own = jnp.where(stated[:, 1], self.box[:, 1], jnp.stack(middles))
        self.middle = jnp.where(stated[:, 0], self.box[:, 0], own)
        self.open = ~stated.ravel()
        depths = self.tails.side * (self.box - self.middle[:, None]).ravel()
        self.depths = jnp.where(self.open, depths, 1)

    def _to_data(self, y: Points) -> list[Array]:
        each = zip(self.own, jnp.unstack(y, axis=-1))
        return [axis.from_y(one) if axis.warp == "log" else one for axis, one in each]

    def feet(self, x: Sequence[Array]) -> tuple[list[Array], Array]:
        """Where the rays of finite points leave the box, and ln of the fall from there.

        A point inside the box is its own foot. One past a stated bound is not told apart here.
        """
        logs = [axis.warp == "log" for axis in self.own]
        y = [
            a.to_y(jnp.where(v > 0, v, a.low)) if log else v for a, v, log in zip(self.own, x, logs)
        ]
        y = jnp.stack(y, axis=-1)
        past = self.tails.side * (jnp.repeat(y, 2, axis=-1) - self.tails.start)
        stretches = jnp.where(self.open, ratio(past, self.depths), -1)
        face, stretch = jnp.argmax(stretches, axis=-1), clip(jnp.max(stretches, axis=-1), 0, 1e30)
        foot = self.middle + (y - self.middle) / (1 + stretch[..., None])
        beyond = stretch > 0
        foot = clip(jnp.where(self.widening & beyond[..., None], foot, y), *self.box.T)
        fall = take(self.tails, face).log_fall(stretch * self.depths[face]) + self.lift[face]
        fall -= (jnp.sum(self.widening) - 1) * jnp.log1p(stretch)
        for a in np.flatnonzero(logs).tolist():
            fall += ratio(foot[..., a] - y[..., a], self.own[a].center)
        return self._to_data(foot), jnp.where(beyond, fall, 0)

    def place(self, pick: Array, offsets: Float[Array, "n dim"], survival: Array) -> Points:
        """Points of the tails, from numbers that are uniform between 0 and 1."""
        cells, faces = _face_cells(self.cells.shape)
        masses = self.cells[tuple(cells)] + NOTHING
        masses /= jnp.zeros_like(self.depths).at[faces].add(masses)[faces]
        log_masses = self.tails.log_height + steady_log(self.tails.scale)
        shares = jax.nn.softmax(jnp.where(self.open, log_masses, NOWHERE))
        table = jnp.cumsum(masses * shares[faces])
        chosen = count_below(table[:-1], pick * table[-1])
        face, u = jnp.asarray(faces)[chosen], jnp.asarray(cells.T)[chosen] + offsets
        foot = jnp.stack([axis.from_cells(u[:, a]) for a, axis in enumerate(self.axes)], axis=1)
        tail = take(self.tails, face)
        foot = jnp.where(face[:, None] // 2 == np.arange(len(self.axes)), tail.start[:, None], foot)
        stretch = ratio(tail.distance_at(survival), self.depths[face])
        y = foot + self.widening * stretch[:, None] * (foot - self.middle)
        return jnp.stack(self._to_data(y), axis=1)
