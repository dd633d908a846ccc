"""A member's own prior, from all the others, and its modes under that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import Scalar, product
from ..core._solvers import solve_lower, steady_cholesky
from .member import Cells, Laplace, Member, posed, settle
from .modes import Basis, Square, Vector
from .population import Enrolled, Population, visit

# A member's say in the trends is taken out to this share, which keeps the rest's definite.
_TAKEN_OUT = 0.98


class Borrowed(NamedTuple):
    mean: Vector
    root: Square
    level: Scalar  # of its prior if it is unlike the others
    share: Scalar  # the posterior chance that it is like them
    starts: Float[Array, "2 modes"]  # near the mode in each case, in units of that prior's root

    @property
    def shares(self) -> Float[Array, "2"]:
        return jnp.stack([self.share, 1 - self.share])

    def settled(self, counts: Cells, basis: Basis) -> tuple[Member, Laplace]:
        """For both cases, along a leading axis."""
        own = basis.own(counts)[0]
        normal, widths = jnp.asarray(own.normal, counts.dtype), own.alone(self.level)
        cases = (
            posed(counts, basis, self.mean, self.root),
            posed(counts, own, normal, jnp.diag(widths)),
        )
        members = jax.tree.map(lambda *x: jnp.stack(x), *cases)
        return members, jax.vmap(settle)(members, self.starts, self.shares)


def borrow(
    basis: Basis, population: Population, member: Enrolled, known: Bool[Array, ""]
) -> tuple[Borrowed, Scalar]:
    """Also the log evidence. If the population has `known` the member, its part is taken out."""
    met, alone, odds = visit(basis, population, member), member.alone, population.log_odds
    doubt, weight = steady_cholesky(population.doubt_at(member.design), 1e-9), known * met.share
    own = _TAKEN_OUT * weight * product(doubt.T, product(met.say, doubt))
    # Rounding, or a last round that still moved the trends, can leave it more say than all have.
    own /= jnp.maximum(1, _largest(own) / _TAKEN_OUT)
    doubt = solve_lower(steady_cholesky(-own), doubt.T).T
    pull = product(population.root, product(doubt, product(met.found.z, doubt)))
    mean = population.mean(member.design) - weight * pull
    root = product(population.root, steady_cholesky(product(doubt, doubt.T)))

    kin = settle(
        posed(member.counts, basis, mean, root), solve_lower(root, met.coefficients - mean)
    )
    both = jax.nn.log_sigmoid(jnp.stack([odds, -odds]))
    both += jnp.stack([kin.log_evidence, alone.log_evidence])
    starts = jnp.stack([kin.z, (alone.coefficients - basis.normal) / basis.alone(alone.level)])
    borrowed = Borrowed(mean, root, alone.level, jax.nn.softmax(both)[0], starts)
    return borrowed, jax.nn.logsumexp(both)


def _largest(matrix: Square) -> Scalar:
    """A bound on the eigenvalues of a symmetric one, which is close where they are near 1."""
    scale = jnp.sqrt(jnp.sum(matrix**2) + 1) ** 0.5
    power = matrix / scale
    for _ in range(3):
        power = product(power, power)
    return scale * (jnp.sum(power**2) + 1e-30) ** (1 / 16)
