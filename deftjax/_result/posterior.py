"""Posterior draws of the density, and what can be read from them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._columns import Frame, Grid, Outline, PointMasses, from_origin, to_origin
from .._intake import (
    Names,
    Units,
    array_module,
    as_floats,
    as_given,
    as_query,
    cast,
    check_level,
    is_time,
)
from .._jax import holds_values, pytree, static
from .._models.clusters import Clusters
from .._runtime import kernel, methods_keep_precision, to_host
from .._status import Status
from .atoms import Atoms
from .distribution import Distribution, cdf, ppf
from .statistics import Statistics, for_each, over_all


@pytree
class Summary:
    """One statistic, computed on each posterior draw."""

    draws: Float[Array, "*batch_n_shape"]
    _axis: int = static()
    # For dates and durations, which `draws` holds as numbers: their units, and if it is a length.
    _units: Units = static(default=None)
    _length: bool = static(default=False)

    @property
    def mean(self) -> Float[Array, "*batch_shape"]:
        return as_given(self._reduce(_mean), self._units, self._length)

    @property
    def std(self) -> Float[Array, "*batch_shape"]:
        return as_given(self._reduce(_std), self._units, length=True)

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The central credible interval, as (lower, upper)."""
        ends = self._reduce(_interval, check_level("level", level))
        lower, upper = (as_given(end, self._units, self._length) for end in ends)
        return lower, upper

    def _reduce(self, function: Callable[..., Any], *args: Any) -> Any:
        # Positions far from zero are NumPy's float64, which a kernel would round.
        if isinstance(self.draws, np.ndarray):
            return function(self.draws, self._axis, *args)
        return _on_device(function, self.draws, self._axis, *args)

    def __repr__(self) -> str:
        if not holds_values(self):
            return "Summary (abstract)"
        return f"Summary(mean={to_host(self.mean)}, std={to_host(self.std)})"


def _mean(draws: Any, axis: int) -> Any:
    return draws.mean(axis)


def _std(draws: Any, axis: int) -> Any:
    return draws.std(axis, ddof=1)


def _interval(draws: Any, axis: int, level: Any) -> tuple[Any, Any]:
    module, n = array_module(draws, level), draws.shape[axis]
    # The k-th of n draws has k / (n + 1) of the posterior below it on average.
    tail = module.maximum((1 - level) / 2 * (n + 1) - 1, 0) / max(n - 1, 1)
    lower, upper = module.quantile(draws, module.stack([tail, 1 - tail]), axis=axis)
    return lower, upper


@kernel("function", "axis")
def _on_device(function: Callable[..., Any], draws: Array, axis: int, *args: Any) -> Any:
    return function(draws, axis, *args)


def _status(d: Distribution) -> Array:
    """The draws of a failed fit are NaN."""
    return jnp.where(jnp.isnan(d.log_mass[0]), Status.NOT_CONVERGED.value, Status.OK.value)


def _cdf(d: Distribution, points: Array) -> Array:
    return cdf(d, _status(d), points)


def _ppf(d: Distribution, levels: Array) -> Array:
    return ppf(d, _status(d), levels)


@pytree
class Posterior(Statistics[Summary]):
    """Equally weighted draws of the density. Its statistics come with error bars."""

    grid: Grid
    length_scales: Float[Array, "*batch_n_dim"]
    effective_sample_size: Float[Array, "*batch"]  # how many independent draws they are worth
    _log_mass: Float[Array, "*batch_n_grid"]
    # With point masses: the grid of `_log_mass`, their locations, their masses and the rest's.
    _discrete: tuple[Grid, Array, Array, Array] | None = None
    _frame: Frame | None = None  # of `_log_mass`, if it has one
    _clusters: Clusters | None = None  # with an axis of draws
    _outline: Outline | None = None
    names: Names = static(default=None)
    units: Units = static(default=None)

    @property
    def atoms(self) -> Atoms:
        """The point masses, whose `masses` are a `Summary`. Empty if the estimate has none."""
        batch = self.grid.batch_shape
        if self._discrete is None:
            none: Any = np.zeros((*self._log_mass.shape[: len(batch) + 1], 0), self._log_mass.dtype)
            locations, masses = none.sum(len(batch)), none
        else:
            locations, masses = from_origin(self.grid, self._discrete[1], 0), self._discrete[2]
        summary = Summary(masses, len(batch))
        return Atoms(locations, summary, summary.std)

    @property
    def densities(self) -> Float[Array, "*batch_n_grid"]:
        return self._statistic(Distribution.density).draws

    def band(self, level: float = 0.9) -> tuple[Array, Array]:
        """The pointwise credible (lower, upper) of the density."""
        return self._statistic(Distribution.density).interval(level)

    def cdf(self, x: ArrayLike) -> Summary:
        """The mass up to x, in 1D."""
        self._require_1d("cdf")
        points = to_origin(self.grid, as_query(x, 1, self.names, self.units))
        return self._evaluate(lambda d: over_all(d, _cdf, (), points))

    def ppf(self, q: ArrayLike) -> Summary:
        """The inverse of `cdf`."""
        self._require_1d("ppf")
        levels = for_each(self.grid, cast(as_floats("q", q)))
        return self._as_given(
            self._evaluate(lambda d: from_origin(d.grid, over_all(d, _ppf, (), levels), 0))
        )

    def median(self) -> Summary:
        self._require_1d("median")
        return self.ppf(0.5)

    def _evaluate(self, evaluate: Callable[[Distribution], Any]) -> Summary:
        return Summary(evaluate(self._draws), len(self.grid.batch_shape))

    def _as_given(self, value: Summary, length: bool = False) -> Summary:
        timed = any(map(is_time, self.units or ()))
        return dataclasses.replace(value, _units=self.units, _length=length) if timed else value

    @property
    def _draws(self) -> Distribution:
        if self._discrete is None:
            beside = self._frame, self._clusters, self._outline
            return Distribution(self.grid, self._log_mass, None, *beside)
        own, *parts = self._discrete
        return Distribution(own, self._log_mass, PointMasses(*parts, self.grid))  # pyright: ignore

    @property
    def _too_fine(self) -> bool:
        grid = self.grid if self._discrete is None else self._discrete[0]
        return grid._too_fine  # noqa: SLF001

    def __repr__(self) -> str:
        if not holds_values((self._log_mass, self.effective_sample_size, self.grid.origin)):
            return "Posterior (abstract)"
        n = self._log_mass.shape[len(self.grid.batch_shape)]
        return f"Posterior({n} draws, effective_sample_size={to_host(self.effective_sample_size)})"


methods_keep_precision(Posterior)


def draws_of(posterior: Posterior) -> Distribution:
    return posterior._draws  # noqa: SLF001
