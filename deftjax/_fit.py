"""The public fits: check the inputs, bin, solve, and report."""

import dataclasses
from typing import Any

import jax
from jaxtyping import ArrayLike

from ._boundary import home_of, own_rules, to_host
from ._clusters import find_clusters
from ._counting import MAX_ROWS, Counted, from_blocks, from_counts, from_samples, pared_down
from ._eager import is_staging
from ._intake import (
    MAX_DIMENSIONS,
    Binning,
    GridSize,
    Lengths,
    Periodic,
    Plan,
    SolverName,
    Units,
    Warps,
    as_bounds,
    as_factors,
    as_floats,
    as_points,
    cast,
    column_names,
    documents_options,
    floating,
    given_box,
    in_units,
    least_survey,
    make_plan,
    pack,
    plain_arguments,
    reader,
    units_of,
    units_of_box,
)
from ._models import Model, Scale, fit_grid
from ._result import Estimate, in_use, mix, stack
from ._status import DataError, Status, warn
from ._tree import is_traced


def assemble(counted: Counted, scale: Scale | None, model: Model) -> Estimate:
    """Fit the field to the counts, and add what lies beside it: point masses, or clusters."""
    histogram, findings, marks, rows = counted
    result, mixture = fit_grid(histogram, marks, scale, model)
    if rows is not None:
        candidate = None if mixture.variance is None else find_clusters(rows, histogram.grid.axes)
        result = stack(histogram, rows, marks, result, mixture.variance, candidate)
    if in_use(findings.atoms) is not None:
        result = mix(histogram, findings, result)
    kept = None if is_traced(result.code) else mixture
    return Estimate(histogram, findings, result, model, _mixture=kept)


def _solve(counted: Counted, plan: Plan, names: tuple[str, ...] | None, units: Units) -> Estimate:
    """Fit, then raise or warn about the data unless the call is traced."""
    estimate = assemble(counted, plan.scale, plan.model)
    if names or units:
        estimate = dataclasses.replace(estimate, names=names, units=units)
    status = estimate.status
    if not isinstance(status, Status):
        return estimate
    if Status.GRID_LIMITED < status < Status.NOT_CONVERGED:
        raise DataError(status)
    if dropped := int(to_host(estimate.num_dropped)):
        warn(
            f"{dropped} samples were dropped as missing, non-finite or outside the bounds; the "
            "density is that of the rest. Widen `bounds` to keep the finite ones."
        )
    if status != Status.OK:
        warn(estimate.message)
    return estimate


def _on(home: Any, tree: Any) -> Any:
    """`tree`, on the device that the inputs were placed on, if any."""
    return tree if home is None or is_traced(tree) else jax.device_put(tree, home)


def count(points: Any, factors: tuple, bounds: Any, plan: Plan, home: Any = None) -> Counted:
    """One dataset's counts, with no more of the survey and no more memory than it needs."""
    traced = is_staging() or is_traced((points, factors, bounds, plan.rounding, plan.atoms))
    if len(points) > MAX_ROWS and not traced:
        read = reader(points, factors, bounds, plan)
        return from_blocks(lambda *rows: _on(home, read(*rows)), len(points), plan.layout)
    layout = pared_down(plan.layout, least_survey(points, bounds, factors, plan))
    packed = pack(floating(points), factors, bounds, plan.rounding, layout, atoms=plan.atoms)
    return from_samples(_on(home, packed), layout)


@own_rules
def _fit_samples(arguments: dict[str, Any], *, tuned: bool = False) -> Estimate:
    samples, weights, repeats = (arguments[name] for name in ("samples", "weights", "repeats"))
    units = units_of(samples)
    points = as_points(in_units("samples", samples, units, last=True))
    rows, dim = points.shape
    units = units and (units * dim)[:dim]
    arguments = plain_arguments(arguments, units)
    plan = make_plan(dim, arguments, tuned=tuned)
    bounds = as_bounds(arguments["bounds"], dim)
    factors = as_factors("weights", weights, (rows,)), as_factors("repeats", repeats, (rows,))
    counted = count(points, factors, bounds, plan, home_of(samples, weights, repeats))
    return _solve(counted, plan, column_names(samples), units)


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
    atoms: Any = None,
    chain: bool = False,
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
    atoms: Any = None,
    chain: bool = False,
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
    units = units_of_box(arguments["bounds"], counts.ndim)
    arguments = plain_arguments(arguments, units)
    plan = make_plan(counts.ndim, arguments | {"grid_size": counts.shape, "warp": "none"})
    arrays = cast(counts), *given_box(arguments["bounds"], plan.layout)
    counts, box, origin = _on(home_of(arguments["counts"]), arrays)
    return _solve(from_counts(counts, box, origin, plan.layout), plan, None, units)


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
