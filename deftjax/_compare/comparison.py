"""The result of comparing two samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._intake import Names, Units, as_given, as_query, cast, check_level, fetched, one_of
from .._jax import holds_values, is_traced, map_batch, pytree, static, with_default_checks
from .._result import Summary
from .._runtime import compiled, to_host
from .._status import Status
from . import answers
from .fit import Fitted
from .text import describe


@compiled("function", "options")
def _each(fitted: Fitted, function: Callable[..., Any], options: tuple, *arrays: Any) -> Any:
    return map_batch(lambda *args: function(*args, *options), fitted.code.ndim)(fitted, *arrays)


@compiled()
def _signs(lower: Array, upper: Array, among_rows: Array) -> Array:
    return jnp.where(among_rows, (lower > 0).astype(jnp.int8) - (upper < 0).astype(jnp.int8), 0)


@pytree
class Comparison:
    """Whether and where the density of `b` differs from that of `a`: an immutable pytree.

    Under `vmap` it is a batch, whose methods act on all its members. Where `ok` is false, every
    value is NaN.
    """

    _fitted: Fitted
    _origin: Float[Array, "*batch 2 dim"]  # two floats, whose sum was taken from the data
    names: Names = static(default=None)
    """The columns' names, if the samples had any."""
    units: Units = static(default=None)
    """The columns' units, if the samples had any."""

    @property
    def log_bayes_factor(self) -> Float[Array, "*batch"]:
        """ln of the evidence for "different" over that for "the same"."""
        return self._fitted.log_bayes_factor

    @property
    def p_value(self) -> Float[Array, "*batch"]:
        """The chance of so large a Bayes factor if they are the same. Below 0.005 it is rough."""
        return self._fitted.p_value

    @property
    def sizes(self) -> Float[Array, "*batch 2"]:
        """The effective number of samples in each."""
        return self._ask(_sizes)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the result is usable."""
        return self._ask(_is_ok)

    @property
    def status(self) -> Status | Int[Array, "*batch"]:
        """A `Status`, with its `message`; an array of their codes in a batch or when traced."""
        code = self._fitted.code
        return code if code.ndim or is_traced(code) else Status(int(to_host(code)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is `()` for a single result."""
        return self._fitted.code.shape

    @property
    def ndim(self) -> int:
        """The number of columns."""
        return self._origin.shape[-1]

    def __getitem__(self, index: Any) -> "Comparison":
        """Members of a batch."""
        if not self.batch_shape:
            raise TypeError("This is a single comparison. Only a batch has members.")
        if isinstance(index, int) and not -self.batch_shape[0] <= index < self.batch_shape[0]:
            raise IndexError(f"There are {self.batch_shape[0]} comparisons; got {index}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _ask(self, function: Callable[..., Any], *arrays: Any, options: tuple = ()) -> Any:
        return _each(self._fitted, function, options, *arrays)

    def _placed(self, values: Any, axis: int) -> Any:
        """Positions along an axis, in the data's own numbers. On the host they are float64."""
        origin = self._origin[..., axis]
        if not is_traced((values, origin)):
            values, origin = (to_host(x).astype(float) for x in (values, origin))
        spare = (1,) * (values.ndim - len(self.batch_shape))
        return values + origin.sum(-1).reshape(self.batch_shape + spare)

    @property
    @with_default_checks
    def points(self) -> tuple[Any, ...]:
        """Where `band` is given: one array per axis, dense where the rows are."""
        places = self._fitted.places if is_traced(self) else to_host(self._fitted.places)
        return tuple(
            as_given(self._placed(places[..., a, :], a), self.units and self.units[a : a + 1])
            for a in range(self.ndim)
        )

    @with_default_checks
    def log_ratio(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """ln(b/a) at points of shape (..., D), or any shape in 1D. It levels off past the rows."""
        points = as_query(x, self.ndim, self.names, self.units)
        origin = fetched(self._origin)
        origin = origin.reshape(self.batch_shape + (1,) * (points.ndim - 1) + origin.shape[-2:])
        return self._ask(answers.log_ratio, cast(points - origin[..., 0, :] - origin[..., 1, :]))

    @with_default_checks
    def band(self, level: float = 0.9) -> tuple[Array, Array]:
        """The (lower, upper) that hold the whole log ratio with this chance, on `points`."""
        curves = Summary(self._ask(answers.curves), len(self.batch_shape))
        return curves.interval(check_level("level", level), simultaneous=True)

    @with_default_checks
    def signs(self, level: float = 0.9) -> Int[Array, "*batch_places"]:
        """On `points`: 1 where `band` says that b has more, −1 where it has less, and else 0."""
        return _signs(*self.band(level), self._ask(answers.among_rows))

    @with_default_checks
    def regions(self, level: float = 0.9) -> Any:
        """Where they differ. In 1D as ascending intervals of shape (k, 2), and in 2D as a mask.

        The mask is on `points`. In a batch or when traced, rows of NaN follow the intervals.
        """
        signs = self.signs(level)
        if self.ndim == 2:
            return fetched(signs) != 0
        ends = self._placed(self._ask(answers.intervals, signs), 0)
        if is_traced(ends):
            return ends
        most = np.max(np.sum(~np.isnan(ends[..., 0]), axis=-1), initial=0)
        return as_given(ends[..., :most, :], self.units)

    @with_default_checks
    def divergence(self, kind: str = "js") -> Summary:
        """Of a from b, as `deftjax.divergence` defines it, with error bars that can reach zero."""
        one_of("kind", kind, "kl", "js", "hellinger", "wasserstein")
        if kind == "wasserstein" and self.ndim > 1:
            raise ValueError("The Wasserstein distance is for 1D. Take another `kind`.")
        return Summary(self._ask(answers.divergences, options=(kind,)), len(self.batch_shape))

    def plot(self, axes: Any = None, **options: Any) -> Any:
        """Draw both densities and their log ratio. See `deftjax.plot.comparison`."""
        from .. import plot

        return plot.comparison(self, axes, **options)

    def __repr__(self) -> str:
        return describe(self) if holds_values(self) else "Comparison (abstract)"


def _sizes(fitted: Fitted) -> Array:
    return jnp.sum(fitted.counts, axis=1)


def _is_ok(fitted: Fitted) -> Array:
    return fitted.code == Status.OK


def on_points(comparison: Comparison) -> tuple[Array, Array]:
    """The log ratio, and whether any rows are near."""
    return comparison._ask(answers.on_mesh)  # noqa: SLF001


def parts_of_comparison(comparison: Comparison) -> tuple[Fitted, Array]:
    return comparison._fitted, comparison._origin  # noqa: SLF001
