"""How far a selection or a support reaches along each axis, so that the box can end there."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._intake import array_module

# Each round looks at this many places between the last that was inside and the next.
_PLACES, _ROUNDS = 24, 5
# By dimension: the places along each of the other axes.
_ACROSS = {1: 1, 2: 193, 3: 33}


def _mesh(along: Any, a: int, box: Any) -> Any:
    """Of shape (2, places, across, D): `along` axis a from both ends, and across the box."""
    xp, dim = array_module(along, box), len(box)
    steps = np.meshgrid(*[np.linspace(0, 1, _ACROSS[dim])] * (dim - 1), indexing="ij")
    others = (ends for b, ends in enumerate(box) if b != a)
    columns = [low + (high - low) * step.ravel() for (low, high), step in zip(others, steps)]
    columns.insert(a, along[..., None])
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)


def reach_of(is_inside: Callable[[Any], Any], middle: Any, span: Any, box: Any) -> Any:
    """Of shape (D, 2): the last places inside, or infinite where those are the `box`'s own ends.

    It looks outwards from the data's `middle`, and takes their `span` to be inside.
    """
    xp, outward = array_module(middle, span, box), np.array([-1, 1])
    parts, index = np.linspace(0, 1, _PLACES + 1), np.arange(_PLACES + 1)
    inner, outer = xp.stack([middle, middle], axis=1), box
    for _ in range(_ROUNDS):
        places = inner[..., None] + (outer - inner)[..., None] * parts
        inside = is_inside(xp.stack([_mesh(along, a, box) for a, along in enumerate(places)]))
        xp = array_module(inside, places)
        held = outward[:, None] * (places - span[..., None]) <= 0
        last = xp.max(xp.where(xp.any(inside, axis=-1) | held, index, 0), axis=-1)
        width = (outer - inner) / _PLACES
        inner, outer = inner + last * width, inner + xp.minimum(last + 1, _PLACES) * width
    return xp.where(inner == outer, outward * np.inf, inner)


def rounded_outwards(ends: Any, middle: Any, span: Any, bits: int, spare: float) -> Any:
    """To so many bits of their distance from the middle, so that they stay put as the data move."""
    xp, outward = array_module(ends, middle, span), np.array([-1, 1])
    finite = xp.where(xp.isfinite(ends), ends, span)
    step = 2.0 ** (xp.floor(xp.log2(xp.abs(finite - middle[:, None]) + 1e-30)) - bits)
    rounded = xp.maximum(xp.ceil(outward * finite / step + spare) * step, outward * span)
    return xp.where(xp.isfinite(ends), outward * rounded + 0.0, ends)
