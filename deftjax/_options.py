"""The static choices behind a fit, checked before anything is allocated."""

import math
import operator
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

Binning = Literal["linear", "nearest"]
Warp = Literal["auto", "none", "log", "asinh"]
SolverName = Literal["auto", "banded", "spectral"]
GridSize = int | Sequence[int] | None
Periodic = bool | Sequence[bool]

MAX_DIMENSIONS = 3
# 128³, or 1448². The padded 3D solver then holds several GB.
MAX_CELLS = 2**21
# Interpolation reads four cells.
MIN_CELLS = 4
# Beyond this, the range of Δ's eigenvalues outgrows float32 on a large grid.
MAX_ALPHA = 6
# The order used when a length scale is given without one: the most accurate single choice.
_FIXED_ALPHA = 3
_GRID_SIZE = {1: 192, 2: 64, 3: 32}


class Layout(NamedTuple):
    """How samples become counts."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    warps: tuple[str, ...]
    binning: str
    survey: bool = True  # False where it is known that no warp and no rounding will be found


class Model(NamedTuple):
    """How counts become a density."""

    alpha: int | None  # None: the default, which lets the evidence shape the prior
    solver: str
    scale: str  # "chosen", "fixed", or "tuned" per axis
    binning: str


def per_axis(name: str, value: Any, dim: int) -> tuple[Any, ...]:
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return (value,) * dim
    if len(value) != dim:
        raise ValueError(f"`{name}` has {len(value)} entries. Give one, or one per axis ({dim}).")
    return tuple(value)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, float) and value % 1 == 0:
        return whole_number(name, int(value), least)
    try:
        number = operator.index(value)  # pyright: ignore[reportArgumentType]
    except TypeError:
        raise ValueError(
            f"`{name}` must be an integer, and static under jit; got {value!r}."
        ) from None
    if number < least or isinstance(value, bool):
        raise ValueError(f"`{name}` must be an integer of at least {least}; got {value}.")
    return number


def one_of(name: str, value: Any, *allowed: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def make_layout(
    dim: int, grid_size: GridSize, periodic: Periodic, warp: Any, binning: str
) -> Layout:
    sizes = per_axis("grid_size", _GRID_SIZE[dim] if grid_size is None else grid_size, dim)
    shape = tuple(whole_number("grid_size", n, MIN_CELLS) for n in sizes)
    if math.prod(shape) > MAX_CELLS:
        raise ValueError(
            f"A grid of shape {shape} is over the limit of {MAX_CELLS:,} cells. "
            "Lower `grid_size`, and narrow `bounds` or set `warp` for more detail."
        )
    flags = per_axis("periodic", periodic, dim)
    if not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(f"`periodic` must be True or False, or one such per axis; got {periodic}.")
    warps = [
        one_of("warp", "none" if w is None else w, "auto", "none", "log", "asinh")
        for w in per_axis("warp", warp, dim)
    ]
    if any(flag and w in ("log", "asinh") for flag, w in zip(flags, warps)):
        raise ValueError("A periodic axis cannot be warped. Leave out `warp` or `periodic` there.")
    warps = tuple("none" if flag else w for flag, w in zip(flags, warps))
    return Layout(
        shape, tuple(map(bool, flags)), warps, one_of("binning", binning, "linear", "nearest")
    )


def make_model(layout: Layout, alpha: Any, solver: str, scale: str) -> Model:
    dim = len(layout.shape)
    if alpha is None and scale == "fixed":
        alpha = _FIXED_ALPHA
    if alpha is not None:
        alpha = whole_number("alpha", alpha, 1)
        if not dim / 2 < alpha <= MAX_ALPHA:
            raise ValueError(
                f"In {dim}D, `alpha` must be from {dim // 2 + 1} (above D/2) to the limit of "
                f"{MAX_ALPHA}; got {alpha}."
            )
        if alpha > min(layout.shape):
            raise ValueError(f"`alpha={alpha}` needs a `grid_size` of at least {alpha}.")
    open_line = layout.periodic == (False,)
    if one_of("solver", solver, "auto", "banded", "spectral") == "auto":
        solver = "banded" if open_line else "spectral"
    if solver == "banded" and not open_line:
        raise ValueError("The banded solver takes one open axis only. Use solver='spectral'.")
    if scale == "tuned" and (dim == 1 or alpha is None):
        scale = "chosen"
    return Model(alpha, solver, scale, layout.binning)
