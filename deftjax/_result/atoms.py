"""Point masses in a result: what users see of them, and their posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Findings, Grid, Histogram, PointMasses
from .._jax import holds_values, map_batch
from .._runtime import compiled, to_host
from .components import Blend, onto
from .distribution import discrete_parts


class Atoms(NamedTuple):
    """Point masses in ascending order, then unused slots with mass 0."""

    locations: Float[Array, "*batch slots"]
    """The value that each one lies at."""
    masses: Any
    """The probability of each. On a `Posterior` it is a `Summary`."""
    errors: Float[Array, "*batch slots"]
    """The posterior standard deviation of each mass."""


def in_use(atoms: PointMasses | None) -> PointMasses | None:
    """None if there is plainly no point mass, so that the code for them is not compiled."""
    if atoms is None or holds_values(atoms.masses) and not np.any(to_host(atoms.masses) > 0):
        return None
    return atoms


@compiled()
def mass_errors(masses: Float[Array, "*batch slots"], size: Float[Array, "*batch"]) -> Array:
    """Of the beta posterior."""
    variance = masses * (1 - masses) / (size[..., None] + 1)
    return jnp.where(masses > 0, jnp.sqrt(jnp.where(masses > 0, variance, 1)), 0)


@compiled("n", "smooth")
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


@compiled()
def all_counts(histogram: Histogram, findings: Findings) -> Float[Array, "*batch_grid"]:
    """The counts on the grid that users see, with those of the point masses."""

    def one(histogram: Histogram, findings: Findings) -> Array:
        atoms, counts, axes = findings.atoms, histogram.counts, histogram.grid.axes
        assert atoms is not None
        for a, both in enumerate(zip(axes, atoms.grid.axes)):
            counts = onto(counts, a, *both)
        if atoms.counts is not None:
            # Without the samples that a nearly empty field was lent.
            own = findings.size * atoms.rest / jnp.sum(counts)
            counts *= jnp.where(atoms.rest < 1, own, 1)
            atoms = atoms._replace(curves=tuple(as_log_mass(x[:-1]) for x in atoms.counts))
        discrete = Blend(*discrete_parts(atoms, axes)).cells()
        return counts * (atoms.rest > 0) + findings.size * discrete

    return map_batch(one, histogram.code.ndim)(histogram, findings)


def as_log_mass(masses: Float[Array, "*lines cells"]) -> Array:
    """Normalised along the last axis, and finite."""
    return jax.nn.log_softmax(jnp.log(masses + 1e-18))


def swapped_atoms(atoms: PointMasses, origin: Array) -> PointMasses:
    """Those of a plane whose axes are swapped."""
    table, grid = atoms.table.T.ravel(), Grid(atoms.grid.axes[::-1], origin)
    counts, curves = (x and x[::-1] for x in (atoms.counts, atoms.curves))
    return PointMasses(atoms.locations[::-1], table[:-1], atoms.rest, grid, counts, curves)
