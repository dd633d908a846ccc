"""The public fits: check the inputs, bin, solve, and report."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._columns import MAX_ROWS, Counted, Findings, from_blocks, from_counts, from_samples
from .._intake import (
    MAX_DIMENSIONS,
    Binning,
    GridSize,
    Lengths,
    Model,
    Names,
    Observing,
    Outside,
    Periodic,
    Plan,
    Scale,
    SolverName,
    Units,
    Warps,
    as_bounds,
    as_factors,
    as_floats,
    as_intervals,
    as_noise,
    as_observing,
    as_points,
    as_response,
    by_name,
    by_position,
    cast,
    choose_origin,
    documents_options,
    fetched,
    floating,
    given_box,
    in_units,
    least_survey,
    make_plan,
    pack,
    pack_like,
    pared_down,
    plain_arguments,
    reader,
    shortened,
    simplest,
    split_columns,
    underflows,
    units_of,
    units_of_box,
    with_entry,
)
from .._jax import is_resident, is_traced, with_default_checks
from .._models import Mixture, Modal, Result, fit_histogram, has_left_the_box
from .._models.clusters import find_clusters
from .._observed import centred, count_observed, count_smeared, exposed, folded, with_kept
from .._result import (
    Estimate,
    Fitted,
    confine,
    for_the_field,
    in_use,
    reported,
    stack,
    unselected,
    with_point_masses,
)
from .._runtime import (
    compiled,
    home_of,
    is_staging,
    shows_progress,
    stage,
    to_host,
    widened,
)
from .._status import Status, is_usable
from .like import as_like, bounds_of, plan_like


@compiled()
def _with_the_tails(code: Int[Array, ""], findings: Findings) -> Int[Array, ""]:
    return jnp.where(is_usable(code) & has_left_the_box(findings), Status.POOR_FIT.value, code)


def fit_field(
    counted: Counted, scale: Scale | None, model: Model
) -> tuple[Result, Mixture | Modal]:
    """All but the point masses: the field, and any clusters beside it."""
    histogram, findings, cdf, rows = counted
    if (atoms := in_use(findings.atoms)) is not None and histogram.grid.ndim > 1:
        cdf = for_the_field(cdf, atoms)
    with stage("fitting the field"):
        result, mixture = fit_histogram(histogram, cdf, scale, model, findings.charge)
    if rows is not None:
        candidate, selection = None, histogram.observed.log_selection
        assert isinstance(mixture, Modal)
        if rows.clusters is None or len(rows.clusters):
            own = rows if selection is None else unselected(rows, histogram.grid, selection)
            with stage("finding clusters"):
                candidate = find_clusters(own, histogram.grid.axes)
        result = stack(histogram, rows, cdf, result, mixture, candidate)
    if histogram.observed.outline is not None:
        result = confine(histogram, result)
    if is_resident(findings.outside) or to_host(findings.outside).any():
        result = result._replace(code=_with_the_tails(result.code, findings))
    return result, mixture


def assemble(counted: Counted, plan: Plan, how: Observing) -> Estimate:
    model = plan.model
    result, mixture = fit_field(counted, plan.scale, model)
    histogram, findings = counted[:2]
    if in_use(findings.atoms) is not None:
        with stage("fitting the point masses"):
            findings, result = with_point_masses(histogram, findings, counted[2], result, model)
    return Estimate(histogram, findings, result, model, Fitted(mixture, how.region))


def _why_dropped(how: Observing) -> str:
    if how.direct and how.keeps:
        return "missing or non-finite; the density is that of the rest."
    if how.direct:
        return (
            "missing, non-finite or outside the bounds; the density is that of the rest. Widen "
            "`bounds` to keep the finite ones."
        )
    reasons = {
        "missing": True,
        "open at both ends": how.intervals,
        "without a finite error": how.noise is not None,
        "in a bin that the `response` never fills": how.smeared,
        "outside the `support`": how.support is not None,
        "where the `selection` is zero": how.selection is not None,
    }
    listed = ", ".join(reason for reason, applies in reasons.items() if applies)
    hint = " An open end is -inf or inf, never NaN." * how.intervals
    return f"{listed} or outside the bounds; the density is that of the rest.{hint}"


def _reported(estimate: Estimate, how: Observing, names: Names, units: Units) -> Estimate:
    if names or units:
        estimate = dataclasses.replace(estimate, names=names, units=units)
    return reported(estimate, _why_dropped(how))


def _on(home: Any, tree: Any) -> Any:
    """`tree`, on the device that the inputs were placed on, if any."""
    return tree if home is None or is_traced(tree) else jax.device_put(tree, home)


def count(
    points: Any,
    factors: tuple,
    bounds: Any,
    plan: Plan,
    how: Observing | None = None,
    home: Any = None,
) -> Counted:
    """One dataset's counts, with no more of the survey and no more memory than it needs."""
    if how is not None and not how.direct:
        return count_observed(points, factors, bounds, plan, how, home)
    layout = pared_down(plan.layout, least_survey(points, bounds, factors, plan))
    inputs = points, factors, bounds, plan.rounding, plan.atoms, plan.like
    if len(points) > MAX_ROWS and not (is_staging() or is_resident(inputs)):
        read = reader(points, factors, bounds, plan)
        return from_blocks(lambda *rows: _on(home, read(*rows)), len(points), layout)
    if plan.like is not None:
        return from_samples(_on(home, pack_like(floating(points), factors, plan)), layout)
    origin = choose_origin(floating(points), bounds, layout, factors)
    points, factors = shortened(floating(points), factors, layout)
    packed = pack(points, factors, bounds, plan.rounding, layout, origin, plan.atoms)
    return from_samples(_on(home, packed), layout)


