"""The map from base coordinates to a frame's residuals, which leaves a thin or curved cloud round.

The axes are taken in turn, from the first and round. Each later one is measured from a line and
from curves in those before it, and in a scale that follows them too. The first may lean on the
others, so that a cloud can be followed along a diagonal. All lengths are in boxes.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax import Scalar, clip, pick, product, rounded_once

# The points at which a curve is tabulated.
KNOTS = 129
# An asinh whose scale is this many times its range is straight in float32.
STRAIGHT = 1e4


class Bends(NamedTuple):
    first: Int[Array, ""]  # axis
    lean: Float[Array, "dim dim"]  # what each axis takes from the others: only the first, if any
    reach: Float[Array, "dim 2"]  # the start and the length of the knots along each axis
    curves: Float[Array, "dim dim knots 2"]  # of each axis, in each other: place and ln scale
    freedom: Scalar  # their effective number of parameters


@jax.jit
def on_curve(curve: Float[Array, "knots 2"], reach: Array, v: Array) -> tuple[Array, Array]:
    """It is level beyond its knots."""
    place = rounded_once(clip((v - reach[0]) / reach[1], 0, 1 - 1e-6) * (KNOTS - 1))
    knot = place.astype(jnp.int32)
    both = pick(jnp.concatenate([curve[:-1], jnp.diff(curve, axis=0)], axis=1), knot)
    value, log_scale, rise, growth = jnp.unstack(both, axis=-1)
    return value + (place - knot) * rise, log_scale + (place - knot) * growth


@jax.jit
def _to_unit(inner: Float[Array, "4"], residual: Array) -> tuple[Array, Array]:
    centre, scale, start, length = inner
    z = (residual - centre) / scale
    return (jnp.arcsinh(z) - start) / length, jnp.log(scale * length) + jnp.log1p(z * z) / 2


@jax.jit
def _from_unit(inner: Float[Array, "4"], unit: Array) -> tuple[Array, Array]:
    centre, scale, start, length = inner
    z = jnp.sinh(start + unit * length)
    return centre + scale * z, jnp.log(scale * length) + jnp.log1p(z * z) / 2


def inner_of(low: Array, high: Array, centre: Array, scale: Array) -> Float[Array, "*dim 4"]:
    """For residuals from `low` to `high`."""
    start, end = jnp.arcsinh((jnp.stack([low, high]) - centre) / scale)
    return jnp.stack([centre, scale, start, end - start], axis=-1)


class Shear(NamedTuple):
    sheared: Bool[Array, " dim"]  # which axes lay their cells over a residual
    slopes: Float[Array, "dim dim"]  # of each axis on those before it
    middle: Float[Array, " dim"]
    # The residuals' cells are even in an asinh: its centre and scale, and their start and length.
    inner: Float[Array, "dim 4"]
    bends: Bends | None = None  # without them, it is straight and the axes are in their own order

    def others(self, b: int) -> list[int]:
        """The axes that may come before this one."""
        return [a for a in range(len(self.middle)) if (a != b if self.bends else a < b)]

    def lean(self, b: int, centred: Any) -> Any:
        """What axis b takes from the others, whose base coordinates are measured from `middle`."""
        return sum(self.bends.lean[b, a] * centred[a] for a in self.others(b)) if self.bends else 0

    def line(self, b: int, v: Any, before: Iterable[int]) -> tuple[Any, Any]:
        """The place and ln of the scale of axis b, from the leaned coordinates of some others."""
        place, log_scale = 0, 0.0
        for a in before:
            place += self.slopes[b, a] * v[a]
            if self.bends:
                bend, growth = on_curve(self.bends.curves[b, a], self.bends.reach[a], v[a])
                place, log_scale = place + bend, log_scale + growth
        return place, log_scale

    def residuals(self, base: list[Array]) -> list[tuple[Array, Any]]:
        """For each axis, at these base coordinates: its residual, and ln of the scale of that."""
        centred = [one - middle for one, middle in zip(base, self.middle)]
        v = [one + self.lean(b, centred) for b, one in enumerate(centred)]
        lines = [self.line(b, v, self.others(b)) for b in range(len(v))]
        return [((one - place) * jnp.exp(-scale), scale) for one, (place, scale) in zip(v, lines)]

    def to_unit(self, b: int, residual: Array, log_scale: Any) -> tuple[Array, Array]:
        """From a residual to its share of the way across the cells, and ln of their span."""
        unit, log_span = _to_unit(self.inner[b], residual)
        return unit, log_span + log_scale

    def from_unit(self, b: int, unit: Array, line: tuple[Any, Any]) -> tuple[Array, Array]:
        residual, log_span = _from_unit(self.inner[b], unit)
        return line[0] + residual * jnp.exp(line[1]), log_span + line[1]

    @property
    def sides(self) -> Float[Array, "dim dim"]:
        """The frame's edges as columns, were it straight."""
        eye = jnp.eye(len(self.middle), dtype=self.middle.dtype)
        # The slopes are triangular in some order, so this series ends.
        back = eye + product(self.slopes, eye + self.slopes)
        back = product(eye - self.bends.lean, back) if self.bends else back
        return back * jnp.where(self.sheared, self.inner[:, 1] * self.inner[:, 3], 1)
