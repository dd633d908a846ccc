"""The entries of a record that hold a frame."""

from typing import Any

import numpy as np

from .._columns import KNOTS, STRAIGHT, Axis, Bends, Frame, Shear

Arrays = dict[str, Any]

_SHEAR = ("frame_sheared", "frame_slopes", "frame_middle", "frame_inner")
_BENDS = ("frame_first", "frame_lean", "frame_reach", "frame_curves", "frame_freedom")


def frame_arrays(frame: Frame) -> Arrays:
    arrays = {"frame_warped": frame.warped} | dict(zip(_SHEAR, frame.shear or ()))
    return arrays | dict(zip(_BENDS, frame.shear and frame.shear.bends or ()))


def frame_from(axes: tuple[Axis, ...], arrays: Arrays) -> Frame:
    bends = Bends._make(arrays[key] for key in _BENDS) if _BENDS[0] in arrays else None
    shear = Shear._make([*(arrays[key] for key in _SHEAR), bends]) if _SHEAR[0] in arrays else None
    return Frame(axes, arrays["frame_warped"], shear)


def frame_shapes(dim: int) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = dict(zip(_SHEAR, [(dim,), (dim, dim), (dim,), (dim, 4)]))
    return shapes | dict(zip(_BENDS, [(), (dim, dim), (dim, 2), (dim, dim, KNOTS, 2)]))


def frame_from_5(arrays: Arrays, dim: int) -> Arrays:
    """Up to version 5, each residual had the entries of an axis, with a scale of 0 if unwarped."""
    if "inner_low_0" not in arrays:
        return arrays
    others = {key: x for key, x in arrays.items() if not key.startswith("inner_")}
    if arrays["inner_low_0"] is None:
        return others | {"frame_inner": None}
    low, high, centre, scale = (
        np.stack([arrays[f"inner_{key}_{a}"] for a in range(dim)], axis=-1).astype(float)
        for key in ("low", "high", "center", "scale")
    )
    centre, scale = np.where(scale > 0, [centre, scale], [0 * low, STRAIGHT * (high - low)])
    start, end = np.arcsinh((np.stack([low, high]) - centre) / scale)
    inner = np.stack([centre, scale, start, end - start], axis=-1)
    return others | {"frame_inner": inner.astype(arrays["inner_low_0"].dtype)}
