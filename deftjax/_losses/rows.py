"""Samples that are safe to fit: which rows count, how much, and what becomes of their ties."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._columns import copies_in, copies_in_two
from .._jax import Scalar, pick, ratio, take, total, zeros_unless
from .._status import Status, first_of
from .gaps import Evened, even_out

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
    weights: Column | None  # 0 unless kept; their sum is Kish's effective size
    code: Code
    copies: Scalar  # the rows that make one sample
    # Of each column, once it is `surveyed`.
    unit: Float[Array, " dim"] | None = None
    levels: Int[Array, "dim n"] | None = None

    @property
    def own(self) -> Column:
        """What each row would count for, were none a copy."""
        return self.kept.astype(self.columns.dtype) if self.weights is None else self.weights

    @property
    def mass(self) -> Column:
        """In samples."""
        return self.own / self.copies

    @property
    def size(self) -> Scalar:
        return jnp.sum(self.mass)

    def only(self, columns: np.ndarray) -> "Rows":
        unit, levels = take((self.unit, self.levels), columns)
        return self._replace(columns=self.columns[columns], unit=unit, levels=levels)

    def mean(self, values: Column) -> Scalar:
        return total(jnp.where(self.kept, values, 0) * self.own) / jnp.sum(self.own)


def screen(points: Float[Array, "n dim"], weights: Column | None = None) -> Rows:
    columns, row, bad = points.T, jnp.arange(len(points)), []
    kept = jnp.all(jnp.isfinite(columns), axis=0)
    if weights is not None:
        valid = jnp.isfinite(weights) & (weights >= 0)
        wrong = jnp.any(kept & ~valid & ~jnp.isnan(weights)) | jnp.any(kept) & jnp.all(weights == 0)
        bad, kept = [(wrong, Status.BAD_WEIGHTS)], kept & valid & (weights > 0)
    some = pick(lax.stop_gradient(columns), jnp.argmax(kept)[None], 1)
    code = first_of(
        *bad,
        (~jnp.any(kept), Status.NO_DATA),
        (jnp.sum(kept) < 3, Status.TOO_FEW),
        (~jnp.all(jnp.any(kept & (columns != some), axis=1)), Status.CONSTANT),
    )
    ok = code == Status.OK
    if weights is not None:
        weights = jnp.where(ok & kept, weights, ~ok)
        weights = ratio(weights, lax.stop_gradient(jnp.max(weights)))
        weights *= jnp.sum(weights) / jnp.sum(weights * weights)
    columns = jnp.where(ok & kept, columns, jnp.where(ok, some, row.astype(points.dtype)))
    return Rows(columns, kept | ~ok, weights, code, jnp.ones((), points.dtype))


def verdict(value: Scalar, *codes: Code) -> tuple[Scalar, Code]:
    """The first code that is not OK, and then NaN for the value."""
    code = first_of(*((one != Status.OK, one) for one in codes))
    return jnp.where(code == Status.OK, value, jnp.nan), code


def _survey(columns: Columns, mass: Column, opens: bool) -> tuple[Evened, Bool[Array, ""]]:
    """Also whether any rows may be copies."""
    found = jax.vmap(lambda x, stride: even_out(x, mass, stride, opens))(
        columns, _STRIDES[: len(columns)]
    )
    return found, jnp.all(found.tied)


def surveyed(rows: Rows, opens: bool = False) -> Rows:
    """Ready for a smooth density. If it `opens` room for point masses, that is in other units."""
    (columns, unit, levels, _), tied = _survey(rows.columns, rows.own, opens)
    given = rows.columns.T, rows.kept.astype(columns.dtype)
    copies = 1 + tied * zeros_unless(tied, lambda *rows: copies_in(*rows) - 1, *given)
    return rows._replace(columns=columns, copies=copies, unit=unit, levels=levels)


def surveyed_together(both: Rows) -> Rows:
    """Two samples along a leading axis, which go through one map."""
    pooled, kept = jnp.concatenate(both.columns, axis=1), both.kept.ravel()
    (columns, unit, *_), tied = _survey(pooled, both.own.ravel(), True)
    own = (kept * np.repeat(np.eye(2, dtype=bool), both.kept.shape[1], axis=1)).astype(unit.dtype)
    copies = 1 + tied * zeros_unless(tied, lambda *rows: copies_in_two(*rows) - 1, pooled.T, own)
    columns = jnp.stack(jnp.split(columns, 2, axis=1))
    return both._replace(columns=columns, copies=copies, unit=jnp.stack([unit, unit]))
