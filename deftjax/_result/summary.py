"""One statistic on each posterior draw: its error bars, and arithmetic draw by draw."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._intake import Units, array_module, as_floats, as_given, cast, check_level
from .._jax import holds_values, is_traced, pytree, static, transient
from .._runtime import are_loose, compiled, to_host
from .._status import warn

# The quantiles that give a simultaneous interval its shape.
_SHAPE = (0.02, 0.5, 0.98)


class Seed(NamedTuple):
    """Draws of two fits from one seed share their noise."""

    value: int
    fit: Any  # an array that only this fit holds


def _arithmetic(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Summary", other: Any) -> "Summary":
        return _combined(operation, *((other, self) if reflected else (self, other)))

    return method


@pytree
class Summary:
    """One statistic, computed on each posterior draw.

    `+`, `-`, `*` and `/` act draw by draw, with numbers or with another summary of as many draws.
    Posteriors of two fits need different keys, and there is a warning if they had one seed. Dates
    and durations can only be subtracted.
    """

    draws: Float[Array, "*batch_n_shape"]
    """Its value on each draw."""
    _axis: int = static()
    # For dates and durations, which `draws` holds as numbers: their units, and if it is a length.
    _units: Units = static(default=None)
    _length: bool = static(default=False)
    _seed: Seed | None = transient(default=None)

    # Arrays then leave their arithmetic with a summary to these.
    __array_ufunc__, __array_priority__ = None, 1000
    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, True)

    def __neg__(self) -> "Summary":
        return self * -1

    @property
    def mean(self) -> Float[Array, "*batch_shape"]:
        """The mean over the draws."""
        return as_given(self._reduce(_mean), self._units, self._length)

    @property
    def std(self) -> Float[Array, "*batch_shape"]:
        """The standard deviation over the draws, which is the statistic's standard error."""
        return as_given(self._reduce(_std), self._units, length=True)

    def interval(self, level: float = 0.9, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The central credible (lower, upper), of each entry or `simultaneous`ly of them all."""
        function, share = _envelope if simultaneous else _interval, check_level("level", level)
        if isinstance(self.draws, np.ndarray) or not are_loose((self.draws, share)):
            ends = self._reduce(function, share)
        else:
            # On a CPU, NumPy sorts ten times faster than XLA.
            with np.errstate(all="ignore"):
                ends = jax.device_put(function(to_host(self.draws), self._axis, to_host(share)))
        lower, upper = (as_given(end, self._units, self._length) for end in ends)
        return lower, upper

    def _reduce(self, function: Callable[..., Any], *args: Any) -> Any:
        # Positions far from zero are NumPy's float64, which JAX would round.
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
    """In units of their range, whose square might not fit the precision."""
    unit = draws.max(axis, keepdims=True) - draws.min(axis, keepdims=True)
    unit = array_module(unit).where(unit > 0, unit, 1)
    unit = jax.lax.stop_gradient(unit) if is_traced(unit) else unit
    return (draws / unit).std(axis, ddof=1) * unit.squeeze(axis)


def _quantiles(draws: np.ndarray, levels: np.ndarray, axis: int) -> np.ndarray:
    """`np.quantile`, by a sort of contiguous rows, which takes a fifth of its time."""
    ordered = np.moveaxis(draws, axis, -1).copy()
    ordered.sort()
    ordered, places = np.moveaxis(ordered, -1, 0), levels * (draws.shape[axis] - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    part = (places % 1).astype(draws.dtype).reshape(places.shape + (1,) * (draws.ndim - 1))
    found = np.where(above > below, below * (1 - part) + above * part, below)
    return np.where(np.isnan(ordered[-1]), ordered[-1], found)


def _interval(draws: Any, axis: int, level: Any) -> tuple[Any, Any]:
    module, n = array_module(draws, level), draws.shape[axis]
    # The k-th of n draws has k / (n + 1) of the posterior below it on average.
    tail = module.maximum((1 - level) / 2 * (n + 1) - 1, 0) / max(n - 1, 1)
    levels = module.stack([tail, 1 - tail])
    if module is np:
        lower, upper = _quantiles(draws, levels, axis)
    else:
        lower, upper = module.quantile(draws, levels, axis=axis)
    return lower, upper


def _envelope(draws: Any, axis: int, level: Any) -> tuple[Any, Any]:
    """The pointwise interval, stretched about the median until it holds enough whole draws."""
    xp, n = array_module(draws, level), draws.shape[axis]
    lower, middle, upper = xp.quantile(draws, np.array(_SHAPE, draws.dtype), axis, keepdims=True)
    reach = xp.where(draws < middle, lower, upper) - middle
    ratios = xp.where(reach == 0, 0, (draws - middle) / xp.where(reach == 0, 1, reach))
    worst = xp.max(ratios, tuple(range(axis + 1, draws.ndim)), keepdims=True)
    stretch = xp.quantile(worst, xp.minimum(level * (n + 1) / n, 1), axis, keepdims=True)
    lower, upper = (xp.squeeze(middle + stretch * (end - middle), axis) for end in (lower, upper))
    return lower, upper


@compiled("function", "axis")
def _on_device(function: Callable[..., Any], draws: Array, axis: int, *args: Any) -> Any:
    return function(draws, axis, *args)


def _aligned(value: Any, axis: int, rank: int) -> Any:
    """With `axis` axes before that of the draws, and `rank` in all."""
    if not isinstance(value, Summary):
        shape = (1,) * (rank - 1 - value.ndim) + value.shape
        return value.reshape(*shape[:axis], 1, *shape[axis:])
    draws, own = value.draws, value._axis  # noqa: SLF001
    head = (1,) * (axis - own) + draws.shape[: own + 1]
    return draws.reshape(head + (1,) * (rank - axis - draws.ndim + own) + draws.shape[own + 1 :])


def _combined(operation: Callable[[Any, Any], Any], first: Any, second: Any) -> Summary:
    """The axes of a batch, and those of a statistic, are each broadcast."""
    summaries = [vars(x) for x in (first, second) if isinstance(x, Summary)]
    one, other = summaries[0], summaries[-1]
    timed = one["_units"] or other["_units"]
    if timed and not (operation is operator.sub and len(summaries) == 2 and _alike(one, other)):
        raise TypeError(
            "Dates and durations can only be subtracted from their like. For other arithmetic, use "
            "`draws`, which are numbers in the estimate's `units`."
        )
    if len(counts := {x["draws"].shape[x["_axis"]] for x in summaries}) > 1:
        raise ValueError(f"The summaries have {min(counts)} and {max(counts)} draws. Use one `n`.")
    seeds = one["_seed"], other["_seed"]
    if all(seeds) and seeds[0].value == seeds[1].value and seeds[0].fit is not seeds[1].fit:
        warn(
            "These posteriors are of two fits but were drawn with one seed, so their errors are "
            "tied together. Give each its own, as in `posterior(0)` and `posterior(1)`."
        )
    operands = [x if isinstance(x, Summary) else as_floats("operand", x) for x in (first, second)]
    axis = max(x["_axis"] for x in summaries)
    ranks = [x["draws"].ndim + axis - x["_axis"] for x in summaries]
    rank = max(*ranks, *(x.ndim + 1 for x in operands if not isinstance(x, Summary)))
    arrays = [_aligned(x, axis, rank) for x in operands]
    # Positions far from zero are NumPy's float64, which JAX would round.
    if not is_traced(arrays) and any(isinstance(x["draws"], np.ndarray) for x in summaries):
        draws = operation(*map(to_host, arrays))
    else:
        draws = _operate(operation, *map(cast, arrays))
    return Summary(draws, axis, timed, bool(timed), seeds[0] or seeds[1])


def _alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return all(one[name] == other[name] for name in ("_units", "_length"))


@compiled("operation")
def _operate(operation: Callable[[Any, Any], Any], first: Array, second: Array) -> Array:
    return operation(first, second)
