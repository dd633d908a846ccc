"""Members of a pool: what their estimates hold, and their posterior draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Findings, Histogram, Tally, density_of, log_volumes, no_sample_cdf
from .._intake import Model
from .._jax import Scalar, map_batch
from .._models import Result, is_grid_limited, misfit, to_log_mass
from .._pooling import Answer, Borrowed, Modes, draw_exactly, draw_laplace
from .._runtime import compiled
from .._status import Status, first_of
from .drawn import Draws
from .mixing import mix

# A member follows its own rows less closely than a fit of them alone, and is allowed this misfit.
_LEEWAY = 1.25
# The order of the prior of a member that is fitted alone.
_ALPHA = 3.0


class Pooled(NamedTuple):
    """What a member has from the others."""

    modes: Modes
    prior: Borrowed
    worth: Scalar  # the size of a sample that would leave its point masses as uncertain


Parts = tuple[Histogram, Findings, Result, Pooled]


def _findings(joint: Findings, tally: Tally, shares: Answer | None) -> Findings:
    size = jnp.sum(tally.counts if tally.levels is None else tally.levels)
    findings, atoms = (
        joint._replace(size=size, spikes=0 * joint.spikes, charge=tally.charge),
        joint.atoms,
    )
    if atoms is None or shares is None:
        return findings
    masses = jnp.exp(shares.log_mass)
    rest = jnp.where(jnp.any(atoms.masses > 0), (masses[-1] + 1e-30) * (atoms.rest > 0), 1)
    masses = (masses[:-1] + 1e-30) * (atoms.masses > 0)
    return findings._replace(atoms=atoms._replace(masses=masses, rest=rest))


def result_of(histogram: Histogram, charge: Scalar, answer: Answer, model: Model) -> Result:
    grid, counts = histogram.grid, histogram.counts
    log_mass = to_log_mass(-answer.log_mass.reshape(grid.shape), grid, model)
    some = jnp.sum(counts) > 1
    worst = misfit(log_mass, jnp.where(some, counts, jnp.exp(log_mass)), no_sample_cdf(grid.ndim))
    ok = (histogram.code == Status.OK) & answer.converged
    code = first_of(
        (histogram.code != Status.OK, histogram.code),
        (~ok, Status.NOT_CONVERGED),
        (some & is_grid_limited(log_mass, log_mass, grid), Status.GRID_LIMITED),
        (worst.size > _LEEWAY, Status.POOR_FIT),
    )
    log_mass, box = jnp.where(ok, log_mass, 0), jnp.stack([axis.length for axis in grid.axes])
    lengths = box / (math.pi * (1 + answer.freedom) ** (1 / grid.ndim))
    reported = (
        density_of(log_mass, grid),
        lengths[0] if grid.ndim == 1 else lengths,
        jnp.eye(grid.ndim, dtype=box.dtype),
        jnp.asarray(_ALPHA, box.dtype),
        answer.log_evidence - jnp.sum(counts * log_volumes(grid)) + charge,
    )
    reported = (jnp.where(ok, x, jnp.nan) for x in reported)
    return Result._make((log_mass, *reported, code, jnp.stack(worst[1:]), None, None))


@compiled("model")
def members_of(
    joint: tuple[Histogram, Findings],
    modes: Modes,
    tallies: Tally,
    answers: tuple[Answer, Answer | None],
    model: Model,
) -> Parts:
    """`answers` are for the density, and for the shares of any point masses."""

    def one(tally: Tally, field: Answer, shares: Answer | None) -> Parts:
        code = jnp.where(tally.code != Status.OK, tally.code, joint[0].code)
        histogram = Histogram(joint[0].grid, tally.counts, code, tally.num_dropped)
        if (atoms := joint[1].atoms) is not None and shares is not None:
            # A discrete pool has no density, and nothing was learned about one.
            converged = field.converged & (shares.converged | ~jnp.any(atoms.masses > 0))
            field = field._replace(log_mass=field.log_mass * (atoms.rest > 0), converged=converged)
        findings, result = (
            _findings(joint[1], tally, shares),
            result_of(histogram, tally.charge, field, model),
        )
        if shares is not None:
            result = mix(histogram, findings, result)
        return histogram, findings, result, Pooled(modes, field.prior, (shares or field).worth)

    return jax.vmap(one)(tallies, *answers)


@compiled("model", "n", "method")
def draw_pooled(
    pooled: Pooled,
    histogram: Histogram,
    lengths: Float[Array, "*batch_dim"],
    keys: PRNGKeyArray,
    model: Model,
    n: int,
    method: str,
) -> Draws:
    def one(pooled: Pooled, histogram: Histogram, lengths: Array, key: PRNGKeyArray) -> Draws:
        grid, draw = histogram.grid, draw_exactly if method == "exact" else draw_laplace
        drawn, worth = draw(histogram.counts.ravel(), pooled.modes, pooled.prior, key, n)
        log_mass = jax.vmap(lambda x: to_log_mass(-x.reshape(grid.shape), grid, model))(drawn)
        return Draws(log_mass, jax.lax.broadcast(lengths, (n,)), worth)

    return map_batch(one, histogram.code.ndim)(pooled, histogram, lengths, keys)
