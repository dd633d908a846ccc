"""Statistics of a density on a grid, for one estimate or for each of its posterior draws."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import Axis, Grid, along, from_origin
from .._intake import Names, array_module, axis_number, check_level
from .._jax import map_batch, pick, product
from .._runtime import by_members, compiled
from .components import NOWHERE, Aligned, Nodes, expect, is_in, within
from .distribution import NOTHING, Distribution
from .lines import Line
from .peak import mode

LogMass = Float[Array, "*grid"]
Statistic = Callable[..., Any]
T = TypeVar("T")

# Draws are summarised about this many cells at a time.
_CELLS_AT_ONCE = 2**16


def _marginal(log_mass: LogMass, keep: Sequence[int]) -> Array:
    others = tuple(a for a in range(log_mass.ndim) if a not in keep)
    return jax.nn.logsumexp(log_mass, axis=others, keepdims=True)


def _height(nodes: Nodes) -> Array:
    assert nodes.log_density is not None
    return nodes.log_density


def _entropy(d: Distribution) -> Array:
    """A point mass counts as spread over its cell."""
    nodes = d.blend.nodes(heights=True)
    entropy = -expect(nodes, _height)
    if d.atoms is None or d.grid.ndim > 1:
        return entropy
    # There it mixes with the field, whose density is so many times its own.
    (axis,), (field, spikes) = d.grid.axes, nodes
    node = (within(axis, spikes.x[0]) * (field.mass.size // axis.size)).astype(jnp.int32)
    met = is_in(axis, spikes.x[0]) & (spikes.mass > 0)
    times = jnp.exp(jnp.where(met, pick(_height(field), node) - _height(spikes), NOWHERE))
    lost = (1 + times) * jnp.log1p(times) - times * jnp.log(times + NOTHING)
    return entropy - jnp.sum(spikes.mass * lost)


def _mean(nodes: list[Nodes], a: int) -> Array:
    """From a place that has mass, so that nothing cancels and a lone point mass is met exactly."""
    each = [jnp.broadcast_arrays(part.x[a], part.mass) for part in nodes]
    x, mass = (jnp.concatenate([one.ravel() for one in both]) for both in zip(*each))
    middle = lax.stop_gradient(x[jnp.argmax(mass)])
    return middle + expect(nodes, lambda part: part.x[a] - middle)


def _moment(d: Distribution, power: int, nodes: list[Nodes] | None = None) -> Float[Array, "*dim"]:
    """Per axis: the mean, the standard deviation, or a standard moment less a Gaussian's."""
    nodes = nodes or d.blend.nodes()

    def of_axis(a: int, axis: Axis) -> Array:
        # In units of the box, so that nothing overflows.
        mean, width = _mean(nodes, a), lax.stop_gradient(axis.high - axis.low)
        variance = expect(nodes, lambda part: ((part.x[a] - mean) / width) ** 2)
        spread = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        if power <= 2:
            return mean if power == 1 else spread * width
        standard = expect(nodes, lambda part: ((part.x[a] - mean) / width / spread) ** power)
        return standard - 3 * (power == 4)

    values = [of_axis(a, axis) for a, axis in enumerate(d.shown.axes)]
    return values[0] if d.grid.ndim == 1 else jnp.stack(values)


def _variance(d: Distribution) -> Float[Array, "*dim"]:
    return _moment(d, 2) ** 2


def overview(d: Distribution, levels: tuple[float, ...]) -> list[Array]:
    """The mean, the standard deviation, and in 1D these quantiles, all from one curve."""
    nodes = (blend := d.blend).nodes()
    found = [_moment(d, 1, nodes), _moment(d, 2, nodes)]
    if isinstance(field := blend.parts[0].component, Aligned) and d.grid.ndim == 1:
        found.append(Line(d, field.curve).quantiles(jnp.array(levels, d.log_mass.dtype)))
    return found


def _covariance(d: Distribution) -> Float[Array, "dim dim"]:
    x, mass = d.weighted()
    x = x - lax.stop_gradient(x[:, jnp.argmax(mass), None])
    # As sums, jaxlib 0.10.2 fuses these two and gets them wrong.
    x -= product(x, mass)[:, None]
    return product(mass * x, x.T)


