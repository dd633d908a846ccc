"""The public losses: from samples to one number, to be differentiated inside a larger model."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _losses
from .._columns import from_origin
from .._intake import (
    MAX_DIMENSIONS,
    Names,
    Units,
    array_module,
    as_factors,
    as_points,
    by_name,
    cast,
    column_names,
    floating,
    in_units,
    log_density_of,
    one_of,
    padded_length,
    target_at,
    units_of,
    unwrap,
    values_at,
)
from .._jax import Scalar, is_traced, stacked, take, with_default_checks
from .._losses import Code, Target, area_between, as_masses, discretise, screen, verdict
from .._result import Estimate, distribution_of, in_numbers, level_at, opened
from .._runtime import compiled, to_host
from .._status import DataError, Status, is_usable, warn
from .like import bounds_of

Kind = Literal["kl", "js", "hellinger", "wasserstein"]
Weighed = tuple[Float[Array, "n dim"], Float[Array, " n"] | None]  # points, and any weights

_UNFITTED = "The fit behind this loss did not converge. Enable float64, or supply more samples."


def as_rows(name: str, samples: Any, units: Units = None, names: Names = None) -> Any:
    samples = by_name(samples, names)
    return floating(as_points(in_units(name, samples, units or units_of(samples), last=True)))


def _packed(*given: tuple[Any, Any]) -> tuple[list[Weighed], Any]:
    """Points and their weights, cast and padded to one length. Also the points' origin."""
    sets = tuple(points for points, _ in given)
    weights = [as_factors("weights", own, (len(points),)) for points, own in given]
    if any(own is not None for own in weights):
        weights = [np.ones(len(x)) if own is None else own for x, own in zip(sets, weights)]
    length, origin = max(map(len, sets)), np.zeros(sets[0].shape[1])
    if not is_traced(sets):
        finite = [np.all(np.isfinite(points), axis=1) for points in sets]
        known = (own is None or is_traced(own) or ~np.isnan(own) for own in weights)
        if dropped := sum(np.sum(~(one & own)) for one, own in zip(finite, known)):
            warn(f"{dropped} samples were dropped as missing or non-finite.")
        length = padded_length(length)
        origin = np.median(sets[0][finite[0]], axis=0) if finite[0].any() else origin
        sets = tuple(points - origin for points in sets)

    def padded(x: Any, fill: float) -> Any:
        spare = [(0, max(length, 3) - len(x))] + [(0, 0)] * (x.ndim - 1)
        return array_module(x).pad(cast(x), spare, constant_values=fill)

    weights = [None if own is None else padded(own, 0) for own in weights]
    return [(padded(points, np.nan), own) for points, own in zip(sets, weights)], origin


def _reported(value: Scalar, code: Code) -> Scalar:
    if not is_traced(code) and (status := Status(int(to_host(code)))) != Status.OK:
        raise DataError(status, _UNFITTED if status == Status.NOT_CONVERGED else None)
    return value


@compiled()
def _entropy(points: Weighed) -> tuple[Scalar, Code]:
    return _losses.entropy(screen(*points))


@compiled("split")
def _information(points: Weighed, split: int) -> tuple[Scalar, Code]:
    return _losses.information(screen(*points), split)


@compiled("kind")
def _from_samples(first: Weighed, second: Weighed, kind: str) -> tuple[Scalar, Code]:
    both = jax.vmap(screen)(*stacked([first, second]))
    if kind != "wasserstein":
        return _losses.from_samples(both, kind)
    return verdict(area_between(*(as_masses(take(both, i)) for i in range(2))), *both.code)


@compiled("kind")
def _from_values(points: Weighed, target: Target, kind: str) -> tuple[Scalar, Code]:
    return _losses.from_function(screen(*points), target, kind)


def _from_target(points: Weighed, target: Target, kind: str) -> tuple[Scalar, Code]:
    zero = (target.log_density == -np.inf) | target.ruled_out
    zero = zero if points[1] is None else zero & (points[1] > 0)
    if kind == "kl" and not is_traced(zero) and (count := np.sum(zero)):
        warn(
            f"The divergence is infinite, since the `target` is zero at {count} samples. Give it "
            'wider bounds, or take `kind="js"` or "wasserstein".'
        )
    return _from_values(points, target._replace(ruled_out=zero), kind)


@compiled()
def _from_masses(points: Weighed, target: tuple[Array, Array]) -> tuple[Scalar, Code]:
    rows = screen(*points)
    return verdict(area_between(as_masses(rows), target), rows.code)


def _at_rows(log_density: Callable[[Any], Any], points: Any, length: int) -> Any:
    """A row that does not count is moved to one that does, to put no NaN in a gradient."""
    xp = array_module(points)
    if not len(points):
        return np.zeros(length)
    kept = xp.all(xp.isfinite(points), axis=1)
    values = log_density(xp.where(kept[:, None], points, xp.nan_to_num(points[xp.argmax(kept)])))
    values = values if is_traced(values) else to_host(values)
    return array_module(values).pad(values, (0, length - len(points)))


