"""The banded solver's factor and sweeps in log₂ G steps, for devices that pay for each step.

A run of cells is described by the state at its left end, and by the α combinations w of its
amplitudes that reach its right end. Its cost is ½ zᵀ Uᵀ D U z in z = (w, state). Two runs merge
by a rotation of their w, after which α of them no longer show and are eliminated. Every cell
starts a run, and each step doubles them all, until they hold the cost to go.

That is log₂ G times the work, done on whole arrays. Cells lie along the last axis.
"""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax import expects_cpu, ratio
from .banded import NO_INFORMATION, Banded, Cost, State, eliminate_one, whole_rows
from .base import Field

Matrices = Float[Array, "rows columns cells"]


def _strides(size: int) -> Any:
    return 2 ** np.arange((size - 1).bit_length(), dtype=np.int32)


@functools.lru_cache(maxsize=8)
def _merges(size: int, order: int) -> np.ndarray:
    """For each α, step and half: from (hidden w, new w, state) to that half's (w, state)."""
    eye, zeros = np.eye(order), np.zeros((order, order))
    tables = np.empty((order, len(_strides(size)), 2, 2 * order, 3 * order))
    for alpha, table in enumerate(tables):
        # One cell has one amplitude. The others of its w are idle.
        across, reach = eye + size**-0.5 * np.eye(order, k=1), np.outer(eye[alpha], eye[0])
        for step in table:
            both = np.hstack([across @ reach, reach])
            shown, hidden = np.hsplit(np.linalg.qr(both[alpha::-1].T, "complete")[0], 2)
            left, right = np.vsplit(np.hstack([hidden, shown]), 2)
            step[0] = np.block([[left, zeros], [zeros, zeros, eye]])
            step[1] = np.block([[right, zeros], [reach @ left, across]])
            across, reach = across @ across, both @ shown
    return tables


def _product(first: Array, second: Array) -> Matrices:
    return jnp.sum(first[:, :, None] * second, axis=1)


def _ahead(x: Array, stride: Array, beyond: Any) -> Array:
    """Each cell gets the value of the one `stride` after it, or `beyond` if there is none."""
    size = x.shape[-1]
    later = lax.dynamic_slice_in_dim(jnp.concatenate([x, x], -1), stride, size, -1)
    return jnp.where(jnp.arange(size) < size - stride, later, beyond)


def _triangulate(weights: Float[Array, "rows cells"], rows: Matrices) -> tuple[Array, Matrices]:
    """D and U with Uᵀ D U = rowsᵀ diag(weights) rows, by modified Gram-Schmidt (Thornton)."""
    columns = np.arange(rows.shape[1])[:, None]

    def remove(rows: Matrices, j: Array) -> tuple[Matrices, tuple[Array, Array]]:
        column = lax.dynamic_index_in_dim(rows, j, 1)
        products = jnp.sum(weights[:, None] * column * rows, axis=0)
        pivot = lax.dynamic_index_in_dim(products, j, 0) + NO_INFORMATION
        shares = ratio(products * (columns > j), jnp.broadcast_to(pivot, products.shape))
        return rows - column * shares, (pivot[0], shares + (columns == j))

    # It is traced once, for CPUs too, and lowered with no loop.
    return lax.scan(remove, rows, jnp.arange(len(columns)), unroll=True)[1]


def _accumulate(maps: Matrices, pushes: Float[Array, "order cells"]) -> Float[Array, "order cells"]:
    """x with x[i] = maps[i] x[i + 1] + pushes[i], and 0 past the last cell."""

    def double(both: Matrices, stride: Array) -> tuple[Matrices, None]:
        further = _product(both[:, :-1], _ahead(both, stride, 0))
        return further + both * (jnp.arange(both.shape[1]) == len(both))[:, None], None

    both = jnp.concatenate([maps, pushes[:, None]], axis=1)
    return lax.scan(double, both, _strides(pushes.shape[-1]))[0][:, -1]


