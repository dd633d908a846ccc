"""What the models that follow the flow return."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._columns import Grid, Histogram, along, best
from .._jax import Scalar, log_sum, pick, product, take
from ..core._theory import Optimum, Problem

# The chance beforehand that a base is no help.
DOUBT = 0.15


class Mixture(NamedTuple):
    """Fitted priors. Every leaf has a leading axis that runs over them."""

    problem: Problem
    solution: Optimum
    evidence: Float[Array, " priors"]  # above the baseline that they share
    metric: Float[Array, "priors dim dim"]

    @property
    def best(self) -> "Mixture":
        """The prior of highest evidence, without the leading axis."""
        return pick(self, best(self.evidence)) if self.evidence.size > 1 else take(self, 0)

    @property
    def log_exposure(self) -> Float[Array, "*grid"] | None:
        return take(self.problem.likelihood.log_exposure, 0)

    @property
    def total_evidence(self) -> Scalar:
        """The mean over the priors, whose odds are part of their evidence."""
        if self.evidence.size == 1:
            return self.evidence[0]
        return log_sum(self.evidence) - math.log(self.evidence.size)

    def average(self, log_masses: Float[Array, "priors *grid"]) -> Float[Array, "*grid"]:
        """By the evidence. A prior that is alone is spared the derivative of its own."""
        if self.evidence.size == 1:
            return log_masses[0]
        log_weights = along(jax.nn.log_softmax(self.evidence), 0, log_masses.ndim)
        return log_sum(log_masses + log_weights, (0,))


def box_lengths(grid: Grid) -> Float[Array, " dim"]:
    return jnp.stack([axis.length for axis in grid.axes])


def in_data_units(metric: Float[Array, "dim dim"], histogram: Histogram) -> tuple[Array, Array]:
    """A prior's metric along the grid's axes: a length for each, and their correlations."""
    if histogram.frame is not None and (shear := histogram.frame.shear) is not None:
        metric = product(product(shear.sides, metric), shear.sides.T)
    widths = jnp.sqrt(jnp.diagonal(metric))
    return box_lengths(histogram.grid) * widths, metric / (widths * widths[:, None])


def alone(
    problem: Problem, solution: Optimum, evidence: Scalar, metric: Array | None = None
) -> Mixture:
    metric = jnp.eye(problem.counts.ndim, dtype=solution.t.dtype) if metric is None else metric
    return jax.tree.map(lambda leaf: leaf[None], Mixture(problem, solution, evidence, metric))


def weighed(one: Mixture, log_odds: Scalar) -> Mixture:
    """A prior that fails, which takes a very sharp peak in float32, leaves it to the others."""
    return one._replace(evidence=jnp.where(one.solution.converged, one.evidence + log_odds, -1e30))
