"""Point masses in a result: what users see of them, and how they join the field's numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Findings, Histogram, PointMasses
from .._jax import holds_values, if_needed, map_batch
from .._models import Result
from .._runtime import kernel, to_host
from .._status import is_usable
from .components import same_cells
from .distribution import Distribution, spikes_of


class Atoms(NamedTuple):
    """Point masses in ascending order, then unused slots with mass 0."""

    locations: Float[Array, "*batch slots"]
    masses: Any  # an array like `locations`; on a `Posterior`, a `Summary`
    errors: Float[Array, "*batch slots"]  # the posterior standard deviation of each mass


def in_use(atoms: PointMasses | None) -> PointMasses | None:
    """None if there is plainly no point mass, so that the code for them is not compiled."""
    if atoms is None or holds_values(atoms.masses) and not np.any(to_host(atoms.masses) > 0):
        return None
    return atoms


@kernel()
def mass_errors(masses: Float[Array, "*batch slots"], size: Float[Array, "*batch"]) -> Array:
    """Of the beta posterior."""
    variance = masses * (1 - masses) / (size[..., None] + 1)
    return jnp.where(masses > 0, jnp.sqrt(jnp.where(masses > 0, variance, 1)), 0)


@kernel("n", "smooth", host=None)
def draw_masses(
    atoms: PointMasses, size: Array, keys: PRNGKeyArray, n: int, smooth: bool
) -> tuple[Array, Array]:
    """The masses and the field's share, from their Dirichlet posterior.

    Only `smooth` draws have a derivative.
    """

    def one(counts: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        key = jax.random.fold_in(key, 1)
        draws = jax.random.gamma(key, jnp.where(counts > 0, counts, 1), (n, counts.size))
        draws = jnp.where(counts > 0, draws + 1e-30, 0)
        draws = draws / jnp.sum(draws, axis=1, keepdims=True)
        return draws[:, :-1], draws[:, -1]

    counts = size[..., None] * jnp.concatenate([atoms.masses, atoms.rest[..., None]], axis=-1)
    return map_batch(one, size.ndim)(counts if smooth else jax.lax.stop_gradient(counts), keys)


@kernel()
def mix(histogram: Histogram, findings: Findings, result: Result) -> Result:
    """The field's result, with the point masses in its density and its evidence."""
    atoms = findings.atoms
    assert atoms is not None

    def mixed() -> tuple[Array, Array]:
        density = Distribution(histogram.grid, result.log_mass, atoms).density()
        shares = jnp.append(atoms.masses, atoms.rest)
        discrete = findings.size * jnp.sum(shares * jnp.log(jnp.where(shares > 0, shares, 1)))
        evidence = discrete + jnp.where(atoms.rest > 0, result.log_evidence, 0)
        return jnp.where(used, density, result.density), jnp.where(
            used, evidence, result.log_evidence
        )

    used = jnp.any(atoms.masses > 0) & is_usable(result.code)
    density, evidence = if_needed(used, mixed, lambda: (result.density, result.log_evidence))
    ratio = result.base_log_ratio
    ratio = None if ratio is None else jnp.where(atoms.rest > 0, ratio, jnp.nan)
    return result._replace(density=density, log_evidence=evidence, base_log_ratio=ratio)


@kernel()
def all_counts(histogram: Histogram, findings: Findings) -> Float[Array, "*batch cells"]:
    """The counts on the grid that users see, with those of the point masses."""

    def one(histogram: Histogram, findings: Findings) -> Array:
        atoms, counts = findings.atoms, histogram.counts
        assert atoms is not None
        (own,), (wide,) = histogram.grid.axes, atoms.grid.axes
        cells = jnp.arange(own.size + 1, dtype=counts.dtype)
        edges = own.to_cells(jnp.clip(wide.from_cells(cells), own.low, own.high))
        running = jnp.concatenate([jnp.zeros(1, counts.dtype), jnp.cumsum(counts)])
        moved = jnp.maximum(jnp.diff(jnp.interp(edges, cells, running)), 0)
        rest = jnp.where(same_cells(own, wide), counts, moved) * (atoms.rest > 0)
        return rest + findings.size * spikes_of(atoms).cells()

    return map_batch(one, histogram.code.ndim)(histogram, findings)
