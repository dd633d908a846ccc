"""Posterior draws of a fit: which sampler serves, and its fields as the masses of cells."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._columns import Grid, Groups, Histogram, PointMasses
from .._intake import Model
from .._jax import if_needed, is_traced, map_batch, select, take
from .._models import Mixture, Modal, Result, for_each_line, lengths_at, to_log_mass
from .._models.clusters import Clusters, draw_clusters
from .._observed import depth_past_rows, past_censoring_of, respread
from .._runtime import compiled, to_host
from .._status import is_usable
from ..core._theory import (
    CHAINS,
    RUNGS,
    Leaning,
    by_chains,
    draw_laplace,
    gaussian_step,
    resample,
    rungs_of,
)
from .drawn import Draws, with_unseen
from .modal_draws import draw_modal

# The 1D default's priors are shaped by a first fit to the same data, so their posterior is too
# sure of its smoothness. Its draws lean to rougher fields, by 0.8 nats per unit of t. Up to half
# lean far more, under the first prior, whose smoothness is even. Those stand for peaks that the
# samples hint at: with none, the evidence falls too fast to pay the price.
_LEANING = Leaning((0.8, 3.5), 7.0, 4.7)
# The first so many priors are not about a base.
_WITHOUT_BASE = 3
# Past the last censoring, ln Q is a sum of so many cosines. The longest is this many nats high.
_WAVES, _WAVE_SIZE = 6, 2.0
# The same for a walk from the curve there, which ends about 2 nats away.
_WALK_SIZE = 1.0


@compiled("model")
def _ladder(mixture: Mixture, histogram: Histogram, model: Model) -> Any:
    """The rungs of every prior, along one leading axis."""
    count = 1 if model.scale == "fixed" else RUNGS
    leans = model.alpha is None and model.one_open_axis
    log_weights = jax.nn.log_softmax(mixture.evidence)[:, None]
    if leans:
        # Blurred samples neither hint at fine peaks nor rule them out, so the price is always paid.
        first = (jnp.arange(len(log_weights)) == 0) & mixture.solution.converged
        first &= not model.blurred
        rough = jnp.where(first, jax.nn.logsumexp(log_weights[:_WITHOUT_BASE]), -1e30)
        log_weights = jnp.column_stack([log_weights, rough.astype(log_weights.dtype)])

    def of_prior(inputs: tuple[Mixture, Array]) -> Any:
        one, log_weight = inputs
        return rungs_of(
            one.problem,
            one.solution,
            log_weight,
            count,
            lambda t: lengths_at(one, t, histogram),
            _LEANING if leans else None,
        )

    ladder = lax.map(of_prior, (mixture, log_weights))
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * count, *x.shape[2:]), ladder)


@compiled()
def _with_any_tails(
    draws: Draws, past_censoring: Float[Array, "2 cells"], key: PRNGKeyArray
) -> Draws:
    """Give the mass past the last censoring a random shape, from a sum of cosines."""
    across = jnp.cumsum(past_censoring, axis=1) / (
        jnp.sum(past_censoring, axis=1, keepdims=True) + 1e-9
    )
    k = jnp.arange(1, _WAVES + 1, dtype=across.dtype)[:, None, None]
    sizes = jax.random.normal(jax.random.fold_in(key, 4), (len(draws.log_mass), _WAVES, 2, 1))
    log_shapes = jnp.sum(_WAVE_SIZE * sizes * jnp.cos(jnp.pi * k * across) / k, axis=1)
    return draws._replace(
        log_mass=jax.vmap(respread, (0, None, 0))(draws.log_mass, past_censoring, log_shapes)
    )


@compiled()
def _with_any_selected_tails(draws: Draws, histogram: Histogram, key: PRNGKeyArray) -> Draws:
    """Past the last censoring, add a random walk to ln Q, and keep the mass that would be seen.

    The data say no more than that. Under a selection, the shape there decides the true mass.
    """
    groups, log_selection, *_ = histogram.observed
    assert isinstance(groups, Groups) and log_selection is not None
    depth = depth_past_rows(histogram.grid.axes[0], groups)
    k = jnp.arange(0.5, _WAVES, dtype=depth.dtype)[:, None, None]
    sizes = jax.random.normal(jax.random.fold_in(key, 4), (len(draws.log_mass), _WAVES, 2, 1))
    walks = jnp.sum(_WALK_SIZE * sizes * jnp.sin(jnp.pi * k * depth) / k, axis=1)
    seen = jnp.where(depth > 0, (draws.log_mass + log_selection)[:, None], -1e4)
    before, after = (jax.nn.logsumexp(x, axis=2, keepdims=True) for x in (seen, seen + walks))
    moved = jnp.sum(jnp.where(depth > 0, walks + (before - after), 0), axis=1)
    return draws._replace(log_mass=jax.nn.log_softmax(draws.log_mass + moved))


@compiled()
def _counts_of(mixture: Mixture) -> Float[Array, "*grid"]:
    return mixture.problem.counts[0]


def draw_fields(
    mixture: Mixture | Modal,
    histogram: Histogram,
    key: PRNGKeyArray,
    others: Float[Array, " n"] | None,
    model: Model,
    n: int,
    method: str,
) -> Draws:
    """An eager call compiles the Markov chain only once the resampler has failed it.

    The `method` "smooth" gives Laplace's draws at ℓ*, which have a derivative. `others` is 1 for
    each draw that is the clusters', and so needs no field of its own.
    """
    if isinstance(mixture, Modal):
        return draw_modal(mixture, histogram, key, model, n, method, others)
    if method == "smooth":
        return _smooth(mixture, histogram, key, model, n)
    ladder = _ladder(mixture, histogram, model)
    inputs = ladder, histogram.grid, mixture.problem.likelihood.log_exposure, key, model, n
    if method == "laplace":
        return _laplace(*inputs)
    if histogram.grid.ndim > 1:
        draws = _markov(*inputs)
    else:
        resampled, collapsed = _resampled(*inputs)
        if is_traced(collapsed):
            draws = if_needed(
                collapsed,
                lambda: select(collapsed, _markov(*inputs), resampled),
                lambda: resampled,
            )
        else:
            draws = _markov(*inputs) if to_host(collapsed) else resampled
    if model.alpha is not None:
        return draws
    if (past_censoring := past_censoring_of(histogram, model)) is not None:
        draws = _with_any_tails(draws, past_censoring, key)
    elif isinstance(histogram.observed.blur, Groups) and model.one_open_axis:
        draws = _with_any_selected_tails(draws, histogram, key)
    return with_unseen(draws, _counts_of(mixture), histogram, key)


@compiled("model", "n")
def _smooth(
    mixture: Mixture, histogram: Histogram, key: PRNGKeyArray, model: Model, n: int
) -> Draws:
    """Laplace's draws at ℓ*. The priors share their noise and are averaged, so nothing jumps."""
    keys, best = jax.random.split(key, n), mixture.best

    def of_prior(one: Mixture) -> Float[Array, "n *grid"]:
        problem, t, field = one.problem, one.solution.t, one.solution.field
        fixed = lax.stop_gradient(problem)
        factor = fixed.solver.rooted(fixed.factor(*lax.stop_gradient((t, field))))
        steps = jax.vmap(lambda key: gaussian_step(problem, t, field, factor, key).values)(keys)
        values = problem.likelihood.with_base(
            field.values + jnp.where(one.solution.converged, steps, 0)
        )
        return _normalise(values, histogram.grid, mixture.problem.likelihood.log_exposure, model)

    log_mass = jax.vmap(mixture.average, 1)(lax.map(of_prior, mixture))
    if (past_censoring := past_censoring_of(histogram, model)) is not None:
        log_mass = jax.vmap(respread, (0, None))(log_mass, past_censoring)
    lengths = lengths_at(best, best.solution.t, histogram)
    return Draws(log_mass, lax.broadcast(lengths, (n,)), jnp.asarray(n, lengths.dtype))


