"""Samples that are safe to fit: which rows count, and what becomes of their ties."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._columns import rank
from .._jax import Scalar, count_below, count_up_to, total
from .._status import Status, first_of

Column = Float[Array, " n"]
Columns = Float[Array, "dim n"]
Kept = Bool[Array, " n"]
Code = Int[Array, ""]

# 2³² over the powers of the root of x⁴ = x + 1. Their multiples fill a cube evenly.
_STRIDES = np.array([3518319155, 2882110345, 2360945575], np.uint32)


class Rows(NamedTuple):
    """Stand-ins, unless the `code` is OK."""

    columns: Columns
    kept: Kept
    code: Code

    def mean(self, values: Column) -> Scalar:
        return total(jnp.where(self.kept, values, 0)) / jnp.sum(self.kept)


def screen(points: Float[Array, "n dim"]) -> Rows:
    columns = points.T
    kept, row = jnp.all(jnp.isfinite(columns), axis=0), jnp.arange(len(points))
    some = lax.stop_gradient(columns[:, jnp.argmax(kept), None])
    code = first_of(
        (~jnp.any(kept), Status.NO_DATA),
        (jnp.sum(kept) < 3, Status.TOO_FEW),
        (~jnp.all(jnp.any(kept & (columns != some), axis=1)), Status.CONSTANT),
    )
    ok = code == Status.OK
    others = jnp.where(ok, some, row.astype(points.dtype))
    return Rows(jnp.where(ok & kept, columns, others), kept | ~ok, code)


def verdict(value: Scalar, *codes: Code) -> tuple[Scalar, Code]:
    """The first code that is not OK, and then NaN for the value."""
    code = first_of(*((one != Status.OK, one) for one in codes))
    return jnp.where(code == Status.OK, value, jnp.nan), code


def in_order(column: Column, kept: Kept) -> Column:
    """Sorted, with no derivative, and then inf for the rows that do not count."""
    return rank(column, kept, None, None).values


def untied(rows: Rows) -> Rows:
    """Equal values spread evenly, halfway to the nearest other one.

    Rounded values then have the entropy of their histogram, and labels keep their information.
    """

    def spread(x: Column, stride: Any) -> Column:
        fixed, ordered = lax.stop_gradient(x), in_order(x, rows.kept)
        first, last = count_below(ordered, fixed), count_up_to(ordered, fixed)
        around = jnp.pad(ordered, 1, constant_values=jnp.inf)[jnp.stack([first, last + 1])]
        width = jnp.where(last > first + 1, jnp.min(jnp.abs(around - fixed), axis=0), 0)
        # The widths move with the column's scale.
        size = rows.mean(jnp.abs(x - rows.mean(x)))
        places = (jnp.arange(x.size, dtype=jnp.uint32) * stride).astype(x.dtype) / 2.0**32 - 0.5
        return x + places * width * (size / lax.stop_gradient(size))

    return rows._replace(columns=jax.vmap(spread)(rows.columns, _STRIDES[: len(rows.columns)]))
