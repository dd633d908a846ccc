"""Samples that are safe to fit: which rows count, and what becomes of their ties."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._columns import Glance, copies_in, copies_in_two, glance, rank
from .._jax import Scalar, count_below, count_up_to, if_needed, pick, take, total, zeros_unless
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
    copies: Scalar  # the rows that make one sample
    # Of each column, once it is `surveyed`. Its middle is then at zero.
    unit: Float[Array, " dim"] | None = None

    @property
    def size(self) -> Scalar:
        """The number of samples."""
        return jnp.sum(self.kept, dtype=self.columns.dtype) / self.copies

    def only(self, columns: np.ndarray) -> "Rows":
        return self._replace(columns=self.columns[columns], unit=take(self.unit, columns))

    def mean(self, values: Column) -> Scalar:
        return total(jnp.where(self.kept, values, 0)) / jnp.sum(self.kept)


def screen(points: Float[Array, "n dim"]) -> Rows:
    columns = points.T
    kept, row = jnp.all(jnp.isfinite(columns), axis=0), jnp.arange(len(points))
    some = pick(lax.stop_gradient(columns), jnp.argmax(kept)[None], 1)
    code = first_of(
        (~jnp.any(kept), Status.NO_DATA),
        (jnp.sum(kept) < 3, Status.TOO_FEW),
        (~jnp.all(jnp.any(kept & (columns != some), axis=1)), Status.CONSTANT),
    )
    ok = code == Status.OK
    others = jnp.where(ok, some, row.astype(points.dtype))
    return Rows(jnp.where(ok & kept, columns, others), kept | ~ok, code, jnp.ones((), points.dtype))


def verdict(value: Scalar, *codes: Code) -> tuple[Scalar, Code]:
    """The first code that is not OK, and then NaN for the value."""
    code = first_of(*((one != Status.OK, one) for one in codes))
    return jnp.where(code == Status.OK, value, jnp.nan), code


def _spread(x: Column, kept: Kept, stride: Any, room: Column) -> Column:
    """Equal values go evenly over their `room`, and halfway on to the nearest other one.

    Rounded values then have the entropy of their histogram, and labels keep their information.
    """
    fixed, ordered = lax.stop_gradient(x), rank(x, kept, None, None).values
    first, last = count_below(ordered, fixed), count_up_to(ordered, fixed)
    around = pick(jnp.pad(ordered, 1, constant_values=jnp.inf), jnp.stack([first, last + 1]))
    width = jnp.where(last > first + 1, jnp.min(jnp.abs(around - fixed), axis=0) + room / 2, 0)
    # The widths move with the column's scale.
    size = total(jnp.where(kept, jnp.abs(x - total(x * kept) / jnp.sum(kept)), 0))
    places = (jnp.arange(x.size, dtype=jnp.uint32) * stride).astype(x.dtype) / 2.0**32 - 0.5
    return x + places * lax.stop_gradient(width) * (size / lax.stop_gradient(size))


def _survey(columns: Columns, kept: Kept, opens: bool) -> tuple[Columns, Array, Bool[Array, ""]]:
    """The columns without far gaps or ties, their units, and whether any rows may be copies."""
    seen = jax.vmap(lambda x: glance(rank(x, kept, None, None), opens))(columns)

    def mapped(x: Column, one: Glance, stride: Any) -> Column:
        x = x - one.middle
        y = one.spacing.at(x)

        def untied() -> Column:
            return jnp.where(one.tied, _spread(y, kept, stride, one.spacing.room_at(x)), y)

        return if_needed(one.tied, untied, lambda: y)

    return jax.vmap(mapped)(columns, seen, _STRIDES[: len(columns)]), seen.unit, jnp.all(seen.tied)


def surveyed(rows: Rows, opens: bool = False) -> Rows:
    """Ready for a smooth density. If it `opens` room for point masses, that is in other units."""
    columns, unit, tied = _survey(rows.columns, rows.kept, opens)
    given = rows.columns.T, rows.kept.astype(columns.dtype)
    copies = 1 + tied * zeros_unless(tied, lambda *rows: copies_in(*rows) - 1, *given)
    return rows._replace(columns=columns, copies=copies, unit=unit)


def surveyed_together(both: Rows) -> Rows:
    """Two samples along a leading axis, which go through one map."""
    pooled, kept = jnp.concatenate(both.columns, axis=1), both.kept.ravel()
    columns, unit, tied = _survey(pooled, kept, True)
    own = (kept * np.repeat(np.eye(2, dtype=bool), both.kept.shape[1], axis=1)).astype(unit.dtype)
    copies = 1 + tied * zeros_unless(tied, lambda *rows: copies_in_two(*rows) - 1, pooled.T, own)
    columns = jnp.stack(jnp.split(columns, 2, axis=1))
    return both._replace(columns=columns, copies=copies, unit=jnp.stack([unit, unit]))
