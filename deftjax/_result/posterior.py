"""Posterior draws of the density, and what can be read from them."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._columns import Frame, Grid, Outline, PointMasses, from_origin, to_origin
from .._intake import (
    Names,
    Units,
    as_floats,
    as_query,
    cast,
    is_time,
)
from .._jax import clip, holds_values, pytree, static, transient
from .._models.clusters import Clusters
from .._runtime import by_points, compiled, methods_keep_precision, shows_progress, to_host
from .._status import Status
from .atoms import Atoms
from .confined import cut_off
from .distribution import Distribution, beyond_outline
from .lines import cdf, ppf
from .statistics import Statistics, for_each, over_all
from .summary import Seed, Summary
from .tails import Ends
from .whole import logpdf

# A simultaneous band allows for so many samples more or fewer over all cells: in 1D, and beyond.
_SLACK = 1.0, 10.0


def _status(d: Distribution) -> Array:
    """The draws of a failed fit are NaN."""
    return jnp.where(jnp.isnan(d.log_mass.ravel()[0]), Status.NOT_CONVERGED.value, Status.OK.value)


def _logpdf(d: Distribution, points: Array) -> Array:
    query = d, _status(d), points
    values = logpdf(*query)
    return values if d.outline is None else cut_off(values, beyond_outline(*query), -np.inf)


def _pdf(d: Distribution, points: Array) -> Array:
    return jnp.exp(_logpdf(d, points))


def _cdf(d: Distribution, points: Array) -> Array:
    return cdf(d, _status(d), points)


def _ppf(d: Distribution, levels: Array) -> Array:
    return ppf(d, _status(d), levels)


@compiled("dim")
def _loosened(lower: Array, upper: Array, volumes: Array, size: Array, dim: int) -> tuple:
    """By what no data could show. Draws are too sure of the cells that are all but empty."""
    cells = math.prod(volumes.shape[-dim:])
    slack = _SLACK[dim > 1] / cells / size.reshape(size.shape + (1,) * dim) / volumes
    return clip(lower - slack, 0), upper + slack


@pytree
class Posterior(Statistics[Summary]):
    """Equally weighted draws of the density. Each statistic is a `Summary` over those draws."""

    grid: Grid
    """The cells on which `densities` and `band` are given."""
    length_scales: Float[Array, "*batch_n_dim"]
    """The smoothness ℓ of each draw."""
    effective_sample_size: Float[Array, "*batch"]
    """How many independent draws they are worth."""
    _log_mass: Float[Array, "*batch_n_grid"]
    # With point masses: the grid of `_log_mass`, their locations, their masses and the rest's.
    # Then the curves of their lines, which only a plane has and older pickles lack.
    _discrete: tuple[Any, ...] | None = None
    _frame: Frame | None = None  # of `_log_mass`, if it has one
    _clusters: Clusters | None = None  # with an axis of draws
    _outline: Outline | None = None
    names: Names = static(default=None)
    """The columns' names, as on the estimate."""
    units: Units = static(default=None)
    """The columns' units, as on the estimate."""
    _ends: tuple[Any, ...] = ()  # the fields of `Ends`
    _seed: Seed | None = transient(default=None)

    @property
    def atoms(self) -> Atoms:
        """The point masses, whose `masses` are a `Summary`. Empty if there are none, and in 2D."""
        batch = self.grid.batch_shape
        if self._discrete is None or self.grid.ndim > 1:
            none: Any = np.zeros((*self._log_mass.shape[: len(batch) + 1], 0), self._log_mass.dtype)
            locations, masses = none.sum(len(batch)), none
        else:
            locations, masses = from_origin(self.grid, self._discrete[1], 0), self._discrete[2]
        summary = Summary(masses, len(batch), _seed=self._seed)
        return Atoms(locations, summary, summary.std)

    @property
    def densities(self) -> Float[Array, "*batch_n_grid"]:
        """Each draw on `grid`, with the draws on the first axis after any batch's."""
        return self._statistic(Distribution.density).draws

    def band(self, level: float = 0.9, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The credible (lower, upper) of the density: at each point, or for the whole curve."""
        densities = self._statistic(Distribution.density)
        lower, upper = densities.interval(level, simultaneous=simultaneous)
        if not simultaneous:
            return lower, upper
        return _loosened(lower, upper, self.grid.volumes, Ends(*self._ends).size, self.grid.ndim)

    def _at(self, query: Callable[..., Array], x: ArrayLike) -> Summary:
        def ask(d: Distribution, points: Any) -> Array:
            return over_all(d, query, (), to_origin(self.grid, points))

        return self._each(ask, as_query(x, self.grid.ndim, self.names, self.units), 1)

    def _each(self, ask: Callable[[Distribution, Any], Any], x: Any, event: int) -> Summary:
        lead = self._log_mass.shape[: len(self.grid.batch_shape) + 1]
        return self._evaluate(lambda d: by_points(partial(ask, d), x, event, lead, d.log_mass))

    def logpdf(self, x: ArrayLike) -> Summary:
        """The log density at points of shape (..., D), or of any shape in 1D."""
        return self._at(_logpdf, x)

    def pdf(self, x: ArrayLike) -> Summary:
        """The density at points of shape (..., D), or of any shape in 1D."""
        return self._at(_pdf, x)

    def cdf(self, x: ArrayLike) -> Summary:
        """The mass up to x, in 1D."""
        self._require_1d("cdf")
        return self._at(_cdf, x)

    def ppf(self, q: ArrayLike) -> Summary:
        """The inverse of `cdf`."""
        self._require_1d("ppf")

        def places(d: Distribution, levels: Any) -> Any:
            return from_origin(d.grid, over_all(d, _ppf, (), for_each(self.grid, levels)), 0)

        return self._as_given(self._each(places, cast(as_floats("q", q, stay=True)), 0))

    def median(self) -> Summary:
        """The value with half of the mass below it, in 1D."""
        self._require_1d("median")
        return self.ppf(0.5)

    @shows_progress("summarising")
    def _evaluate(self, evaluate: Callable[[Distribution], Any]) -> Summary:
        return Summary(evaluate(self._draws), len(self.grid.batch_shape), _seed=self._seed)

    def _as_given(self, value: Summary, length: bool = False) -> Summary:
        timed = any(map(is_time, self.units or ()))
        return dataclasses.replace(value, _units=self.units, _length=length) if timed else value

    @property
    def _draws(self) -> Distribution:
        own, atoms = self.grid, None
        if self._discrete is not None:
            own, *parts = self._discrete
            atoms = PointMasses(*parts[:3], self.grid, None, *parts[3:])  # pyright: ignore
        beside = self._frame, self._clusters, self._outline
        return Distribution(own, self._log_mass, atoms, *beside, ends=Ends(*self._ends))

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


def seed_of(posterior: Posterior) -> Seed | None:
    return posterior._seed  # noqa: SLF001
