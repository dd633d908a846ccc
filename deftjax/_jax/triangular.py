"""Lower triangular matrices of up to three rows, written out so that XLA can fuse them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "dim dim"]


def _assemble(rows: list[list[Any]]) -> Matrix:
    zero = jnp.zeros_like(rows[0][0])
    return jnp.stack([jnp.stack(row + [zero] * (len(rows) - len(row))) for row in rows])


def cholesky(matrix: Matrix) -> Matrix:
    """Of a matrix that is positive definite, or would be but for rounding."""
    rows: list[list[Any]] = []
    for b in range(len(matrix)):
        rows.append([])
        for a in range(b + 1):
            left = matrix[b, a] - sum(rows[b][c] * rows[a][c] for c in range(a))
            least = jnp.finfo(matrix.dtype).eps * matrix[b, b] + 1e-30
            rows[b].append(left / rows[a][a] if a < b else jnp.sqrt(jnp.maximum(left, least)))
    return _assemble(rows)


def of_rows(rows: Float[Array, "few dim"]) -> Float[Array, "few few"]:
    """The factor of rows · rowsᵀ by Gram and Schmidt, which keep the width of what is thin."""
    units, found = [], []
    for row in rows:
        parts = [jnp.sum(row * unit) for unit in units]
        rest = row - sum(part * unit for part, unit in zip(parts, units))
        length = jnp.sqrt(jnp.sum(rest * rest))
        units.append(rest / length)
        found.append([*parts, length])
    return _assemble(found)


def solve(lower: Matrix, columns: Sequence[Array]) -> list[Array]:
    """lower⁻¹ x, with one array for each component of x."""
    found: list[Array] = []
    for b, x in enumerate(columns):
        found.append((x - sum(lower[b, a] * found[a] for a in range(b))) / lower[b, b])
    return found


def apply(lower: Matrix, columns: Sequence[Array]) -> list[Any]:
    """lower · x, in the same form."""
    return [sum(lower[b, a] * columns[a] for a in range(b + 1)) for b in range(len(columns))]


def inverse(lower: Matrix) -> Matrix:
    return jnp.stack(solve(lower, list(jnp.eye(len(lower), dtype=lower.dtype))))


def log_det(lower: Float[Array, "*batch dim dim"]) -> Float[Array, "*batch"]:
    return jnp.asarray(sum(jnp.log(lower[..., a, a]) for a in range(lower.shape[-1])))
