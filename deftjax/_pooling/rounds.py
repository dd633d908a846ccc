"""The order of steps: each member alone, rounds of all together, and then each under the others."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import Scalar
from .._runtime import always, kernel
from .borrowed import Borrowed, borrow
from .draws import mode_and_spread
from .member import Cells, fit_alone
from .modes import Basis
from .population import Design, Enrolled, Learning, Population, begin, poll, relearn

ROUNDS = 20
# The estimate is the posterior's mode, but with so many rows it is halfway to the mean.
_FEW = 3.0

Step = Callable[..., tuple[Any, Any]]
_compiled = kernel(host=None, blas=always)


class Crew(Protocol):
    """Whatever runs a step on all members, a chunk at a time."""

    def deal(self, members: Any) -> Any:
        """As chunks, which are filled with zeros."""

    def each(self, step: Step, shared: Any, *dealt: Any) -> tuple[Any, Any]:
        """`step(shared, *chunk)` has two results. The first stays dealt, and the second is summed."""
        ...

    def gather(self, dealt: Any) -> Any: ...

    def repeat(self, times: int, step: Callable[[Any, Any], Any], state: Any) -> Any: ...


class Answer(NamedTuple):
    """For one member."""

    prior: Borrowed
    log_mass: Cells
    log_evidence: Scalar  # of its cells, given the other members
    freedom: Scalar  # how many numbers its own rows decide
    worth: Scalar  # the size of a sample that would leave its masses as uncertain
    converged: Bool[Array, ""]


def _answer(
    basis: Basis, population: Population, member: Enrolled, start: Array, known: Array
) -> Answer:
    prior, log_evidence = borrow(basis, population, member, start, known)
    members, found = prior.settled(member.counts, basis)
    mode, mean, variance = mode_and_spread(prior.share, members, found)
    rows, shares = jnp.sum(member.counts), jnp.stack([prior.share, 1 - prior.share])
    log_mass = jnp.logaddexp(mode + jnp.log(rows / _FEW + 1e-30), mean) - jnp.log1p(rows / _FEW)
    mass, diagonals = jnp.exp(mean), jnp.diagonal(found.lower, 0, 1, 2)
    worth = jnp.maximum(jnp.sum(mass * (1 - mass)) / (jnp.sum(variance) + 1e-30) - 1, 0.1)
    freedom = jnp.sum(shares[:, None] * (1 - diagonals**-2))
    converged = jnp.all(found.converged | (shares < 0.01)) & jnp.isfinite(jnp.sum(log_mass))
    return Answer(prior, log_mass, log_evidence, freedom, worth, converged)


@_compiled
def _enrol(basis: Basis, given: tuple[Array, Array]) -> tuple[Enrolled, None]:
    return Enrolled(*given, jax.vmap(fit_alone, (0, None))(given[0], basis)), None


@_compiled
def _poll(shared: tuple[Basis, Population], members: Enrolled, starts: Array) -> tuple[Any, Any]:
    return poll(*shared, members, starts)


@_compiled
def _answers(
    shared: tuple[Basis, Population, Array], members: Enrolled, starts: Array
) -> tuple[Answer, None]:
    basis, population, known = shared
    return jax.vmap(lambda *one: _answer(basis, population, *one, known))(members, starts), None


_begin, _relearn = kernel("trends", blas=always)(begin), _compiled(relearn)


def _starts(members: Any) -> Any:
    """Of chunks, however a crew holds them."""
    return jax.tree.map(
        lambda x: x.alone.coefficients, members, is_leaf=lambda x: isinstance(x, Enrolled)
    )


def learn(
    crew: Crew, basis: Basis, counts: Float[Array, "members cells"], designs: Design
) -> tuple[Population, Answer]:
    members = crew.each(_enrol, basis, crew.deal((counts, designs)))[0]

    def one_round(state: tuple[Learning, Any], count: Array) -> tuple[Learning, Any]:
        starts, sums = crew.each(_poll, (basis, state[0].population), members, state[1])
        return _relearn(basis, state[0], sums, count), starts

    learned, starts = crew.repeat(
        ROUNDS, one_round, (_begin(basis, designs.shape[1]), _starts(members))
    )
    answers = crew.each(_answers, (basis, learned.population, np.True_), members, starts)[0]
    return learned.population, crew.gather(answers)


def welcome(
    crew: Crew,
    basis: Basis,
    population: Population,
    counts: Float[Array, "members cells"],
    designs: Design,
) -> Answer:
    """Members that the population has not seen."""
    members = crew.each(_enrol, basis, crew.deal((counts, designs)))[0]
    return crew.gather(
        crew.each(_answers, (basis, population, np.False_), members, _starts(members))[0]
    )
