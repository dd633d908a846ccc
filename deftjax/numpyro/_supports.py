"""The ranges that a density can have, and a sampler's way onto them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints, transforms


def box(bounds: Any) -> Any:
    low, high = jnp.moveaxis(jnp.asarray(bounds), -1, 0)
    if low.shape[-1] == 1:
        return constraints.interval(low[..., 0], high[..., 0])
    return constraints.independent(constraints.interval(low, high), 1)


class Range(constraints.Constraint):
    """The line, or what stated ends leave of a box. Which are stated may be traced."""

    def __init__(self, *parts: Any):
        self.parts = low, high, has_low, has_high = parts
        self.lower_bound = jnp.where(has_low, low, -jnp.inf)
        self.upper_bound = jnp.where(has_high, high, jnp.inf)

    def __call__(self, x: Any) -> Any:
        return (x >= self.lower_bound) & (x <= self.upper_bound)

    def feasible_like(self, prototype: Any) -> Any:
        low, high, *_ = self.parts_for(prototype)
        return jnp.broadcast_to((low + high) / 2, jnp.shape(prototype))

    def parts_for(self, values: Any) -> tuple[Any, ...]:
        return self.parts

    def tree_flatten(self) -> Any:
        names = "parts", "lower_bound", "upper_bound"
        return tuple(getattr(self, name) for name in names), (names, {})


class Line(Range, constraints.ParameterFreeConstraint):
    """No end is stated, so the box only tells a sampler where to start."""

    def __call__(self, x: Any) -> Any:
        return constraints.real(x)

    def parts_for(self, values: Any) -> tuple[Any, ...]:
        """A mixture has one value for several boxes, and gets the box that holds them all."""
        (low, high, *_), shape = self.parts, jnp.shape(values)
        sizes = zip(jnp.shape(low)[::-1], shape[::-1])
        if jnp.ndim(low) <= len(shape) and all(own in (1, size) for own, size in sizes):
            return self.parts
        return jnp.min(low), jnp.max(high), jnp.array(False), jnp.array(False)


class _OntoRange(transforms.Transform):
    """From the line, so that a sampler's first steps of about 1 stay within the box."""

    sign: Any = 1  # pyright: ignore[reportIncompatibleMethodOverride]

    def __init__(self, ends: Range):
        self.ends = ends

    @property
    def codomain(self) -> Range:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.ends

    def _parts(self, values: Any) -> tuple[Any, ...]:
        low, high, has_low, has_high = self.ends.parts_for(values)
        return low, high, (high - low) / 4, [has_low & has_high, has_low, has_high]

    def __call__(self, x: Any) -> Any:
        low, high, unit, cases = self._parts(x)
        ways = [low + 4 * unit * jax.nn.sigmoid(x), low + unit * jax.nn.softplus(x)]
        ways += [high - unit * jax.nn.softplus(-x)]
        return jnp.select(cases, ways, low + unit * (2 + x / 2))

    def _inverse(self, y: Any) -> Any:
        low, high, unit, cases = self._parts(y)
        above = jnp.where(cases[1], (y - low) / unit, 1)
        below = jnp.where(cases[2], (high - y) / unit, 1)
        up, down = (z + jnp.log(-jnp.expm1(-z)) for z in (above, below))
        return jnp.select(cases, [jnp.log(above / below), up, -down], 2 * (y - low) / unit - 4)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        *_, unit, cases = self._parts(x)
        up, down = jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x)
        return jnp.log(unit) + jnp.select(cases, [up + down + math.log(4), up, down], -math.log(2))

    def tree_flatten(self) -> Any:
        return (self.ends,), (("ends",), {})


transforms.biject_to.register(Range, _OntoRange)
transforms.biject_to.register(Line, _OntoRange)
