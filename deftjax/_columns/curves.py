"""The place and the scale of one column, each a sum of smooth curves in other columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, clip, product, select, stacked
from ..core._modal import root_of, shortened
from .shear import KNOTS

# The degrees of freedom of Student's t, under which an outlier moves nothing.
_DEGREES = 6.0
# The knots reach this share of an input's range past each of its ends.
BEYOND = 0.15
# The scale stays within e to this many of the usual one.
_WIDEST = 7.0


class Curves(NamedTuple):
    tables: Float[Array, "inputs knots 2"]  # place and ln scale; the first has the constants
    freedom: Scalar  # their effective number of parameters
    fitted: Float[Array, "2 n"]


class _Half(NamedTuple):
    """The curves of either the place or ln of the scale."""

    coefficients: Float[Array, " features"]
    stiffness: Float[Array, " groups"]
    freedom: Float[Array, " groups"]
    fitted: Float[Array, " n"]


def _features(inputs: Float[Array, "inputs n"], count: int) -> Float[Array, "inputs features n"]:
    line = 2 * clip(inputs, -BEYOND, 1 + BEYOND)[:, None] - 1
    waves = np.pi * np.arange(1, count + 1, dtype=inputs.dtype)[:, None]
    return jnp.hstack([line, line * line, jnp.cos(waves * clip(inputs, 0, 1)[:, None])])


def fit_curves(
    inputs: Float[Array, "inputs n"],
    used: Bool[Array, " inputs"],
    y: Float[Array, " n"],
    blur: Float[Array, " n"] | float,
    mass: Float[Array, " n"],
    waves: int,
    turns: int,
) -> Curves:
    """The inputs run from 0 to 1, and `y` has about unit scale, with so much hidden by rounding.

    A curve is a line, a parabola and so many `waves`. Each of the three gets the stiffness of most
    evidence, by Fellner and Schall's updates.
    """
    count, dtype = len(inputs), y.dtype
    roughness = np.r_[0, np.tile(np.r_[1, 1, np.arange(1, waves + 1) ** 3.5], count)].astype(dtype)
    group = np.r_[-1, (3 * np.arange(count)[:, None] + np.minimum(range(waves + 2), 2)).ravel()]
    groups = (group == np.arange(3 * count)[:, None]).astype(dtype)
    design = (_features(inputs, waves) * used[:, None, None]).reshape(-1, len(y))
    design = jnp.pad(design, ((1, 0), (0, 0)), constant_values=1)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def turn(state: tuple[_Half, _Half], of_place: Array) -> tuple[tuple[_Half, _Half], None]:
        """Improve the first, and then let the two change places."""
        (old, stiffness, _, own), other = state
        place, log_scale = select(of_place, (own, other.fitted), (other.fitted, own))
        inverse = jnp.exp(-log_scale)
        z = (y - place) * inverse
        squares = z * z + (blur * inverse) ** 2
        trust = mass * (_DEGREES + 1) / (_DEGREES + squares)
        weight, score = select(
            of_place,
            (trust * inverse**2, trust * z * inverse),
            (mass * (2 * _DEGREES / (_DEGREES + 3)), trust * squares - mass),
        )
        precision = product(stiffness, groups) * roughness + 1e-3
        root = root_of(product(design * weight, design.T), precision)
        step = product(product(root, product(design, score) - precision * old), root)
        new = old + shortened(step, jnp.abs(product(step, design)) / (1 + of_place))
        freedom = clip(product(groups, 1 - precision * jnp.sum(root * root, axis=0)), 0)
        stiffness = (freedom + 1e-3) / (product(groups, roughness * new * new) + 1e-7)
        return (other, _Half(new, stiffness, freedom, product(new, design))), None

    ones = jnp.ones(3 * count, dtype)
    start = _Half(jnp.zeros(len(group), dtype), 1.0 * ones, ones, jnp.zeros_like(y))
    found = lax.scan(turn, (start, start), np.tile([True, False], turns))[0]
    coefficients, _, freedom, fitted = stacked(list(found))
    knots = jnp.asarray(np.linspace(-BEYOND, 1 + BEYOND, KNOTS, dtype=dtype)[None])
    tables = product(coefficients[:, 1:].reshape(2, count, -1), _features(knots, waves)[0])
    tables += coefficients[:, :1, None] * np.eye(count, 1, dtype=dtype)
    limits = np.array([np.inf, _WIDEST], dtype)
    tables = clip(jnp.moveaxis(tables, 0, -1), -limits, limits)
    return Curves(tables, jnp.sum(freedom * jnp.repeat(used, 3)), fitted)