@compiled("model", "n", "method")
def draw_lines(
    atoms: PointMasses, keys: PRNGKeyArray, model: Model, n: int, method: str
) -> tuple[Float[Array, "*batch n slots cells"], ...]:
    """The log masses along the lines of each axis. One that has no fit stays as it is."""

    def draw(histogram: Histogram, result: Result, fit: Modal, own: Model, key: Any) -> Any:
        draws = draw_modal(fit, histogram, key, own, n, method, None)
        return draws.log_mass, is_usable(result.code)

    def one(atoms: PointMasses, key: PRNGKeyArray) -> tuple[Array, ...]:
        assert atoms.curves is not None
        each = jax.random.split(jax.random.fold_in(key, 5), atoms.locations.shape)
        found = for_each_line(draw, atoms, model.binning, each)
        return tuple(
            jnp.where(fitted[:, None], jnp.swapaxes(drawn, 0, 1), curves)
            for (drawn, fitted), curves in zip(found, atoms.curves)
        )

    return map_batch(one, atoms.rest.ndim)(
        atoms if method == "smooth" else lax.stop_gradient(atoms), keys
    )


@compiled("n", "smooth")
def draw_all_clusters(clusters: Clusters, keys: PRNGKeyArray, n: int, smooth: bool) -> Clusters:
    """n draws for each member of a batch. `smooth` ones keep the share, and have a derivative."""

    def one(clusters: Clusters, key: PRNGKeyArray) -> Clusters:
        each = jax.random.split(jax.random.fold_in(key, 3), n)
        drawn = jax.vmap(draw_clusters, (None, 0))(clusters, each)
        return drawn._replace(share=jnp.full(n, clusters.share)) if smooth else drawn

    clusters = clusters if smooth else lax.stop_gradient(clusters)
    return map_batch(one, clusters.share.ndim)(clusters, keys)


def _normalise(values: Array, grid: Grid, exposures: Array | None, model: Model) -> Array:
    return jax.vmap(lambda one: to_log_mass(one, grid, model, take(exposures, 0)))(values)


@compiled("model", "n")
def _laplace(
    ladder: Any, grid: Grid, exposures: Array | None, key: PRNGKeyArray, model: Model, n: int
) -> Draws:
    keys = jax.random.split(key, n)
    values, lengths = lax.map(lambda k: draw_laplace(ladder, k), keys, batch_size=CHAINS)
    return Draws(_normalise(values, grid, exposures, model), lengths, jnp.asarray(n, values.dtype))


@compiled("model", "n")
def _markov(
    ladder: Any,
    grid: Grid,
    exposures: Array | None,
    key: PRNGKeyArray,
    model: Model,
    n: int,
) -> Draws:
    def report(rung: Any, z: Array) -> tuple[Array, Array]:
        values = rung.reported(rung.perturb(z))
        return to_log_mass(values, grid, model, take(exposures, 0)), rung.lengths

    return Draws(*by_chains(ladder, key, n, report, None))


@compiled("model", "n")
def _resampled(
    ladder: Any, grid: Grid, exposures: Array | None, key: PRNGKeyArray, model: Model, n: int
) -> tuple[Draws, Bool[Array, ""]]:
    """Also whether the weights collapsed."""
    values, lengths, effective_size, collapsed = resample(ladder, key, n)
    return Draws(_normalise(values, grid, exposures, model), lengths, effective_size), collapsed
