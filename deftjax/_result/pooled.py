"""Members of a pool: what their estimates hold, and their posterior draws."""

import dataclasses
import math
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Findings, Histogram, Tally, density_of, log_volumes, no_sample_cdf
from .._intake import Model
from .._jax import Scalar, is_traced, map_batch, pytree, transient
from .._models import Result, is_grid_limited, misfit, to_log_mass
from .._pooling import Answer, Borrowed, Modes, draw_exactly, draw_laplace
from .._runtime import compiled, to_host
from .._status import Status, first_of
from .drawn import Draws
from .mixing import mix
from .provenance import Parts, Provenance
from .queries import blank_failures

# A member follows its own rows less closely than a fit of them alone, and is allowed this misfit.
_LEEWAY = 1.25
# The order of the prior of a member that is fitted alone.
_ALPHA = 3.0
_ADVICE = {
    Status.NOT_CONVERGED: "The fit did not converge. Enable float64, or fit this member alone.",
    Status.GRID_LIMITED: (
        "The pool's grid is too coarse for this member. Raise `grid_size`, or fit it alone."
    ),
}


@pytree
class Pooled(Provenance):
    """What a member has from the others."""

    modes: Modes
    prior: Borrowed
    worth: Scalar  # the size of a sample that would leave its point masses as uncertain
    # The `Pool` that a batch has learned. It has no batch axis, so no transform can keep it.
    pool: Any = transient(default=None)

    def size_for_shares(self, findings: Findings) -> Float[Array, "*batch"]:
        return self.worth

    def advice(self, status: Status) -> str | None:
        return _ADVICE.get(status)

    def rows(self, findings: Findings) -> dict[str, str]:
        if findings.size == 0:
            return {"pooled": "with no rows of its own, so all is from the others"}
        share = float(to_host(self.prior.share))
        kind = "like the others" if share > 0.5 else "unlike the others, and fitted nearly alone"
        return {"pooled": f"{kind} (chance {max(share, 1 - share):.0%})"}

    def taken_from(self, batch: Any, is_batch: bool) -> Self:
        return dataclasses.replace(self, pool=batch.pool) if is_batch else self

    def on_fields(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("A member of a pool has no flow. Ask a fit of its samples alone.")

    def draw_field(
        self, parts: Parts, keys: PRNGKeyArray, others: Array | None, n: int, method: str
    ) -> Draws:
        inputs = self, parts.histogram, parts.result.length_scale, keys
        if is_traced(inputs) and method != "smooth":
            inputs = jax.lax.stop_gradient(inputs)
        drawn = _draw_members(*inputs, parts.model, n, method == "exact")
        return blank_failures(parts.result.code, drawn)


Members = tuple[Histogram, Findings, Result, Pooled]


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
) -> Members:
    """`answers` are for the density, and for the shares of any point masses."""

    def one(tally: Tally, field: Answer, shares: Answer | None) -> Members:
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


@compiled("model", "n", "exact")
def _draw_members(
    pooled: Pooled,
    histogram: Histogram,
    lengths: Float[Array, "*batch_dim"],
    keys: PRNGKeyArray,
    model: Model,
    n: int,
    exact: bool,
) -> Draws:
    def one(pooled: Pooled, histogram: Histogram, lengths: Array, key: PRNGKeyArray) -> Draws:
        grid, draw = histogram.grid, draw_exactly if exact else draw_laplace
        drawn, worth = draw(histogram.counts.ravel(), pooled.modes, pooled.prior, key, n)
        log_mass = jax.vmap(lambda x: to_log_mass(-x.reshape(grid.shape), grid, model))(drawn)
        return Draws(log_mass, jax.lax.broadcast(lengths, (n,)), worth)

    return map_batch(one, histogram.code.ndim)(pooled, histogram, lengths, keys)
