"""Rounded values among censored rows. Each becomes the interval that rounds to it.

A limit then has to move to the end of such an interval. If "below 5" overlapped the values that
round to 5, one spike in the overlap would explain both.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._columns import Ties, blur_of, locate
from .._jax import Scalar

Column = Float[Array, " n"]


def _below(
    values: Column,
    halves: Column,
    exact: Bool[Array, " n"],
    lower: Column,
    upper: Column,
    tied: Column,
) -> tuple[Column, Column]:
    """The exact rows' lower ends, and the upper ends of the rows that reach below them all.

    `tied` is half the interval of the exact value that equals each upper end, or 0.
    """
    least = jnp.min(jnp.where(exact, values, jnp.inf))
    gap = jnp.min(jnp.where(exact & (values > least), values, jnp.inf)) - least
    half = jnp.minimum(jnp.max(jnp.where(exact & (values == least), halves, 0)), gap / 2)
    floor, reaching = least - half, (lower < upper) & (lower < least - 2 * half)
    meets = reaching & (jnp.abs(upper - floor) < 2.01 * half)
    moved = jnp.where(meets, floor, jnp.where(reaching, upper - jnp.minimum(tied, half), upper))
    return jnp.where(jnp.any(meets), jnp.maximum(values - halves, floor), values - halves), moved


def unrounded(
    lower: Column, upper: Column, exact: Bool[Array, " n"], ties: Ties, step: Scalar, stated: Scalar
) -> tuple[Column, Column]:
    """`ties` and `step` are those of the `exact` rows. Rows that do not count have equal ends."""

    def half_at(x: Column) -> Column:
        return math.sqrt(3) * blur_of(jnp.where(jnp.isfinite(x), x, 0), ties, step, stated)

    def tied(x: Column) -> Column:
        table, fixed = lax.stop_gradient((ties.table.values, jnp.where(jnp.isfinite(x), x, 0)))
        return jnp.where(locate(fixed, table)[1], half_at(x), 0)

    values, halves = jnp.where(exact, lower, 0), half_at(lower)
    starts, uppers = _below(values, halves, exact, lower, upper, tied(upper))
    ends, lowers = (-x for x in _below(-values, halves, exact, -upper, -lower, tied(lower)))
    whole = lowers < uppers
    return (
        jnp.where(exact, starts, jnp.where(whole, lowers, lower)),
        jnp.where(exact, ends, jnp.where(whole, uppers, upper)),
    )