def _circular_mean(d: Distribution) -> Float[Array, "*dim"]:
    (points, mass), values = d.weighted(), []
    for axis, x in zip(d.shown.axes, points):
        turns = (x - axis.low) / (axis.high - axis.low)
        mean = jnp.sum(mass * turns)
        if axis.periodic:
            sine, cosine = (jnp.sum(mass * f(2 * jnp.pi * turns)) for f in (jnp.sin, jnp.cos))
            mean = jnp.arctan2(sine, cosine) / (2 * jnp.pi) % 1
        values.append(axis.low + mean * (axis.high - axis.low))
    return values[0] if d.grid.ndim == 1 else jnp.stack(values)


def _marginal_density(d: Distribution, *keep: int) -> Array:
    log, grid = _marginal(d.on_grid(), keep), d.shown
    for a in keep:
        log -= along(grid.axes[a].log_width(grid.axes[a].middles), a, grid.ndim)
    kept = jnp.moveaxis(jnp.exp(log), keep, range(len(keep)))
    return kept.reshape(kept.shape[: len(keep)])


def _information(d: Distribution, a: int, b: int) -> Array:
    pair = d.blend if d.grid.ndim == 2 else d.blend.project(sorted((a, b)))
    marginals = pair.project([0]), pair.project([1])

    def log_ratio(nodes: Nodes) -> Array:
        first, second = (
            one.like((0,) * (c in nodes.pointed)).log_density([nodes.x[c]])
            for c, one in enumerate(marginals)
        )
        return _height(nodes) - first - second

    return expect(pair.nodes(heights=True), log_ratio)


def over_all(d: Distribution, statistic: Statistic, options: tuple[Any, ...], *arrays: Any) -> Any:
    """`statistic` of each member of a batch, and of each draw if there is an axis of them.

    The `arrays` have the batch's axes too.
    """

    def of_some(d: Distribution, *arrays: Any) -> Any:
        return (_of_several if d.grid.batch_shape else _of_single)(d, statistic, options, *arrays)

    return by_members(of_some, d.grid.batch_shape, d, *arrays)


