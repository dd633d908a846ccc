"""The order of steps: each member alone, rounds of all together, and then each under the others."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import Scalar
from .._runtime import compiled
from .borrowed import Borrowed, borrow
from .draws import estimate
from .member import Cells, fit_alone
from .modes import Basis, Shares
from .population import Design, Enrolled, Learning, Population, begin, poll, relearn

ROUNDS = 18

Step = Callable[..., tuple[Any, Any]]


class MemberRunner(Protocol):
    """Whatever runs a step on all members, a chunk at a time."""

    def deal(self, members: Any) -> Any:
        """As chunks, which are filled with zeros."""

    def each(self, step: Step, shared: Any, *dealt: Any) -> tuple[Any, Any]:
        """`step(shared, *chunk)` has two results. The first stays dealt; the second is summed."""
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


def _answer(basis: Basis, population: Population, member: Enrolled, known: Array) -> Answer:
    prior, log_evidence = borrow(basis, population, member, known)
    members, found = prior.settled(member.counts, basis)
    log_mass, worth = estimate(
        prior.share, members, found, isinstance(basis, Shares), member.design[0] > 0
    )
    freedom = jnp.sum(prior.shares[:, None] * (1 - jnp.diagonal(found.lower, 0, 1, 2) ** -2))
    converged = jnp.all(found.converged) & jnp.isfinite(jnp.sum(log_mass))
    return Answer(prior, log_mass, log_evidence, freedom, worth, converged)


@compiled()
def _enrol(basis: Basis, given: tuple[Array, Array]) -> tuple[Enrolled, None]:
    counts, designs = given
    starts = lax.broadcast(jnp.asarray(basis.normal, counts.dtype), counts.shape[:1])
    return Enrolled(counts, designs, jax.vmap(fit_alone, (0, None))(counts, basis), starts), None


@compiled()
def _poll(shared: tuple[Basis, Population], members: Enrolled) -> tuple[Any, Any]:
    return poll(*shared, members)


@compiled()
def _answers(shared: tuple[Basis, Population, Array], members: Enrolled) -> tuple[Answer, None]:
    basis, population, known = shared
    return jax.vmap(lambda one: _answer(basis, population, one, known))(members), None


_begin, _relearn = compiled("trends")(begin), compiled()(relearn)


def _rounds(
    runner: MemberRunner, basis: Basis, counts: Float[Array, "members cells"], designs: Design
) -> tuple[Population, Answer]:
    def one_round(state: tuple[Learning, Any], count: Array) -> tuple[Learning, Any]:
        members, sums = runner.each(_poll, (basis, state[0].population), state[1])
        return _relearn(basis, state[0], sums, count), members

    members = runner.each(_enrol, basis, runner.deal((counts, designs)))[0]
    learned, members = runner.repeat(ROUNDS, one_round, (_begin(basis, designs.shape[1]), members))
    answers = runner.each(_answers, (basis, learned.population, np.True_), members)[0]
    return learned.population, runner.gather(answers)


def welcome(
    runner: MemberRunner,
    basis: Basis,
    population: Population,
    counts: Float[Array, "members cells"],
    designs: Design,
) -> Answer:
    """Members that the population has not seen."""
    members = runner.each(_enrol, basis, runner.deal((counts, designs)))[0]
    return runner.gather(runner.each(_answers, (basis, population, np.False_), members)[0])


@compiled()
def _anywhere(
    population: Population, designs: Float[Array, "members trends"]
) -> tuple[Population, Array]:
    """For a new member whose place is any of these. Also the mean design, in a batch of one."""
    mean = jnp.mean(designs, axis=0, keepdims=True)
    apart = designs - mean
    return population.anywhere(jnp.mean(apart[:, :, None] * apart[:, None], axis=0)), mean


@compiled()
def _among(new: Answer, members: Answer, counts: Float[Array, "members cells"]) -> Answer:
    """A new member's mean is better told by the members than by a Gaussian fitted to them."""
    present = (jnp.sum(counts, axis=1) > 0) & members.converged
    mass = jnp.sum(jnp.where(present[:, None], jnp.exp(members.log_mass), 0), axis=0)
    mass += jnp.exp(new.log_mass)
    return new._replace(log_mass=jnp.log(mass / jnp.sum(mass) + 1e-36))


class Learned(NamedTuple):
    population: Population
    members: Answer
    typical: Answer  # in a batch of one


def learn(
    runners: Callable[[int], MemberRunner],
    basis: Basis,
    counts: Float[Array, "members cells"],
    designs: Design,
) -> Learned:
    """`runners` gives one for any number of members."""
    population, members = _rounds(runners(len(counts)), basis, counts, designs)
    wide, mean = _anywhere(population, designs)
    new = welcome(runners(1), basis, wide, np.zeros((1, counts.shape[1]), counts.dtype), mean)  # pyright: ignore
    return Learned(population, members, _among(new, members, counts))
