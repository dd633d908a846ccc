"""From two samples to the numbers that a comparison reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._columns import copies_in_two, has_ties, rank
from .._jax import Scalar, product, select, total, zeros_unless
from .._runtime import compiled
from .._status import Status, first_of
from ..core._solvers import solve_lower
from .logistic import Cells, Labels, held_back, regress
from .noise import chain_times, least_p_value, local_weight, p_value
from .priors import features, priors
from .scores import CELLS, Mass, Points, Scorer, fit_scorer

DRAWS = 400
# A chain is worth what the slowest of its first so many features says.
_SLOW = 6
# With N rows in all, a likelihood ratio exceeds its Gaussian limit by about this over N.
_BARTLETT = 2.5


class Sample(NamedTuple):
    """A row that is not finite, or has no weight, counts for nothing."""

    points: Points
    weights: Mass
    repeats: Mass


class Fitted(NamedTuple):
    scorer: Scorer
    places: Float[Array, "dim places"]
    counts: Float[Array, "2 cells"]  # of each sample, at its effective size
    positions: Float[Array, "dim cells"]  # the mean of the rows in each cell
    mean: Float[Array, " features"]  # of the coefficients, if the densities differ
    draws: Float[Array, "draws features"]
    log_bayes_factor: Scalar
    p_value: Scalar
    code: Int[Array, ""]


def _screened(first: Sample, second: Sample) -> tuple[list[Sample], Int[Array, ""]]:
    """With weights that sum to Kish's size; and stand-ins, if they are unusable."""

    def weighed(sample: Sample) -> Sample:
        points, weights, repeats = sample
        kept = jnp.all(jnp.isfinite(points), axis=1) & (weights > 0) & (repeats > 0)
        weights, repeats = (jnp.where(kept & (x < jnp.inf), x, 0) for x in (weights, repeats))
        weights /= lax.stop_gradient(jnp.max(weights)) + ~jnp.any(kept)
        scale = total(repeats * weights) / (total(repeats * weights**2) + ~jnp.any(kept))
        return Sample(points, weights * scale, repeats)

    factors = jnp.concatenate([*first[1:], *second[1:]])
    both = [weighed(first), weighed(second)]
    points, weights = (jnp.concatenate(x) for x in list(zip(*both))[:2])
    some = lax.stop_gradient(points[jnp.argmax(weights > 0)])
    fewest = jnp.minimum(*(total(x.weights * x.repeats) for x in both))
    code = first_of(
        (jnp.any((factors < 0) | (factors == jnp.inf)), Status.BAD_WEIGHTS),
        (fewest == 0, Status.NO_DATA),
        (fewest < 2.5, Status.TOO_FEW),
        (~jnp.all(jnp.any((weights > 0)[:, None] & (points != some), axis=0)), Status.CONSTANT),
    )

    def usable(sample: Sample) -> Sample:
        rows = jnp.arange(len(sample.points), dtype=points.dtype)
        own = sample._replace(points=jnp.where(sample.weights[:, None] > 0, sample.points, some))
        ramp = jnp.stack([rows, rows % 2], axis=1)[:, : some.size]
        return select(code == Status.OK, own, Sample(ramp, 1 + 0 * rows, 1 + 0 * rows))

    return list(map(usable, both)), code


@compiled()
def _counted(
    first: Sample, second: Sample
) -> tuple[list[Sample], Float[Array, "2"], Int[Array, ""]]:
    """The screened samples, how many rows of each make one, and the status."""
    both, code = _screened(first, second)
    points, weights, repeats = map(jnp.concatenate, zip(*both))
    repeats = jnp.where(weights > 0, repeats, 0)
    tied = jnp.any(repeats > 1) | has_ties(rank(points[:, 0], repeats > 0, None, None))
    own = repeats * ((jnp.arange(len(points)) >= len(first.points)) == np.array([[False], [True]]))
    return (
        both,
        1 + tied * zeros_unless(tied, lambda *rows: copies_in_two(*rows) - 1, points, own),
        code,
    )


def _levelled(labels: Labels, table: Array, coefficients: Array) -> Array:
    """With the constant at which both densities integrate to 1, and which the sizes thus fix."""

    def step(level: Scalar, _: None) -> tuple[Scalar, None]:
        slope, curvature = labels.derivatives(field + level)
        return level + jnp.clip(total(slope) / (total(curvature) + 1e-3), -1, 1), None

    field = product(table, coefficients)
    return coefficients.at[0].add(lax.scan(step, jnp.zeros_like(field[0]), length=4)[0])