def _over_all(d: Distribution, statistic: Statistic, options: tuple[Any, ...], *arrays: Any) -> Any:
    def of_member(d: Distribution, *arrays: Array) -> Array:
        if d.log_mass.ndim == d.grid.ndim:
            return statistic(d, *options, *arrays)

        def of_draw(drawn: tuple[Array, Any, Any]) -> Array:
            atoms = d.atoms and d.atoms._replace(**drawn[1])
            return statistic(
                d._replace(log_mass=drawn[0], atoms=atoms, clusters=drawn[2], drawn=()),
                *options,
                *arrays,
            )

        varying = d.atoms and {x: getattr(d.atoms, x) for x in ("masses", "rest", "curves")}
        drawn = d.log_mass, varying, d.clusters
        count = len(d.log_mass)
        # One at a time, a draw skips the part that it is not from.
        most = 1 if d.clusters else max(1, _CELLS_AT_ONCE // math.prod(d.grid.shape))
        return lax.map(
            of_draw, drawn, batch_size=max(n for n in range(1, most + 1) if count % n == 0)
        )

    return map_batch(of_member, len(d.grid.batch_shape))(d, *arrays)


_of_single = compiled("statistic", "options", effort="low")(_over_all)
_of_several = compiled("statistic", "options")(_over_all)


def for_each(grid: Grid, shared: Any) -> Any:
    """An array, repeated for each member of a batch."""
    return array_module(shared).broadcast_to(shared, grid.batch_shape + shared.shape)


class Statistics(abc.ABC, Generic[T]):
    """Arrays on an `Estimate`, and a `Summary` with error bars on a `Posterior`.

    Moments are scalars in 1D and one per axis otherwise. They are linear, also on a periodic axis.
    """

    grid: Grid
    names: Names

    @abc.abstractmethod
    def _evaluate(self, evaluate: Callable[[Distribution], Any]) -> T:
        """Wrap the result of `evaluate` on the distribution, or on all its draws."""

    @abc.abstractmethod
    def _as_given(self, value: T, length: bool = False) -> T:
        """Positions or lengths as dates or durations, if the samples were."""

    def _statistic(self, statistic: Statistic, *options: int) -> T:
        return self._evaluate(lambda d: over_all(d, statistic, options))

    def _position(self, statistic: Statistic, *options: int) -> T:
        def evaluate(d: Distribution) -> Any:
            values = over_all(d, statistic, options)
            return from_origin(d.grid, values, 0 if d.grid.ndim == 1 else None)

        return self._as_given(self._evaluate(evaluate))

    def _require_1d(self, name: str) -> None:
        if self.grid.ndim != 1:
            raise ValueError(
                f"`{name}` is for 1D estimates. Take one axis by `project` or `given`."
            )

    def _axis(self, axis: int | str) -> int:
        return axis_number(axis, self.names, self.grid.ndim)

    def summarize(self, function: Callable[[Float[Array, "*grid"], Grid], Array]) -> T:
        """Any statistic `function(density, grid)`, written with JAX. See `Grid.volumes`."""

        def of_member(density: Array, grid: Grid) -> Array:
            draws = density.ndim - grid.ndim
            return map_batch(lambda one: jnp.asarray(function(one, grid)), draws)(density)

        def evaluate(d: Distribution) -> Array:
            densities = over_all(d, Distribution.density, ())
            return map_batch(of_member, len(d.grid.batch_shape))(densities, d.shown)

        return self._evaluate(evaluate)

    def entropy(self) -> T:
        """The differential entropy, in nats."""
        return self._statistic(_entropy)

    def mean(self) -> T:
        """The mean along each axis. On a periodic one, see `circular_mean`."""
        return self._position(_moment, 1)

    def variance(self) -> T:
        """The variance along each axis."""
        return self._statistic(_variance)

    def std(self) -> T:
        """The standard deviation along each axis."""
        return self._as_given(self._statistic(_moment, 2), length=True)

    def covariance(self) -> T:
        """The covariance matrix, of shape (D, D) even in 1D."""
        return self._statistic(_covariance)

    def mode(self) -> T:
        """Where the density is highest, or the heaviest point mass if there is one."""
        return self._position(mode)

    def circular_mean(self) -> T:
        """The mean direction along each periodic axis, and the mean along any other."""
        if not any(self.grid.periodic):
            raise ValueError("`circular_mean` needs a periodic axis. Fit with `periodic=True`.")
        return self._position(_circular_mean)

    def skewness(self) -> T:
        """The third standardised moment along each axis."""
        return self._statistic(_moment, 3)

    def kurtosis(self) -> T:
        """The excess kurtosis, which is 0 for a Gaussian."""
        return self._statistic(_moment, 4)

    def marginal(self, *axes: int | str) -> T:
        """The density of the given axes, in that order, on their `grid.centers`."""
        keep = [self._axis(a) for a in axes]
        if not keep or len(set(keep)) < len(keep):
            raise ValueError("Name each axis to keep once, as in marginal(0) or marginal(0, 2).")
        return self._statistic(_marginal_density, *keep)

    def mutual_information(self, first: int | str = 0, second: int | str = 1) -> T:
        """Between two axes, in nats."""
        if self.grid.ndim == 1 or self._axis(first) == self._axis(second):
            raise ValueError("Mutual information needs two different axes. Fit 2D or 3D samples.")
        return self._statistic(_information, self._axis(first), self._axis(second))

    def contour_levels(self, masses: float | Sequence[float] = (0.5, 0.9)) -> T:
        """The densities whose contours enclose these shares of the mass."""
        shares = for_each(self.grid, check_level("masses", masses))
        return self._evaluate(lambda d: over_all(d, _contour_levels, (), shares))


def _contour_levels(d: Distribution, shares: Array) -> Array:
    if d.grid.ndim > 1:
        return jnp.exp(d.blend.levels(shares))
    density = d.density()
    order = jnp.argsort(-density.ravel())
    mass = jnp.exp(d.on_grid()).ravel()[order]
    return jnp.interp(shares, jnp.cumsum(mass) - mass / 2, density.ravel()[order])
