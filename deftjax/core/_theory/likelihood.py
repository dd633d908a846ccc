"""How the data enter the theory: their term in the action, and its first two derivatives in φ."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax import Scalar, pytree, total
from .._solvers import Basis, Pairs

Values = Float[Array, "*grid"]

# Expected counts below e to this power add nothing to H but denormal numbers, which are slow.
_LOG_NONE = -40.0


@jax.jit
def _log_mean(counts: Values) -> Scalar:
    return jnp.log(jnp.mean(counts))


class Likelihood(abc.ABC):
    """Minus the log probability of the data, as a function of the field's value in each cell.

    A member is a pytree, and its arrays are what gradients reach.
    """

    counts: Values
    """A histogram that stands for the data. It sets N, and where a search starts."""
    log_exposure: Values | None
    """ln of the share of each cell that the density covers, if that is not all of it."""
    log_selection: Values | None
    """ln of the chance that a point in each cell is seen, if that varies."""
    log_base: Values | None
    """ln of the density that the prior is centred on, if that is not even."""

    @property
    def log_mean(self) -> Scalar:
        return _log_mean(self.counts)

    @abc.abstractmethod
    def action(self, field: Values) -> Scalar:
        """The data's term in S, measured from `baseline` so that float32 can hold it."""

    @abc.abstractmethod
    def force(self, field: Values) -> Values:
        """−∂action/∂φ."""

    @abc.abstractmethod
    def log_curvature(self, field: Values) -> Values:
        """ln of the diagonal that the data add to H. It falls by one for each unit of φ."""

    @abc.abstractmethod
    def beyond_linear(
        self, field: Values, curvature: Values, step: Values
    ) -> tuple[Values, Values]:
        """Per cell, what `step` adds to the action beyond its linear term, and to the force.

        Both must be free of cancellation. `curvature` is that at `field`, which callers hold.
        """

    @abc.abstractmethod
    def baseline(self) -> Scalar:
        """The part of the log evidence that depends on the data alone."""

    def adapt(self, problem: Any) -> Any:
        """The `Problem` for these data, from that for data which leave H diagonal in the cells."""
        return problem

    def with_base(self, field: Values) -> Values:
        """−ln of the density up to a constant, of which the `field` is only the departure."""
        return field if self.log_base is None else field - self.log_base

    def centred(self, log_base: Values | None) -> Self:
        return dataclasses.replace(self, log_base=log_base)  # pyright: ignore[reportArgumentType]

    def with_counts(self, counts: Values) -> Self:
        return dataclasses.replace(self, counts=counts)  # pyright: ignore[reportArgumentType]


@pytree
class Counts(Likelihood):
    """Direct observations: Poisson counts n with means m = mean(n)·E·exp(−φ).

    The action is Σ (m − n ln m), the force m − n, and the curvature m. E is the product of the
    exposure, the chance of selection and the base.
    """

    counts: Values
    log_exposure: Values | None = dataclasses.field(default=None, kw_only=True)
    log_selection: Values | None = dataclasses.field(default=None, kw_only=True)
    log_base: Values | None = dataclasses.field(default=None, kw_only=True)

    def _reference(self) -> tuple[Values, Values]:
        """The counts and their logarithm as constants, both zero where a cell is near empty.

        Measuring S from them cancels its terms of size N cell by cell. They drop out of the
        evidence, so that it stays differentiable in a count of zero.
        """
        counts = lax.stop_gradient(self.counts)
        occupied = counts > 1e-3
        return jnp.where(occupied, counts, 0), jnp.log(jnp.where(occupied, counts, 1))

    def _deviance(self, field: Values, seen: Values) -> Scalar:
        reference, log_reference = self._reference()
        excess = self.log_curvature(field) - log_reference
        surplus = jnp.where(reference > 0, reference * jnp.expm1(excess), jnp.exp(excess))
        return total(surplus - seen * excess)

    def action(self, field: Values) -> Scalar:
        return self._deviance(field, self.counts)

    def force(self, field: Values) -> Values:
        return jnp.exp(self.log_curvature(field)) - self.counts

    def log_curvature(self, field: Values) -> Values:
        thinning = (x for x in (self.log_exposure, self.log_selection) if x is not None)
        return sum(thinning, self.log_mean - self.with_base(field))

    def beyond_linear(
        self, field: Values, curvature: Values, step: Values
    ) -> tuple[Values, Values]:
        # A long step may revive a cell whose m has underflowed.
        revived = jnp.exp(self.log_curvature(field) - step) - curvature
        growth = jnp.where(step > -1, curvature * jnp.expm1(-step), revived)
        return growth + curvature * step, growth

    def remainder(self, field: Values, step: Values) -> Scalar:
        """What `step` adds to the action beyond its linear term, in a form with a derivative."""
        log_m, near = self.log_curvature(field), jnp.abs(step) < 0.1
        m, short = jnp.exp(log_m), jnp.where(near, step, 0)
        series = m * short * short * (0.5 - short * (1 / 6 - short * (1 / 24 - short / 120)))
        return jnp.sum(jnp.where(near, series, jnp.exp(log_m - step) + m * (step - 1)))

    def information(
        self, basis: Basis, pairs: Pairs, log_m: Values
    ) -> tuple[Float[Array, "modes modes"], Callable[[Values], Values] | None]:
        """Fisher's, between the modes. If that is only near it, also how it acts on values."""
        return pairs.gram(jnp.exp(jnp.where(log_m > _LOG_NONE, log_m, _LOG_NONE))), None

    def _perfect(self, seen: Values) -> Scalar:
        reference, log_reference = self._reference()
        log_total = jnp.log(jnp.sum(self.counts))
        perfect = seen * (log_reference - log_total) + (self.counts - reference)
        if self.log_exposure is not None:
            perfect -= seen * self.log_exposure
        return jnp.sum(perfect) + log_total / 2

    def baseline(self) -> Scalar:
        return self._perfect(self.counts)
