"""A box of even cells, and the theory on it in the cell units that the solvers work in."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax import Scalar, with_default_checks
from ._theory import (
    MARGIN,
    Counts,
    Problem,
    banded_problem,
    log_softest,
    spectral_problem,
    spectral_solver,
)

# Beyond this, the range of Δ's eigenvalues outgrows float32 on a large grid.
MAX_ALPHA = 6
# The dense block holds too few modes along each axis in more.
MAX_DIMENSIONS = 3


def _per_axis(name: str, value: Any, dim: int, kind: Any, what: str) -> tuple[Any, ...]:
    values = tuple(value) if np.ndim(value) else (value,) * dim
    if len(values) != dim or not all(isinstance(one, kind) for one in values):
        raise ValueError(
            f"`{name}` must be {what}, or one for each of the {dim} axes, and static under jit; "
            f"got {value!r}."
        )
    return values


class Box(eqx.Module):
    bounds: Float[Array, "dim 2"]
    grid_size: tuple[int, ...] = eqx.field(static=True)
    alpha: int = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self,
        grid_size: int | Sequence[int],
        bounds: Any,
        alpha: int = 3,
        periodic: bool | Sequence[bool] = False,
    ):
        box = jnp.asarray(bounds, float)
        dim = max(np.size(grid_size), np.size(periodic), box.size // 2)
        if box.shape not in ((2,), (dim, 2)) or dim > MAX_DIMENSIONS:
            raise ValueError(
                f"`bounds` must be (low, high), or one such pair for each of up to "
                f"{MAX_DIMENSIONS} axes; got shape {box.shape} for {dim} axes."
            )
        sizes = _per_axis("grid_size", grid_size, dim, numbers.Integral, "a whole number")
        flags = _per_axis("periodic", periodic, dim, bool | np.bool_, "True or False")
        if not (isinstance(alpha, numbers.Integral) and dim / 2 < int(alpha) <= MAX_ALPHA):
            raise ValueError(
                f"In {dim}D, `alpha` must be a whole number from {dim // 2 + 1} (above D/2) to "
                f"{MAX_ALPHA}, and static under jit; got {alpha!r}."
            )
        if min(sizes) <= alpha:
            raise ValueError(f"`alpha={alpha}` needs a `grid_size` of at least {alpha + 1}.")
        self.bounds, self.alpha = jnp.broadcast_to(box, (dim, 2)), int(alpha)
        self.grid_size, self.periodic = tuple(map(int, sizes)), tuple(map(bool, flags))

    @property
    def lengths(self) -> Float[Array, " dim"]:
        """The sides of the box."""
        low, high = jnp.unstack(self.bounds, axis=-1)
        return high - low

    @property
    def volume(self) -> Scalar:
        """V, that of the box."""
        return jnp.prod(self.lengths, axis=-1)

    @property
    @with_default_checks
    def cell_volume(self) -> Scalar:
        """The volume of one cell."""
        return self.volume / math.prod(self.grid_size)

    @property
    @with_default_checks
    def centers(self) -> tuple[Float[Array, " cells"], ...]:
        """The middle of each cell: one array per axis."""
        return tuple(
            self.bounds[..., a, :1] + self.lengths[..., a, None] * (jnp.arange(size) + 0.5) / size
            for a, size in enumerate(self.grid_size)
        )


def is_box(cells: Box) -> Bool[Array, ""]:
    return jnp.all((cells.lengths > 0) & (cells.lengths < jnp.inf))


def on_cells(cells: Box, name: str, values: ArrayLike) -> Float[Array, "*grid"]:
    values = jnp.asarray(values, cells.bounds.dtype)
    if values.shape != cells.grid_size:
        raise ValueError(
            f"`{name}` must have the grid's shape {cells.grid_size}; got {values.shape}. Count "
            "samples with `prior.count`, and use `jax.vmap` for a batch."
        )
    return values


def _shift(cells: Box, open_line: bool) -> Scalar:
    """By how much the paper's t exceeds a problem's own.

    The problem's unit of length is the longest side, so that its softest mode is the usual one.
    """
    softest = log_softest(cells.alpha, open_line)
    log_lengths = jnp.log(cells.lengths)
    return softest - 2 * cells.alpha * jnp.max(log_lengths) + jnp.sum(log_lengths)


def pose(cells: Box, likelihood: Counts) -> tuple[Problem, Scalar]:
    """The problem, and its `_shift` of t."""
    if len(cells.grid_size) > 1:
        return pose_spectral(cells, likelihood)
    solver, alpha = "cyclic" if cells.periodic[0] else "auto", cells.alpha
    return banded_problem(likelihood, solver, alpha, alpha, alpha), _shift(cells, solver == "auto")


def pose_spectral(cells: Box, likelihood: Counts) -> tuple[Problem, Scalar]:
    """The same in Hartley modes. For an open line that is another prior, with padding."""
    solver = spectral_solver(cells.grid_size, cells.periodic, trend=False)
    metric = jnp.diag((jnp.max(cells.lengths) / cells.lengths) ** 2)
    problem = spectral_problem(likelihood, solver, cells.alpha, metric)
    t_end = jnp.max(problem.log_stiffness) + MARGIN
    return dataclasses.replace(problem, t_end=t_end), _shift(cells, False)
