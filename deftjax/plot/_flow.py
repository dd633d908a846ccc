"""Plots along the flow, from long length scales to short."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from .._result import Estimate, Path, continuous_part
from .._runtime import keeps_precision
from ._canvas import axes_for, single
from ._scales import Scale, name_of


def _first_lengths(path: Path) -> np.ndarray:
    return np.reshape(path.length_scales, (len(path.log_evidence), -1))[:, 0]


@keeps_precision
def flow(fit: Estimate, ax: Axes | None = None, *, path: Path | None = None) -> Axes:
    """A heat map of a 1D density at every length scale, with ℓ* marked."""
    single(fit, 1)
    fit = continuous_part(fit)[0] if path is None else fit
    ax, path = axes_for(ax), fit.path() if path is None else path
    along, x = Scale(ax, "x", [(fit, 0)]), fit.grid.centers[0]
    colours = PowerNorm(0.7, 0, 1.5 * np.max(np.asarray(fit.density) * along.stretch(x)))
    grid = along.place(x), _first_lengths(path), np.asarray(path.densities) * along.stretch(x)
    mesh = ax.pcolormesh(*grid, norm=colours, shading="gouraud", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=along.per, extend="max")
    ax.axhline(float(fit.length_scale), color="white", linestyle="--", linewidth=1)
    ax.set(yscale="log", ylabel="length scale ℓ")
    return ax


@keeps_precision
def evidence(fit: Estimate, ax: Axes | None = None, *, path: Path | None = None) -> Axes:
    """The log evidence, relative to ℓ*, against the first axis's length scale."""
    single(fit, 1, 2, 3)
    ax, path = axes_for(ax), fit.path() if path is None else path
    best = float(np.ravel(fit.length_scale)[0])
    ax.plot(_first_lengths(path), path.log_evidence - fit.log_evidence)
    ax.axvline(best, color="0.4", linestyle="--", linewidth=1)
    ax.text(
        best, 1.01, f"ℓ* = {best:.3g}", ha="center", va="bottom", transform=ax.get_xaxis_transform()
    )
    ax.set_xlabel(f"length scale ℓ of {name_of(fit, 0)}", parse_math=False)
    ax.set(xscale="log", ylabel="log evidence, relative to ℓ*")
    return ax
