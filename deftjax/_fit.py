"""The public fits: check the inputs, bin, solve, and report."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from . import _inputs
from ._estimate import Estimate
from ._fit_grid import Scale, fit_grid
from ._histogram import Histogram, from_counts, from_samples
from ._options import (
    MAX_DIMENSIONS,
    Binning,
    GridSize,
    Layout,
    Model,
    Periodic,
    SolverName,
    Warp,
    make_layout,
    make_model,
)
from ._status import DataError, FitWarning, Status
from ._tree import is_traced

Lengths = ArrayLike | Sequence[ArrayLike] | None
Warps = Warp | Sequence[Warp | None] | None


def plan(
    dim: int,
    *,
    grid_size: GridSize = None,
    alpha: int | None = None,
    periodic: Periodic = False,
    binning: Binning = "linear",
    length_scale: Lengths = None,
    correlation: ArrayLike | None = None,
    warp: Warps = None,
    solver: SolverName = "auto",
    tuned: bool = False,
) -> tuple[Layout, Model, Scale | None]:
    """Check the options, and settle the defaults that depend on others."""
    if warp is None:
        warp = "auto" if alpha is None and length_scale is None else "none"
    layout = make_layout(dim, grid_size, periodic, warp, binning)
    scale = _inputs.as_scale(length_scale, correlation, dim)
    choice = "fixed" if scale is not None else "tuned" if tuned else "chosen"
    return layout, make_model(layout, alpha, solver, choice), scale


def _solve(
    histogram: Histogram, scale: Scale | None, model: Model, names: tuple[str, ...] | None = None
) -> Estimate:
    """Fit, then raise or warn about the data unless the call is traced."""
    result, mixture = fit_grid(histogram, scale, model)
    estimate = Estimate(histogram, result, model, names)
    if is_traced(result.code):
        return estimate
    vars(estimate)["_fields"] = mixture
    status, dropped = Status(int(np.asarray(result.code))), int(np.asarray(histogram.num_dropped))
    if Status.GRID_LIMITED < status < Status.NOT_CONVERGED:
        raise DataError(status)
    if dropped:
        warnings.warn(
            f"{dropped} samples were dropped as non-finite or outside the bounds; the density is "
            "that of the rest. Widen `bounds` to keep the finite ones.",
            FitWarning,
            stacklevel=4,
        )
    if status != Status.OK:
        warnings.warn(status.message, FitWarning, stacklevel=4)
    return estimate


def _fit_samples(
    samples: Any, bounds: Any, weights: Any, repeats: Any, rounding: Any, **options: Any
) -> Estimate:
    points = _inputs.as_points(samples)
    rows, dim = points.shape
    layout, model, scale = plan(dim, **options)
    bounds = _inputs.as_bounds(bounds, dim)
    if weights is repeats is rounding is None and _inputs.is_ordinary(points, bounds, layout):
        layout = layout._replace(survey=False)
    packed = _inputs.pack(
        points,
        _inputs.as_factors("weights", weights, (rows,)),
        _inputs.as_factors("repeats", repeats, (rows,)),
        bounds,
        _inputs.as_rounding(rounding, layout),
        layout,
    )
    return _solve(from_samples(packed, layout), scale, model, _inputs.column_names(samples))


def fit(
    samples: Any,
    bounds: Any = None,
    *,
    grid_size: GridSize = None,
    alpha: int | None = None,
    periodic: Periodic = False,
    binning: Binning = "linear",
    length_scale: Lengths = None,
    correlation: ArrayLike | None = None,
    weights: Any = None,
    repeats: Any = None,
    rounding: Lengths = None,
    warp: Warps = None,
    solver: SolverName = "auto",
) -> Estimate:
    """Estimate the density of `samples`, of shape (N,) or (N, D) with D ≤ 3.

    Args:
        bounds: (low, high), or one pair per axis. None, for all or for one end, is chosen from
            the data. Both ends count as inside.
        grid_size: cells inside the bounds, in all or per axis: 192, 64² or 32³ by default.
        alpha: the order of the penalised derivative, for the plain model of the paper. Left out,
            the evidence shapes the prior as well, which is more accurate.
        periodic: one flag, or one per axis. With bounds, such an axis wraps samples and queries.
        binning: "linear", which is differentiable, or "nearest", the paper's histogram.
        length_scale: fix ℓ in data units, in all or per axis. `alpha` then defaults to 3.
        correlation: with `length_scale`, the tilt between axes: a number or a D×D matrix.
        weights: relative weights. N is then Kish's effective size, and 0 masks a row.
        repeats: how often each sample was seen: the same as repeating its row.
        rounding: the step that the samples were rounded to, in all or per axis. By default it is
            detected; 0 turns that off.
        warp: "log", "asinh", "none" or "auto", in all or per axis: the coordinate in which cells
            are even. By default "auto", for heavy tails, unless `alpha` or `length_scale` is given.
        solver: "banded", for one open axis, or "spectral". By default the first where it applies.

    Raises:
        ValueError: for a wrong shape or option.
        DataError: for unusable data. When traced, the result has `ok` false instead.
    """
    return _fit_samples(
        samples,
        bounds,
        weights,
        repeats,
        rounding,
        grid_size=grid_size,
        alpha=alpha,
        periodic=periodic,
        binning=binning,
        length_scale=length_scale,
        correlation=correlation,
        warp=warp,
        solver=solver,
    )


def tune(
    samples: Any,
    bounds: Any = None,
    *,
    alpha: int | None = 3,
    grid_size: GridSize = None,
    periodic: Periodic = False,
    binning: Binning = "linear",
    weights: Any = None,
    repeats: Any = None,
    rounding: Lengths = None,
    warp: Warps = None,
) -> Estimate:
    """Fit the plain model with a length scale per axis and their correlation, learned by optax.

    Pass the result's `length_scale` and `correlation` to `fit`, with the same `alpha`, to apply
    that smoothness to other data. The arguments are those of `fit`.
    """
    return _fit_samples(
        samples,
        bounds,
        weights,
        repeats,
        rounding,
        grid_size=grid_size,
        alpha=alpha,
        periodic=periodic,
        binning=binning,
        warp=warp,
        tuned=True,
    )


def _fit_counts(counts: Any, bounds: Any, **options: Any) -> Estimate:
    counts = _inputs.as_floats("counts", counts)
    if not 1 <= counts.ndim <= MAX_DIMENSIONS:
        raise ValueError(
            f"`counts` must have from 1 to the limit of {MAX_DIMENSIONS} axes; got shape "
            f"{counts.shape}. Use `jax.vmap` for a stack of histograms."
        )
    layout, model, scale = plan(counts.ndim, grid_size=counts.shape, warp="none", **options)
    histogram = from_counts(_inputs.cast(counts), *_inputs.given_box(bounds, layout), layout)
    return _solve(histogram, scale, model)


def fit_counts(
    counts: Any,
    bounds: Any,
    *,
    alpha: int | None = None,
    periodic: Periodic = False,
    binning: Binning = "nearest",
    length_scale: Lengths = None,
    correlation: ArrayLike | None = None,
    solver: SolverName = "auto",
) -> Estimate:
    """Estimate the density behind a histogram of raw counts, whose even cells span `bounds`.

    `binning` says how the counts were made: "nearest" as by `np.histogram`, or "linear". The other
    arguments are those of `fit`.
    """
    return _fit_counts(
        counts,
        bounds,
        alpha=alpha,
        periodic=periodic,
        binning=binning,
        length_scale=length_scale,
        correlation=correlation,
        solver=solver,
    )