class Tree(Banded):
    """It finds the same factor as `Banded`, so even its draws are the same, up to rounding."""

    fusable: ClassVar[bool] = False

    def eliminate(self, hessian: Field, solves: bool) -> tuple[Cost, Array, list[Array]]:
        order, (m, precision) = self.order, (hessian.values, hessian.amplitudes)
        direction = lax.stop_gradient(self.direction)
        merges = jnp.asarray(_merges(self.size, order), m.dtype)[jnp.argmax(direction), ..., None]
        eye = jnp.eye(2 * order, dtype=m.dtype)[..., None]

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def double(run: tuple[Array, Matrices], step: tuple[Array, Array]) -> Any:
            (diagonal, upper), (stride, merge) = run, step
            empty = diagonal * (np.arange(2 * order) < order)[:, None]
            halves = zip((upper, _ahead(upper, stride, eye)), merge)
            diagonal, upper = _triangulate(
                jnp.concatenate([diagonal, _ahead(diagonal, stride, empty)]),
                jnp.concatenate([_product(*half) for half in halves]),
            )
            return (diagonal[order:], upper[order:, order:]), None

        diagonal = jnp.stack([precision] * order + [m] + [0 * m] * (order - 1))
        first = diagonal, jnp.broadcast_to(eye, (2 * order, *diagonal.shape))
        diagonal, upper = lax.scan(double, first, (_strides(self.size), merges))[0]

        def cost(diagonal: Array, upper: Array) -> Cost:
            rows = [list(upper[j, j + 1 :]) for j in range(order, 2 * order)]
            return list(diagonal[order:]), rows

        after = cost(
            *(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)])[..., 1:] for x in (diagonal, upper))
        )
        pivots, gains = eliminate_one(after[0], whole_rows(after[1]), list(direction), precision)
        diagonal, upper = cost(diagonal[:, 0], upper[..., 0])
        return (list(jnp.stack(diagonal) + self.known), upper), pivots, gains if solves else []

    def _feedback(self, gains: list[Array]) -> tuple[Array, Array, Matrices]:
        """g, how each amplitude answers the state before it, and the step from state to state."""
        direction = lax.stop_gradient(self.direction)[:, None]
        answer = -jnp.stack(self.retreat(gains))
        step = np.eye(self.order) + self.unit * np.eye(self.order, k=1)
        return direction, answer, direction[:, None] * answer + step[..., None].astype(answer.dtype)

    def pull_back(self, gains: list[Array], rhs: Field, last: State) -> tuple[State, Array]:
        direction, answer, steps = self._feedback(gains)
        pushes = jnp.column_stack(
            [(answer * rhs.amplitudes).at[0].add(rhs.values), jnp.stack(last)]
        )
        forces = _accumulate(jnp.pad(steps.swapaxes(0, 1), [(0, 0), (0, 0), (0, 1)]), pushes)
        later = jnp.sum(direction * forces[:, 1:], axis=0)
        return list(forces[:, 0]), rhs.amplitudes + later

    def roll_out(self, gains: list[Array], first: State, innovations: Array) -> Field:
        direction, answer, steps = self._feedback(gains)
        pushes = jnp.column_stack([jnp.stack(first), direction * innovations[:-1]])
        states = _accumulate(jnp.roll(steps, 1, -1)[..., ::-1], pushes[:, ::-1])[:, ::-1]
        return Field(states[0], innovations + jnp.sum(answer * states, axis=0))


class Either(Tree):
    """`Banded` for a CPU, and `Tree` elsewhere."""

    fusable: ClassVar[bool] = True

    @property
    def _kind(self) -> type[Banded]:
        return Banded if expects_cpu() else Tree

    def eliminate(self, hessian: Field, solves: bool) -> tuple[Cost, Array, list[Array]]:
        return self._kind.eliminate(self, hessian, solves)

    def pull_back(self, gains: list[Array], rhs: Field, last: State) -> tuple[State, Array]:
        return self._kind.pull_back(self, gains, rhs, last)

    def roll_out(self, gains: list[Array], first: State, innovations: Array) -> Field:
        return self._kind.roll_out(self, gains, first, innovations)


# By their names in `solver=`.
OPEN_SOLVERS = {"banded": Banded, "tree": Tree, "auto": Either}
