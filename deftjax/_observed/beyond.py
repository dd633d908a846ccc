"""Rows beyond the bounds, kept by a change of variables.

A row at a distance d past an end is moved to w·L/(1 + L) inside it, where L = ln(1 + d/w) and w is
half a cell. Its density is then the edge's times the slope of that map: a tail that starts at the
edge's value, falls a little faster than 1/d, and holds as much mass as the half cell.
"""

from typing import Any

import numpy as np

from .._columns import Layout
from .._intake import array_module

_INWARD = np.array([1, -1])


def folded(points: Any, factors: tuple, bounds: Any, layout: Layout) -> tuple[Any, Any]:
    """The rows, all inside the bounds, and the mean ln of the slopes that took them there."""
    xp = array_module(points, factors, bounds)
    mass = xp.all(xp.isfinite(points), axis=1).astype(points.dtype)
    for factor in (f for f in factors if f is not None):
        mass = mass * xp.where((factor > 0) & (factor < np.inf), factor, 0)
    used, shares = mass[:, None] > 0, (mass / xp.where(xp.any(mass > 0), xp.sum(mass), 1))[:, None]
    stated = xp.isfinite(bounds) & ~np.array(layout.periodic)[:, None]
    ends = xp.where(stated, bounds, 0)
    depth = _INWARD * (xp.where(used, points, 0)[..., None] - ends)
    # With one end only, the box is about twice the rows' mean distance from it.
    length = 2 * xp.sum(shares[..., None] * xp.abs(depth), axis=0)
    length = xp.where(xp.all(stated, axis=1, keepdims=True), xp.diff(ends), length)
    half = xp.where(length > 0, length, 1) / (2 * np.array(layout.shape)[:, None])
    beyond = used[..., None] & stated & (depth < 0)
    logs = xp.log1p(xp.where(beyond, -depth, 0) / half)
    inside = xp.where(beyond, ends + _INWARD * half * logs / (1 + logs), 0)
    points = xp.where(xp.any(beyond, axis=-1), xp.sum(inside, axis=-1), points)
    return points, -xp.sum(shares[..., None] * (logs + 2 * xp.log1p(logs)))
