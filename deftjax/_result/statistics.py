"""Statistics of a density on a grid, for one estimate or for each of its posterior draws."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._boundary import kernel
from .._counting import Axis, Grid, along, density_of, from_origin, log_volumes
from .._intake import check_level
from .._tree import map_batch

LogMass = Float[Array, "*grid"]
Statistic = Callable[..., Array]
T = TypeVar("T")


def _marginal(log_mass: LogMass, keep: Sequence[int]) -> Array:
    others = tuple(a for a in range(log_mass.ndim) if a not in keep)
    return jax.nn.logsumexp(log_mass, axis=others, keepdims=True)


def _entropy(log_mass: LogMass, grid: Grid) -> Array:
    return jnp.sum(jnp.exp(log_mass) * (log_volumes(grid) - log_mass))


def _moment(log_mass: LogMass, grid: Grid, power: int) -> Float[Array, "*dim"]:
    """Per axis: the mean, the variance, or a standard moment less a Gaussian's."""

    def of_axis(a: int, axis: Axis) -> Array:
        mass, x = jnp.exp(_marginal(log_mass, [a])).ravel(), axis.from_cells(axis.middles)
        mean, width = jnp.sum(mass * x), axis.high - axis.low
        # In units of the box, so that no power overflows.
        x = (x - mean) / width
        variance = jnp.sum(mass * x * x)
        if power <= 2:
            return mean if power == 1 else variance * width**2
        return jnp.sum(mass * (x / jnp.sqrt(variance)) ** power) - 3 * (power == 4)

    values = [of_axis(a, axis) for a, axis in enumerate(grid.axes)]
    return values[0] if grid.ndim == 1 else jnp.stack(values)


def _marginal_density(log_mass: LogMass, grid: Grid, *keep: int) -> Array:
    log = _marginal(log_mass, keep)
    for a in keep:
        log -= along(grid.axes[a].log_width(grid.axes[a].middles), a, grid.ndim)
    kept = jnp.moveaxis(jnp.exp(log), keep, range(len(keep)))
    return kept.reshape(kept.shape[: len(keep)])


def _information(log_mass: LogMass, _: Grid, a: int, b: int) -> Array:
    joint = _marginal(log_mass, [a, b])
    return jnp.sum(jnp.exp(joint) * (joint - _marginal(joint, [a]) - _marginal(joint, [b])))


def _over_all(
    log_mass: Array, grid: Grid, statistic: Statistic, options: tuple[int, ...] = ()
) -> Array:
    """`statistic` of each member of a batch, and of each draw if there is an axis of them."""

    def of_member(log_mass: Array, grid: Grid) -> Array:
        return map_batch(lambda one: statistic(one, grid, *options), log_mass.ndim - grid.ndim)(
            log_mass
        )

    return map_batch(of_member, len(grid.batch_shape))(log_mass, grid)


_compiled = kernel("statistic", "options")(_over_all)


class Statistics(abc.ABC, Generic[T]):
    """Arrays on an `Estimate`, and a `Summary` with error bars on a `Posterior`.

    Moments are scalars in 1D and one per axis otherwise. They are linear, also on a periodic axis.
    """

    grid: Grid

    @abc.abstractmethod
    def _evaluate(self, evaluate: Callable[[Array, Grid], Any]) -> T:
        """Wrap the result of `evaluate(log_mass, grid)`."""

    def _statistic(self, statistic: Statistic, *options: int) -> T:
        return self._evaluate(lambda log_mass, grid: _compiled(log_mass, grid, statistic, options))

    def _moment(self, power: int) -> T:
        def evaluate(log_mass: Array, grid: Grid) -> Any:
            values = _compiled(log_mass, grid, _moment, (power,))
            return (
                from_origin(grid, values, 0 if grid.ndim == 1 else None) if power == 1 else values
            )

        return self._evaluate(evaluate)

    def _axis(self, axis: int) -> int:
        if not -self.grid.ndim <= axis < self.grid.ndim:
            raise ValueError(f"There is no axis {axis}: the estimate has {self.grid.ndim}.")
        return axis % self.grid.ndim

    def summarize(self, function: Callable[[Float[Array, "*grid"], Grid], Array]) -> T:
        """Any statistic `function(density, grid)`, written with JAX. See `Grid.volumes`."""

        def statistic(density: Float[Array, "*grid"], grid: Grid) -> Array:
            return jnp.asarray(function(density, grid))

        def evaluate(log_mass: Array, grid: Grid) -> Array:
            return _over_all(_compiled(log_mass, grid, density_of), grid, statistic)

        return self._evaluate(evaluate)

    def entropy(self) -> T:
        """The differential entropy, in nats."""
        return self._statistic(_entropy)

    def mean(self) -> T:
        return self._moment(1)

    def variance(self) -> T:
        return self._moment(2)

    def skewness(self) -> T:
        return self._moment(3)

    def kurtosis(self) -> T:
        """The excess kurtosis, which is 0 for a Gaussian."""
        return self._moment(4)

    def marginal(self, *axes: int) -> T:
        """The density of the given axes, in that order, on their `grid.centers`."""
        keep = [self._axis(a) for a in axes]
        if not keep or len(set(keep)) < len(keep):
            raise ValueError("Name each axis to keep once, as in marginal(0) or marginal(0, 2).")
        return self._statistic(_marginal_density, *keep)

    def mutual_information(self, first: int = 0, second: int = 1) -> T:
        """Between two axes, in nats."""
        if self.grid.ndim == 1 or self._axis(first) == self._axis(second):
            raise ValueError("Mutual information needs two different axes. Fit 2D or 3D samples.")
        return self._statistic(_information, self._axis(first), self._axis(second))

    def contour_levels(self, masses: float | Sequence[float] = (0.5, 0.9)) -> T:
        """The densities whose contours enclose these shares of the mass."""
        shares = check_level("masses", masses)
        return self.summarize(lambda density, grid: enclosing_levels(density, grid.volumes, shares))


@kernel()
def enclosing_levels(density: Array, volumes: Array, shares: Array) -> Array:
    order = jnp.argsort(-density.ravel())
    mass = (density * volumes).ravel()[order]
    return jnp.interp(shares, jnp.cumsum(mass) - mass / 2, density.ravel()[order])