def fit_one(
    points: Any, factors: tuple, bounds: Any, plan: Plan, how: Observing, home: Any
) -> Estimate:
    kept = None
    if how.keeps:
        points, factors, kept = folded(floating(points), factors, bounds, plan.layout)
    counted = count(points, factors, bounds, plan, how, home)
    counted = counted if kept is None else with_kept(counted, kept)
    return assemble(centred(counted, how.base, plan.model.binning), plan, how)


def _fit_rows(
    points: Any,
    source: Any,
    names: Names,
    units: Units,
    arguments: dict[str, Any],
    intervals: bool = False,
    tuned: bool = False,
) -> Estimate:
    """`points` were converted from `source`."""
    rows, dim = len(points), 1 if intervals else points.shape[1]
    units = units and (units * dim)[:dim]
    arguments = plain_arguments(by_position(arguments, names, dim), units)
    noise = simplest(as_noise(arguments.get("errors"), rows, dim, units))
    how = as_observing(arguments, dim, units, names)._replace(noise=noise, intervals=intervals)
    bounds, given = as_bounds(arguments["bounds"], dim), ("weights", "repeats")
    factors = tuple(as_factors(name, arguments[name], (rows,), stay=True) for name in given)
    if how.keeps or not how.direct:
        points, factors = fetched((points, factors))
    home = home_of(source, *(arguments[name] for name in given))

    if (like := arguments.get("like")) is not None and how.keeps:
        bounds = bounds_of(like)

    def run(_: bool) -> Estimate:
        if like is None:
            plan = make_plan(dim, arguments, how, tuned=tuned)
        else:
            plan = plan_like(like, dim, arguments, how)
        return _reported(fit_one(points, factors, bounds, plan, how, home), how, names, units)

    return widened(run, underflows(points))


@shows_progress("fitting")
@with_default_checks
def _fit_samples(arguments: dict[str, Any], *, tuned: bool = False) -> Estimate:
    samples, names, taken = split_columns(arguments["samples"], arguments)
    units = units_of(samples)
    if (like := as_like(arguments)) is not None:
        if like.batch_shape:
            raise ValueError("`like` must be one estimate. For a batch, use `fit_many` or `vmap`.")
        samples, names, units = (
            by_name(samples, like.names),
            like.names or names,
            like.units or units,
        )
    points = as_points(in_units("samples", samples, units, last=True), stay=True)
    return _fit_rows(points, samples, names, units, arguments | taken, tuned=tuned)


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
    errors: Any = None,
    selection: Callable[[Any], Any] | None = None,
    support: Any = None,
    outside: Outside = "drop",
    base: Any = None,
    like: Estimate | None = None,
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


