"""Wasserstein's distance in 1D: the area between two cdfs, which needs no smoothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import Scalar
from .rows import Rows

# A function is integrated on so many nodes, which are even in asinh and reach e to this many of
# their scale on either side.
_NODES, _FOLDS = 4096, 14.0
# Each pass moves them to the mass that the last one found, and is up to 300 times finer there.
_PASSES = 3


def as_masses(rows: Rows) -> tuple[Array, Array]:
    """Places and masses. The rows that do not count lie on one that does."""
    x = rows.columns[0]
    return jnp.where(rows.kept, x, x[jnp.argmax(rows.kept)]), rows.own / jnp.sum(rows.own)


def area_between(first: tuple[Array, Array], second: tuple[Array, Array]) -> Scalar:
    """For two sets of places and their masses."""
    places, masses = jnp.concatenate([first[0], second[0]]), jnp.append(first[1], -second[1])
    order = jnp.argsort(places)
    below, above = jnp.cumsum(masses[order]), jnp.cumsum(masses[order][::-1])[::-1]
    # Each tail is summed from its own end, or rounding would be multiplied by its long gaps.
    lead = jnp.where(jnp.cumsum(jnp.abs(masses[order])) < 1, below, masses[order] - above)
    return jnp.sum(jnp.abs(lead[:-1]) * jnp.diff(places[order]))


def discretise(log_density: Callable[[Array], Array], near: Rows) -> tuple[Array, Array]:
    """Nodes that follow a density wherever it lies, and its masses there."""
    folds = np.linspace(-_FOLDS, _FOLDS, _NODES, dtype=near.columns.dtype)

    def on_nodes(centre: Scalar, scale: Scalar) -> tuple[Array, Float[Array, " nodes"]]:
        nodes = centre + scale * np.sinh(folds)
        values = log_density(nodes) + np.log(np.cosh(folds))
        return nodes, jax.nn.softmax(jnp.where(jnp.isnan(values), -jnp.inf, values))

    def narrow(_: int, place: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        nodes, masses = lax.stop_gradient(on_nodes(*place))
        ranks = jnp.sum(jnp.cumsum(masses)[:, None] < np.array([0.25, 0.5, 0.75]), axis=0)
        lower, middle, upper = nodes[jnp.clip(ranks + np.arange(-1, 2), 0, _NODES - 1)]
        return middle, (upper - lower) / 2

    x = lax.stop_gradient(near.columns[0])
    first = near.mean(x), near.mean(jnp.abs(x - near.mean(x)))
    return on_nodes(*lax.stop_gradient(lax.fori_loop(0, _PASSES, narrow, first)))
