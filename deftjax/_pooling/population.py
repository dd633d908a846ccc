"""What the members share, and how a round of their fits improves it.

A member's coefficients are `design @ trends` plus a deviation. The design is 1, and then functions
of its place `along`. With a small chance it is instead unlike all others, and fitted alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar, product
from ..core._solvers import solve_lower, steady_cholesky
from .member import Alone, Cells, Laplace, posed, settle
from .modes import Basis, Square, Vector
from .spread import Scores, Sizes, Spread, resized, variances

Design = Float[Array, " trends"]

# The odds of being like the others start from so many members that are, and that are not.
_ODDS = (2.0, 0.2)
# For so many rounds all count as alike, since nothing has been learned that they could be like.
_TRUSTING, _CERTAIN = 4, 1e30


def _einsum(form: str, *arrays: Array) -> Array:
    return jnp.einsum(form, *arrays, precision=lax.Precision.HIGHEST)


def _paces(trends: int) -> np.ndarray:
    """Spectra of the trends after the first: a straight line, and then cosines."""
    k = np.arange(trends - 1.0)
    rows = np.array([k == 0, *((k > 0) / (1 + (k / c) ** 2) ** 3 for c in (1.5, 4, 10, 30))])
    return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-9)


class Population(NamedTuple):
    trends: Float[Array, "trends modes"]
    doubt: Float[Array, "trends trends modes modes"]  # their covariance, in units of `root`
    root: Square  # of the deviations' covariance
    log_odds: Scalar  # that a member is like the others

    def mean(self, design: Design) -> Vector:
        return product(design, self.trends)

    def doubt_at(self, design: Design) -> Square:
        return _einsum("ab,abij->ij", design * design[:, None], self.doubt)

    def anywhere(self, covariance: Float[Array, "trends trends"]) -> "Population":
        """For a member whose design is known only to within this."""
        trends = solve_lower(self.root, self.trends.T)
        varying = product(trends, product(covariance, trends.T))
        return self._replace(doubt=self.doubt.at[0, 0].add(varying))


class Learning(NamedTuple):
    population: Population
    shared: Sizes  # of the first trend's prior
    paces: Sizes
    drift: Spread  # of the other trends
    deviations: Spread


def begin(basis: Basis, trends: int) -> Learning:
    size, wide = basis.size, Spread.wide(basis.spectra)
    means = jnp.zeros((trends, size)).at[0].set(basis.normal)
    doubt, root = jnp.zeros((trends, trends, size, size)), wide.root(basis.spectra)
    population = Population(means, doubt, root, jnp.asarray(_CERTAIN, root.dtype))
    count = len(_paces(trends))
    return Learning(population, 4 * wide.sizes, jnp.ones(count) / count, wide, wide)


class Enrolled(NamedTuple):
    """One member, or several."""

    counts: Cells
    design: Design
    alone: Alone
    start: Vector  # its coefficients when it was last fitted among the others


class Visit(NamedTuple):
    found: Laplace
    coefficients: Vector
    share: Scalar  # the chance that it is like the others
    say: Square  # the precision that its rows give to its mean, in units of the root


def visit(basis: Basis, population: Population, member: Enrolled) -> Visit:
    mean, root = population.mean(member.design), population.root
    found = settle(posed(member.counts, basis, mean, root), solve_lower(root, member.start - mean))
    eye = jnp.eye(len(root), dtype=root.dtype)
    inverse = solve_lower(found.lower, eye)
    # Rounding must not make it negative.
    say = (1 + 4 * jnp.finfo(root.dtype).eps) * eye - product(inverse.T, inverse)
    share = jax.nn.sigmoid(population.log_odds + found.log_evidence - member.alone.log_evidence)
    return Visit(found, mean + product(root, found.z), share, say)


class Sums(NamedTuple):
    """Over members, each by its share."""

    slope: Float[Array, "trends modes"]
    say: Float[Array, "trends trends modes modes"]
    seen: Square
    squared: Square
    tally: Float[Array, "2"]  # of those that are like the others, and of the rest


def poll(basis: Basis, population: Population, members: Enrolled) -> tuple[Enrolled, Sums]:
    """Fit some members anew. Newton's step for the trends needs only sums of Schur complements."""
    each = jax.vmap(visit, (None, None, 0))(basis, population, members)
    present = jnp.sum(members.counts, axis=1) > 0
    shares, z, design = present * each.share, each.found.z, members.design
    says = shares[:, None, None] * each.say
    # The trends follow the members a little, and so hide some of their spread.
    hidden = _einsum("gji,gjk->ik", product(jax.vmap(population.doubt_at)(design), says), each.say)
    return members._replace(start=lax.stop_gradient(each.coefficients)), Sums(
        product(shares * design.T, z),
        _einsum("gab,gij->abij", design[:, :, None] * design[:, None], says),
        product(shares * z.T, z) + (hidden + hidden.T) / 2,
        _einsum("gji,gjk->ik", says, each.say),
        jnp.stack([jnp.sum(shares), jnp.sum(present - shares)]),
    )