@shows_progress("fitting")
@with_default_checks
def _fit_intervals(arguments: dict[str, Any]) -> Estimate:
    lower, upper = arguments["lower"], arguments["upper"]
    units = units_of(lower) or units_of(upper)
    ends = with_entry(as_intervals(lower, upper, units), arguments["entry"], units, arguments)
    exact = arguments["entry"] is None and not is_traced(ends)
    exact = exact and np.array_equal(ends[:, 0], ends[:, 1], equal_nan=True)
    # The name of one end is not that of the quantity.
    source = lower if isinstance(lower, jax.Array) else None
    return _fit_rows(ends[:, :1] if exact else ends, source, None, units, arguments, not exact)


@documents_options
def fit_intervals(
    lower: Any,
    upper: Any = None,
    bounds: Any = None,
    *,
    grid_size: GridSize = None,
    alpha: int | None = None,
    periodic: Periodic = False,
    binning: Binning = "linear",
    length_scale: Lengths = None,
    weights: Any = None,
    repeats: Any = None,
    rounding: Lengths = None,
    warp: Warps = None,
    atoms: Any = None,
    chain: bool = False,
    solver: SolverName = "auto",
    errors: Any = None,
    selection: Callable[[Any], Any] | None = None,
    entry: Any = None,
    base: Any = None,
) -> Estimate:
    """Estimate the density of values that are known to lie in (lower, upper], in 1D.

    Equal ends are exact values, and an end may be infinite. For a histogram with uneven or
    open-ended bins, pass its edges, and its counts as `repeats`. SciPy's `CensoredData` may be
    given alone.

    Raises:
        ValueError: for a wrong shape or option.
        DataError: for unusable data. When traced, the result has `ok` false instead.
    """
    return _fit_intervals(locals())


@shows_progress("fitting")
@with_default_checks
def _fit_counts(arguments: dict[str, Any]) -> Estimate:
    counts = as_floats("counts", arguments["counts"], stay=arguments["response"] is None)
    if not 1 <= counts.ndim <= MAX_DIMENSIONS:
        raise ValueError(
            f"`counts` must have from 1 to the limit of {MAX_DIMENSIONS} axes; got shape "
            f"{counts.shape}. Use `jax.vmap` for a stack of histograms."
        )
    arguments = by_position(arguments, None, counts.ndim)
    units = units_of_box(arguments["bounds"], counts.ndim)
    arguments = plain_arguments(arguments, units)
    matrix = None if arguments["response"] is None else as_response(arguments["response"], counts)
    how = as_observing(arguments, counts.ndim, units, None)._replace(smeared=matrix is not None)
    shape = counts.shape if matrix is None else matrix.shape[1:]
    plan = make_plan(counts.ndim, arguments | {"grid_size": shape, "warp": "none"}, how)
    arrays = cast(counts), matrix, *given_box(arguments["bounds"], plan.layout)
    counts, matrix, box, origin = _on(home_of(arguments["counts"]), arrays)
    if matrix is None:
        counted = from_counts(counts, box, origin, plan.layout)
    else:
        counted = count_smeared(counts, matrix, box, origin, plan.layout)
    counted = centred(exposed(counted, how, plan.model.binning, True), how.base, plan.model.binning)
    return _reported(assemble(counted, plan, how), how, None, units)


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
    response: Any = None,
    selection: Callable[[Any], Any] | None = None,
    support: Any = None,
    base: Any = None,
) -> Estimate:
    """Estimate the density behind a histogram of raw counts, whose even cells span `bounds`.

    `binning` says how the counts were made: "nearest" as by `np.histogram`, or "linear".
    """
    return _fit_counts(locals())