def _centred(table: Array, curvature: Cells, variance: Cells) -> tuple[Array, Array]:
    """The curvature and the noise between the features, once the constant is fitted."""
    table = table[:, 1:] - product(curvature, table[:, 1:]) / total(curvature)
    return product(table.T * curvature, table), product(table.T * variance, table)


def fit_ratio(first: Sample, second: Sample, chain: bool) -> Fitted:
    return _fit_ratio(*_counted(first, second), chain)


@compiled("chain")
def _fit_ratio(both: list[Sample], copies: Array, code: Int[Array, ""], chain: bool) -> Fitted:
    points, _, repeats = map(jnp.concatenate, zip(*both))
    dim = points.shape[1]
    mass = jnp.concatenate([x.weights * x.repeats / n for x, n in zip(both, copies)])
    scorer, places = fit_scorer(points, mass, repeats, total(mass))
    table = features(scorer.middles(), scorer)

    def counted(sample: Sample, copies: Scalar) -> tuple[Cells, Array, Cells, Array]:
        scores, mass = scorer.scores(sample.points), sample.weights * sample.repeats
        times = jnp.ones_like(table[0, 1:])
        if chain:
            rows = lax.stop_gradient((features(scores, scorer)[:, 1:], mass, sample.repeats))
            times = chain_times(*rows)
        times = jnp.maximum(times, copies)
        slowest = jnp.minimum(jnp.max(times[:_SLOW]), jnp.maximum(total(mass) / 3, 1))
        each = jnp.vstack([mass, mass * sample.weights, mass * sample.points.T]) / slowest
        binned = jax.vmap(scorer.binned, (None, 0))(scores, each)
        counts, squares, sums = binned[0], binned[1], binned[2:]
        return counts, sums, local_weight(counts, squares, (CELLS[dim],) * dim), times / slowest

    counts, sums, heaviness, times = map(jnp.stack, zip(*map(counted, both, copies)))
    labels = Labels(*counts)
    _, curvature = labels.derivatives(jnp.zeros_like(labels.both))
    widths, testing = priors(dim, total(curvature))
    fits = jax.vmap(regress, (None, None, 0))(labels, table, widths)
    log_factors = fits.log_evidence + jnp.log1p(widths[0, 0] ** 2 * total(curvature)) / 2
    log_factor = jax.nn.logsumexp(log_factors + testing)
    chances = jax.nn.softmax(log_factors)

    # The smaller sample makes the more of the noise.
    blame = jnp.stack([labels.share, 1 - labels.share])
    gram, noise = _centred(table, curvature, curvature * product(blame, heaviness))
    slowness = jnp.sqrt(product(blame, times) * (1 + _BARTLETT / total(labels.both)))
    inputs = log_factor, gram, noise * slowness * slowness[:, None], widths[:, 1:], testing
    p = p_value(*lax.stop_gradient(inputs))
    p = jnp.maximum(p, least_p_value(lax.stop_gradient(jnp.sum(counts, axis=1))))

    comb = (jnp.arange(DRAWS, dtype=mass.dtype) + 0.5) / DRAWS
    chosen = jnp.sum(jnp.cumsum(chances)[:-1] < comb[:, None], axis=1)
    white = jax.random.normal(jax.random.key(0), (table.shape[1], DRAWS), mass.dtype)
    steps = jax.vmap(lambda lower: solve_lower(lower, white, transposed=True))(fits.lower)
    each = (widths[chosen] * x for x in (fits.best[chosen], steps[chosen, :, jnp.arange(DRAWS)]))
    draws = jax.vmap(held_back, (None, None, 0, 0))(labels, table, *each)
    found = jnp.vstack([product(chances, widths * fits.best), draws])
    found = jax.vmap(_levelled, (None, None, 0))(labels, table, found)

    solved = jnp.all(fits.converged | (chances < 1e-6)) & jnp.isfinite(log_factor + p)
    code = first_of((code != Status.OK, code), (~solved, Status.NOT_CONVERGED))
    positions = jnp.sum(sums, axis=0) / jnp.where(labels.both > 0, labels.both, 1)
    results = places, counts, positions, found[0], found[1:], log_factor, p
    return Fitted._make(
        [scorer, *(jnp.where(code == Status.OK, x, jnp.nan) for x in results), code]
    )
