"""What every model returns."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax import Scalar, take
from ..core._solvers import Field
from ..core._theory import T_START, Problem, Solution, implicit, search


class Mixture(NamedTuple):
    """Fitted priors. Every leaf has a leading axis that runs over them."""

    problem: Problem
    solution: Solution
    evidence: Float[Array, " priors"]  # above the baseline that they share
    metric: Float[Array, "priors dim dim"]
    variance: Float[Array, "priors *grid"] | None = None  # of φ, where clusters will compete

    @property
    def best(self) -> "Mixture":
        """The prior of highest evidence, without the leading axis."""
        return take(self, jnp.argmax(self.evidence) if self.evidence.size > 1 else 0)

    @property
    def log_exposure(self) -> Float[Array, "*grid"] | None:
        return take(self.problem.likelihood.log_exposure, 0)

    @property
    def total_evidence(self) -> Scalar:
        """The mean over the priors, whose odds are part of their evidence."""
        return jax.nn.logsumexp(self.evidence) - math.log(self.evidence.size)


def alone(problem: Problem, solution: Solution, metric: Array | None = None) -> Mixture:
    metric = jnp.eye(problem.counts.ndim, dtype=solution.t.dtype) if metric is None else metric
    mixture = Mixture(problem, solution, problem.evidence(solution.t, solution.field), metric)
    return jax.tree.map(lambda leaf: leaf[None], mixture)


def follow(problem: Problem, solution: Solution, t: Scalar) -> Solution:
    """`solution`, with a field that moves with the problem and with t."""
    return dataclasses.replace(solution, t=t, field=implicit.best_field(problem, t, solution.field))


def _slope(problem: Problem, t: Float[Array, "1"], field: Field) -> Float[Array, "1"]:
    return implicit.slope(problem, t[0], field)[None]


def at_peak(problem: Problem) -> Solution:
    """The best t and field, differentiable in the problem."""
    found = search(problem)
    free = (found.t > T_START + 1e-3) & (found.t < problem.t_end - 1e-3)
    t = implicit.root(_slope, problem, found.t[None], found.field, free[None])[0]
    return follow(problem, found, t)