def _step(population: Population, sums: Sums, roots: Array, y: Array) -> tuple[Array, Array]:
    """The trends after Newton's step, and their covariance. They are y in units of `roots`."""
    reach = jax.vmap(solve_lower, (None, 0))(population.root, roots)
    gram = _einsum("aik,abij,bjl->akbl", reach, sums.say, reach).reshape(y.size, y.size)
    inverse = solve_lower(steady_cholesky(gram), jnp.eye(y.size, dtype=y.dtype))
    slope = (_einsum("aik,ai->ak", reach, sums.slope) - y).ravel()
    step = product(product(inverse, slope), inverse).reshape(y.shape)
    return y + step, product(inverse.T, inverse).reshape(*y.shape, *y.shape)


def relearn(basis: Basis, old: Learning, sums: Sums, count: Array) -> Learning:
    """After the round of this `count`."""
    spectra, population, (trends, size) = basis.spectra, old.population, sums.slope.shape
    normal, shared = jnp.asarray(basis.normal, sums.seen.dtype), variances(old.shared, spectra)
    paces, drift = variances(old.paces, _paces(trends)), old.drift.root(spectra)
    roots = jnp.concatenate(
        [jnp.diag(jnp.sqrt(shared))[None], jnp.sqrt(paces)[:, None, None] * drift]
    )
    y = jax.vmap(solve_lower)(roots, population.trends.at[0].add(-normal))
    y, covariance = _step(population, sums, roots, y)

    says = jnp.eye(size, dtype=y.dtype) - _einsum("aiaj->aij", covariance)
    own = jnp.stack([y[:, :, None] * y[:, None], says, product(says, says)])
    diagonals, scores = jnp.diagonal(own, 0, 2, 3), Scores(sums.seen, sums.say[0, 0], sums.squared)
    new = old._replace(
        shared=resized(old.shared, spectra, Scores(*diagonals[:, 0] / shared)),
        deviations=old.deviations.updated(spectra, population.root, scores, count),
    )
    if trends > 1:
        sizes = resized(old.paces, _paces(trends), Scores(*jnp.sum(diagonals[:, 1:], 2) / paces))
        spread = old.drift.updated(spectra, drift, Scores(*jnp.sum(own[:, 1:], axis=1)), count)
        new = new._replace(paces=sizes / jnp.sum(sizes), drift=spread)

    root = new.deviations.root(spectra)
    reach = jax.vmap(solve_lower, (None, 0))(root, roots)
    doubt = _einsum("aik,akbl,bjl->abij", reach, covariance, reach)
    means = _einsum("aik,ak->ai", roots, y).at[0].add(normal)
    like, unlike = sums.tally + np.array(_ODDS)
    log_odds = jnp.where(count < _TRUSTING, _CERTAIN, jnp.log(like / unlike))
    return new._replace(population=Population(means, doubt, root, log_odds))
