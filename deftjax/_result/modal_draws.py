"""Posterior draws of the field in modes. Each is a departure from the masses of the estimate."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Histogram
from .._intake import Model
from .._jax import if_needed, log_sum
from .._models import Modal, held_down
from .._runtime import compiled
from ..core._modal import departures_of, draw_detail
from ..core._theory import CHAINS, by_chains
from .drawn import Draws, with_unseen

Values = Float[Array, "*grid"]


@compiled("model", "n", "method")
def draw_modal(
    fit: Modal,
    histogram: Histogram,
    key: PRNGKeyArray,
    model: Model,
    n: int,
    method: str,
    others: Float[Array, " n"] | None,
) -> Draws:
    """By the "exact" or the "laplace" method, or "smooth" ones, which are Laplace's at ℓ*."""
    data, shear = fit.likelihood, histogram.frame and histogram.frame.shear
    free = shear.bends.freedom if shear and shear.bends else 0 * fit.total_evidence
    departures = departures_of(data, fit.field, data.with_base(fit.log_mass), free)
    expected = jnp.exp(data.log_curvature(departures.centre))
    lengths, _ = fit.scale(fit.field.prior, histogram)

    def report(z: Float[Array, " white"]) -> tuple[Values, Array]:
        moved, log_stretch = departures.draw(z)
        return _normalised(fit.log_mass + moved, data.log_exposure), lengths * jnp.exp(log_stretch)

    if method == "exact":
        drawn = Draws._make(by_chains(departures, key, n, lambda _, z: report(z), others))
    else:
        white = jax.random.normal(key, (n, *departures.white_shape), expected.dtype)
        white = white.at[:, -1].set(0) if method == "smooth" else white
        log_mass, scales = lax.map(report, white, batch_size=CHAINS)
        drawn = Draws(log_mass, scales, jnp.asarray(n, expected.dtype))
    if (detail := fit.detail) is not None:

        def with_detail(one: tuple[Values, PRNGKeyArray]) -> Values:
            moved = draw_detail(detail, expected, histogram.grid.periodic, one[1])
            return _normalised(one[0] + moved, None)

        keys, plain = jax.random.split(jax.random.fold_in(key, 6), n), drawn.log_mass
        needed = jnp.max(detail.noise**2 * expected) > 1e-6
        moved = if_needed(needed, lambda: lax.map(with_detail, (plain, keys)), lambda: plain)
        drawn = drawn._replace(log_mass=moved)
    return with_unseen(drawn, data.counts, histogram, key) if method == "exact" else drawn


def _normalised(log_mass: Values, log_exposure: Values | None) -> Values:
    log_mass = held_down(log_mass, log_exposure)
    return log_mass - log_sum(log_mass)