@with_default_checks
def entropy(x: Any, *, weights: Any = None) -> Scalar:
    """The differential entropy of samples of shape (N,) or (N, D) with D ≤ 3, in nats.

    Args:
        weights: one for each row, as in `fit`. Only their ratios matter, and gradients reach them.

    Raises:
        DataError: for fewer than three rows, or a constant column. When traced, it is NaN instead.
    """
    return _reported(*_entropy(*_packed((as_rows("x", x), weights))[0]))


@with_default_checks
def mutual_information(x: Any, y: Any, *, weights: Any = None) -> Scalar:
    """Between paired samples, in nats. They may have three columns in all.

    Raises:
        DataError: as `entropy` does.
    """
    first, second = as_rows("x", x), as_rows("y", y)
    if len(first) != len(second) or first.shape[1] + second.shape[1] > MAX_DIMENSIONS:
        raise ValueError(
            f"`x` and `y` must have the same rows, and at most {MAX_DIMENSIONS} columns in all; "
            f"got shapes {first.shape} and {second.shape}."
        )
    points = array_module(first, second).concatenate([first, second], axis=1)
    (points,), _ = _packed((points, weights))
    return _reported(*_information(points, first.shape[1]))


def _require_columns(points: Any, dim: int, kind: str) -> None:
    if points.shape[1] != dim:
        raise ValueError(f"`x` has {points.shape[1]} columns, and `target` has {dim}.")
    if kind == "wasserstein" and dim > 1:
        raise ValueError("The Wasserstein distance is for 1D. Take one column, or another `kind`.")


def _as_target(estimate: Estimate, rows: Any, length: int) -> Target:
    """Past a stated bound it gets the tail of a hard edge."""
    wraps, (low, high) = np.array(estimate.grid.periodic), bounds_of(estimate).T
    estimate, levels = opened(estimate, np.stack([~wraps] * 2, axis=1)), None

    def is_past(x: Any) -> Any:
        return (~wraps & ((x < low) | (x > high))).any(axis=1)

    if distribution_of(estimate).atoms is not None and estimate.grid.ndim == 1:
        each = (partial(level_at, estimate, width) for width in (False, True))
        levels = tuple(_at_rows(query, rows, length) for query in each)
    values, past = (_at_rows(query, rows, length) for query in (estimate.logpdf, is_past))
    return Target(values, past > 0, levels)  # pyright: ignore[reportArgumentType]


def _from_estimate(x: Any, weights: Any, target: Estimate, kind: str) -> tuple[Scalar, Code]:
    if target.batch_shape:
        raise ValueError("`target` must be one estimate. Index a batch, or use `jax.vmap`.")
    rows, target = as_rows("x", x, target.units, target.names), in_numbers(target)
    _require_columns(rows, target.grid.ndim, kind)
    if isinstance(status := target.status, Status) and not is_usable(status):
        raise DataError(status, f"The `target` is a fit that failed. {status.message}")
    (points,), origin = _packed((rows, weights))
    if kind != "wasserstein":
        return _from_target(points, _as_target(target, rows, len(points[0])), kind)
    places, masses = distribution_of(target).weighted()
    places = cast(from_origin(target.grid, places[0], 0) - origin[0])
    return _from_masses(points, (places, masses))


def _from_function(
    x: Any, weights: Any, target: Callable[[Any], Any], kind: str
) -> tuple[Scalar, Code]:
    rows = as_rows("x", x)
    _require_columns(rows, rows.shape[1], kind)
    (points,), origin = _packed((rows, weights))
    if kind != "wasserstein":
        values = _at_rows(partial(target_at, target), rows, len(points[0]))
        if not is_traced(values) and np.any(np.isnan(values) | (values == np.inf)):
            raise ValueError("`target` is NaN or inf at some samples. It must be a log density.")
        return _from_target(points, Target(values), kind)

    def log_density(nodes: Array) -> Array:
        return values_at("target", target, nodes[:, None] + origin)

    return _from_masses(points, discretise(log_density, screen(jnp.asarray(points[0]))))


@with_default_checks
def divergence(x: Any, target: Any, kind: Kind = "kl", *, weights: Any = None) -> Scalar:
    """How far the density of the samples `x` is from a target. It is never negative.

    Args:
        target: other samples, an `Estimate`, a function of points that gives a normalised log
            density, or a distribution with `logpdf` or `log_prob`. Gradients reach them all.
        kind: "kl" for KL(x ‖ target) or "js" for Jensen and Shannon's, in nats; "hellinger" for
            1 − ∫ √(pq), the squared distance; or in 1D "wasserstein" for ∫ |cdf − cdf|.
        weights: those of the rows of `x`. If the target is samples, a tuple of both samples'
            weights, either of which may be None, as in `compare`.

    Raises:
        DataError: as `entropy` does.
    """
    one_of("kind", kind, *get_args(Kind))
    if isinstance(target, Estimate):
        return _reported(*_from_estimate(x, weights, target, kind))
    if (log_density := log_density_of(target, None)) is not None:
        return _reported(*_from_function(x, weights, log_density, kind))
    x = unwrap(x)
    first, second = as_rows("x", x), as_rows("target", target, units_of(x), column_names(x))
    _require_columns(first, second.shape[1], kind)
    both = weights if isinstance(weights, tuple) and len(weights) == 2 else (weights, None)
    (first, second), _ = _packed(*zip((first, second), both))
    return _reported(*_from_samples(first, second, kind))
