"""The public fits: check the inputs, bin, solve, and report."""

from typing import Any

import jax
from jaxtyping import ArrayLike

from ._boundary import home_of, own_rules, to_host
from ._counting import Histogram, from_counts, from_samples
from ._intake import (
    MAX_DIMENSIONS,
    Binning,
    GridSize,
    Lengths,
    Periodic,
    Plan,
    SolverName,
    Warps,
    as_bounds,
    as_factors,
    as_floats,
    as_points,
    cast,
    column_names,
    documents_options,
    given_box,
    is_ordinary,
    make_plan,
    pack,
)
from ._models import fit_grid
from ._result import Estimate
from ._status import DataError, Status, warn
from ._tree import is_traced


def _solve(histogram: Histogram, plan: Plan, names: tuple[str, ...] | None = None) -> Estimate:
    """Fit, then raise or warn about the data unless the call is traced."""
    result, mixture = fit_grid(histogram, plan.scale, plan.model)
    if is_traced(result.code):
        return Estimate(histogram, result, plan.model, names)
    status, dropped = Status(int(to_host(result.code))), int(to_host(histogram.num_dropped))
    if Status.GRID_LIMITED < status < Status.NOT_CONVERGED:
        raise DataError(status)
    if dropped:
        warn(
            f"{dropped} samples were dropped as non-finite or outside the bounds; the density is "
            "that of the rest. Widen `bounds` to keep the finite ones."
        )
    if status != Status.OK:
        warn(status.message)
    return Estimate(histogram, result, plan.model, names, mixture)


def _beside(tree: Any, *inputs: Any) -> Any:
    """`tree`, on the device that the inputs were placed on, if any."""
    home = home_of(*inputs)
    return tree if home is None or is_traced(tree) else jax.device_put(tree, home)


@own_rules
def _fit_samples(arguments: dict[str, Any], *, tuned: bool = False) -> Estimate:
    samples, weights, repeats = (arguments[name] for name in ("samples", "weights", "repeats"))
    points = as_points(samples)
    rows, dim = points.shape
    plan = make_plan(dim, arguments, tuned=tuned)
    layout, bounds = plan.layout, as_bounds(arguments["bounds"], dim)
    if weights is repeats is arguments["rounding"] is None and is_ordinary(points, bounds, layout):
        layout = layout._replace(survey=False)
    factors = as_factors("weights", weights, (rows,)), as_factors("repeats", repeats, (rows,))
    packed = _beside(
        pack(points, *factors, bounds, plan.rounding, layout), samples, weights, repeats
    )
    return _solve(from_samples(packed, layout), plan, column_names(samples))


@documents_options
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

    Raises:
        ValueError: for a wrong shape or option.
        DataError: for unusable data. When traced, the result has `ok` false instead.
    """
    return _fit_samples(locals())


@documents_options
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
    that smoothness to other data.
    """
    return _fit_samples(locals(), tuned=True)


@own_rules
def _fit_counts(arguments: dict[str, Any]) -> Estimate:
    counts = as_floats("counts", arguments["counts"])
    if not 1 <= counts.ndim <= MAX_DIMENSIONS:
        raise ValueError(
            f"`counts` must have from 1 to the limit of {MAX_DIMENSIONS} axes; got shape "
            f"{counts.shape}. Use `jax.vmap` for a stack of histograms."
        )
    plan = make_plan(counts.ndim, arguments | {"grid_size": counts.shape, "warp": "none"})
    arrays = cast(counts), *given_box(arguments["bounds"], plan.layout)
    counts, box, origin = _beside(arrays, arguments["counts"])
    return _solve(from_counts(counts, box, origin, plan.layout), plan)


@documents_options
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

    `binning` says how the counts were made: "nearest" as by `np.histogram`, or "linear".
    """
    return _fit_counts(locals())
