"""What an estimate answers about its one distribution: at points, at levels, and by sampling."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._columns import from_origin, to_origin
from .._intake import (
    Units,
    as_floats,
    as_given,
    as_query,
    cast,
    check_level,
    whole_number,
)
from .._jax import is_traced
from .._runtime import by_points, compiled, shows_progress, to_host
from .._status import is_usable
from . import confined, distribution, lines
from .distribution import Distribution
from .keys import Key, keys_for
from .shortest import shortest_sets
from .statistics import Statistics, for_each
from .whole import logpdf, p_value, sample


class Queries(Statistics[Array]):
    units: Units

    @property
    @abc.abstractmethod
    def _region(self) -> Callable[[Any], Any] | None: ...

    @property
    @abc.abstractmethod
    def _distribution(self) -> Distribution: ...

    @property
    @abc.abstractmethod
    def _code(self) -> Int[Array, "*batch"]: ...

    def _as_points(self, x: Any) -> Any:
        return as_query(x, self.grid.ndim, self.names, self.units)

    def _each(self, query: Callable[[Any], Any], x: Any, event: int = 1) -> Any:
        return by_points(query, x, event, self._code.shape, self._code)

    def _at_points(self, query: Callable[..., Array], given: Any, zero: float) -> Array:
        """`zero` is the answer outside a support."""
        inputs = self._distribution, self._code, to_origin(self.grid, given)
        values = query(*inputs)
        if self._region is not None:
            return confined.cut_off(values, confined.is_beyond(self._region, given), zero)
        if self._distribution.outline is not None:
            return confined.cut_off(values, distribution.beyond_outline(*inputs), zero)
        return values

    def _cumulative(self, query: Callable[..., Array], x: Any) -> Array:
        d = self._distribution
        return self._each(
            lambda points: query(d, self._code, to_origin(self.grid, points)), self._as_points(x)
        )

    def logpdf(self, x: ArrayLike, *, tails: bool = True) -> Float[Array, "*batch_shape"]:
        """The log density at points of shape (..., D), or of any shape in 1D.

        It is −inf only past stated bounds and outside a support. Without `tails` it is that of
        `density` instead: normalised in the box, and −inf outside it.
        """
        query = logpdf if tails else distribution.logpdf_in_box
        return self._each(lambda at: self._at_points(query, at, -np.inf), self._as_points(x))

    def pdf(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The density, which integrates to 1 with its tails and its point masses.

        `estimate(x)` is the same. `x` is as for `logpdf`, and a table is matched by its names.
        """
        return self._each(lambda at: exp(self._at_points(logpdf, at, -np.inf)), self._as_points(x))

    def p_value(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The chance that a new row is no more likely than x. It is small for an unusual one."""
        return self._each(lambda at: self._at_points(p_value, at, 0.0), self._as_points(x))

    def __call__(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """`pdf`."""
        return self.pdf(x)

    def cdf(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The mass up to x, in 1D."""
        self._require_1d("cdf")
        return self._cumulative(lines.cdf, x)

    def sf(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The mass above x, in 1D. Unlike 1 − `cdf`, it keeps its precision in the upper tail."""
        self._require_1d("sf")
        return self._cumulative(lines.sf, x)

    def ppf(self, q: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The inverse of `cdf`, in 1D. It is infinite at 0 and 1 unless that bound was stated."""
        self._require_1d("ppf")

        def places(levels: Any) -> Any:
            found = lines.ppf(self._distribution, self._code, for_each(self.grid, levels))
            return from_origin(self.grid, found, 0)

        return self._as_given(self._each(places, cast(as_floats("q", q, stay=True)), 0))

    def median(self) -> Float[Array, "*batch"]:
        """The value with half of the mass below it, in 1D."""
        self._require_1d("median")
        return self.ppf(0.5)

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The (lower, upper) that hold this share of the mass and leave equal tails, in 1D."""
        self._require_1d("interval")
        level = check_level("level", level)
        return self.ppf((1 - level) / 2), self.ppf((1 + level) / 2)

    def hdi(self, level: float = 0.9) -> Float[Array, "*batch k 2"]:
        """The shortest set with this share of the mass, in 1D, as ascending intervals (k, 2).

        A point mass is an interval of no width. In a batch or when traced, rows of NaN follow.
        """
        self._require_1d("hdi")
        share = cast(check_level("level", level))
        if share.ndim:
            raise ValueError("`hdi` takes one `level`, since each gives its own number of rows.")
        ends = from_origin(self.grid, shortest_sets(self._distribution, self._code, share), 0)
        if is_traced(ends):
            return ends
        kept = to_host(ends)
        kept = kept[..., : np.max(np.sum(~np.isnan(kept[..., 0]), axis=-1), initial=1), :]
        return self._as_given(kept if isinstance(ends, np.ndarray) else jax.device_put(kept))

    def sample(self, key: Key = None, n: int | None = None) -> Float[Array, "*batch_n_dim"]:
        """n new points from the density. Without a `key`, they are the same each time."""
        if n is None:
            raise TypeError("Say how many points to draw, as in sample(n=100) or sample(key, 100).")
        n, region = whole_number("n", n, 0), self._region
        drawn = n if region is None else confined.with_spares(n)
        points = sample(self._distribution, self._code, keys_for(key, self._code.shape), drawn)
        if region is not None:
            beyond = confined.is_beyond(region, from_origin(self.grid, points))
            points = confined.first_inside(points, beyond, n)
        return self._as_given(from_origin(self.grid, points, 0 if self.grid.ndim == 1 else None))

    def _as_given(self, value: Any, length: bool = False) -> Any:
        return as_given(value, self.units, length)

    @shows_progress("summarising")
    def _evaluate(self, evaluate: Callable[[Distribution], Any]) -> Array:
        return blank_failures(self._code, evaluate(self._distribution))


def level_at(estimate: Queries, width: bool, points: Any) -> Array:
    """In 1D: the point mass or the level that each is at, or the `width` of its spread, or 0."""
    query = lines.level_widths if width else lines.level_places
    return estimate._cumulative(query, points)  # noqa: SLF001


def blank_failures(code: Int[Array, "*batch"], tree: Any) -> Any:
    if not is_traced(code) and np.all(is_usable(to_host(code))):
        return tree
    return jax.tree.map(
        lambda x: (
            _blank(to_host(code), x, np)
            if isinstance(x, np.ndarray)
            else _blank_on_device(code, x, jnp)
        ),
        tree,
    )


def _blank(code: Any, x: Any, module: Any) -> Any:
    ok = is_usable(code).reshape(code.shape + (1,) * (x.ndim - code.ndim))
    return module.where(ok, x, np.nan)


_blank_on_device = compiled("module")(_blank)
exp = compiled()(lax.exp)
