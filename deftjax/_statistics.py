"""Statistics of a density on a grid, for one estimate or for each of its posterior draws."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._grid import Grid, along

LogMass = Float[Array, "*grid"]
Statistic = Callable[[LogMass, Grid], Any]
T = TypeVar("T")


def _marginal(log_mass: LogMass, keep: Sequence[int]) -> Array:
    others = tuple(a for a in range(log_mass.ndim) if a not in keep)
    return jax.nn.logsumexp(log_mass, axis=others, keepdims=True)


def _per_axis(statistic: Callable[[Array, Array, Array], Array]) -> Statistic:
    """From a function of one axis's masses, its positions in units of its box, and that width."""

    def over_axes(log_mass: LogMass, grid: Grid) -> Array:
        values = []
        for a, axis in enumerate(grid._axes):
            mass, x = jnp.exp(_marginal(log_mass, [a])).ravel(), axis.from_cells(axis.middles)
            width = axis.high - axis.low
            values.append(statistic(mass, (x - jnp.sum(mass * x)) / width, width))
        return values[0] if grid.ndim == 1 else jnp.stack(values)

    return over_axes


def _standard_moment(power: int) -> Statistic:
    def moment(mass: Array, x: Array, _: Array) -> Array:
        return jnp.sum(mass * (x / jnp.sqrt(jnp.sum(mass * x * x))) ** power)

    return _per_axis(moment)


def _mean(log_mass: LogMass, grid: Grid) -> Array:
    x = [along(a.from_cells(a.middles), i, grid.ndim) for i, a in enumerate(grid._axes)]
    return jnp.stack([jnp.sum(jnp.exp(log_mass) * one) for one in x])


class Statistics(abc.ABC, Generic[T]):
    """Arrays on an `Estimate`, and a `Summary` with error bars on a `Posterior`.

    Moments are scalars in 1D and one per axis otherwise. They are linear, also on a periodic axis.
    """

    grid: Grid

    @abc.abstractmethod
    def _evaluate(self, statistic: Statistic, finish: Callable[[Any], Any] = lambda x: x) -> T: ...

    def _axis(self, axis: int) -> int:
        if not -self.grid.ndim <= axis < self.grid.ndim:
            raise ValueError(f"There is no axis {axis}: the estimate has {self.grid.ndim}.")
        return axis % self.grid.ndim

    def summarize(self, function: Callable[[Float[Array, "*grid"], Grid], Array]) -> T:
        """Any statistic `function(density, grid)`, written with JAX. See `Grid.volumes`."""
        return self._evaluate(lambda m, grid: function(jnp.exp(m - grid._log_volumes()), grid))

    def entropy(self) -> T:
        """The differential entropy, in nats."""
        return self._evaluate(lambda m, grid: jnp.sum(jnp.exp(m) * (grid._log_volumes() - m)))

    def mean(self) -> T:
        def finish(x: Any) -> Any:
            return self.grid._restore(x)[..., 0 if self.grid.ndim == 1 else slice(None)]

        return self._evaluate(_mean, finish)

    def variance(self) -> T:
        return self._evaluate(_per_axis(lambda mass, x, width: jnp.sum(mass * x * x) * width**2))

    def skewness(self) -> T:
        return self._evaluate(_standard_moment(3))

    def kurtosis(self) -> T:
        """The excess kurtosis, which is 0 for a Gaussian."""
        return self._evaluate(_standard_moment(4), lambda x: x - 3)

    def marginal(self, *axes: int) -> T:
        """The density of the given axes, in that order, on their `grid.centers`."""
        keep = [self._axis(a) for a in axes]
        if not keep or len(set(keep)) < len(keep):
            raise ValueError("Name each axis to keep once, as in marginal(0) or marginal(0, 2).")

        def density(log_mass: LogMass, grid: Grid) -> Array:
            log = _marginal(log_mass, keep)
            for a in keep:
                log -= along(grid._axes[a].log_width(grid._axes[a].middles), a, grid.ndim)
            kept = jnp.moveaxis(jnp.exp(log), keep, range(len(keep)))
            return kept.reshape(kept.shape[: len(keep)])

        return self._evaluate(density)

    def mutual_information(self, first: int = 0, second: int = 1) -> T:
        """Between two axes, in nats."""
        if self.grid.ndim == 1 or self._axis(first) == self._axis(second):
            raise ValueError("Mutual information needs two different axes. Fit 2D or 3D samples.")
        a, b = self._axis(first), self._axis(second)

        def information(log_mass: LogMass, _: Grid) -> Array:
            joint = _marginal(log_mass, [a, b])
            return jnp.sum(jnp.exp(joint) * (joint - _marginal(joint, [a]) - _marginal(joint, [b])))

        return self._evaluate(information)

    def contour_levels(self, masses: float | Sequence[float] = (0.5, 0.9)) -> T:
        """The densities whose contours enclose these shares of the mass."""
        shares = check_level("masses", masses)
        return self.summarize(lambda density, grid: enclosing_levels(density, grid.volumes, shares))


def check_level(name: str, level: Any) -> Array:
    if not isinstance(level, jax.core.Tracer) and not np.all(np.abs(np.subtract(level, 0.5)) < 0.5):  # pyright: ignore
        raise ValueError(f"`{name}` must lie between 0 and 1, as 0.9 does; got {level}.")
    return jnp.asarray(level)


def enclosing_levels(density: Array, volumes: Array, shares: Array) -> Array:
    order = jnp.argsort(-density.ravel())
    mass = (density * volumes).ravel()[order]
    return jnp.interp(shares, jnp.cumsum(mass) - mass / 2, density.ravel()[order])
