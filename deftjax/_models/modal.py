"""The default in 2D and 3D, and along their lines: a field in modes, with a prior by evidence."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._columns import Grid, Histogram, along, best
from .._intake import Model
from .._jax import Scalar, log_sum, pick
from ..core._modal import (
    USUAL,
    Detail,
    Field,
    Prior,
    Search,
    detail_of,
    fit_modes,
    levelled,
    parameters,
)
from ..core._solvers import basis_for
from ..core._theory import Counts
from .masses import to_log_mass
from .mixture import DOUBT, in_data_units

Values = Float[Array, "*grid"]

# By dimension: the cells that a grid usually has, and the modes on those.
_CELLS_AND_MODES = {1: (192, 32), 2: (64**2, 400), 3: (32**3, 480)}
# Other grids have more or fewer, as the root of their cells. H has the square of this in numbers.
_MOST_MODES = 1200
# For direct data, and for blurred ones.
_TURNS = {False: 13, True: 18}
# The usual prior of a line. Its trend is all but free, so that it keeps its samples' moments.
_LINE = 2.0, 2.0, 0.0, -22.0, 5.0
# That of blurred data, which leave the short waves and the trend less decided.
_BLURRED = 2.0, -3.0, 0.0, -12.0, 7.0
# That of a field that may well be flat: about a base, or inside a support.
_FLAT = 12.0, 12.0, 0.0, 14.0, 4.0


def _masses(data: Counts, field: Field, detail: Detail | None, grid: Grid, model: Model) -> Values:
    values = field.values if detail is None else field.values + detail.log_factor
    return to_log_mass(data.with_base(-values), grid, model, data.log_exposure)


class Modal(NamedTuple):
    likelihood: Counts
    field: Field
    detail: Detail | None
    log_mass: Values  # of the estimate
    total_evidence: Scalar  # above the likelihood's baseline
    variance: Values  # of ln Q, which is also how much one more sample would raise it

    def masses(self, field: Field, grid: Grid, model: Model) -> Values:
        """The log masses, had the modes been those of this `field`."""
        return _masses(self.likelihood, field, self.detail, grid, model)

    def scale(self, prior: Prior, histogram: Histogram) -> tuple[Array, Array]:
        """ℓ along each of the data's axes, and how it leans between them."""
        lengths, correlation = in_data_units(
            jnp.diag(jnp.exp(2 * prior.log_lengths(self.field.basis))), histogram
        )
        return lengths[0] if len(lengths) == 1 else lengths, correlation


def _modes(shape: tuple[int, ...]) -> int:
    cells, modes = _CELLS_AND_MODES[len(shape)]
    return int(np.clip(modes * math.sqrt(math.prod(shape) / cells), modes / 2, _MOST_MODES))


def _fit(likelihood: Counts, grid: Grid, model: Model, level: Scalar | float) -> Modal:
    """`level` is 1 if the field may well be flat, and otherwise 0."""
    basis = basis_for(likelihood.counts, grid.periodic, _modes(grid.shape))
    dtype = likelihood.counts.dtype
    kind = _LINE if grid.ndim == 1 else _BLURRED if model.blurred else USUAL
    usual = parameters(grid.ndim, dtype, kind)
    flat = parameters(grid.ndim, dtype, _FLAT)
    search = Search(usual + level * (flat - usual), _TURNS[model.blurred])
    field = fit_modes(likelihood, basis, search, 1 - level)
    variance, detail = field.variance, None
    if not model.blurred:
        expected = jnp.exp(likelihood.log_curvature(levelled(likelihood, field.values)))
        detail = detail_of(likelihood.counts, expected, grid.periodic)
        variance += detail.leverage
    log_mass = _masses(likelihood, field, detail, grid, model)
    return Modal(likelihood, field, detail, log_mass, field.evidence(likelihood), variance)


def fit_modal(likelihood: Counts, grid: Grid, model: Model, confined: bool) -> Modal:
    """About any base, or as nearly flat if it is `confined` to a support, and also as usual.

    The evidence weighs the two.
    """
    base, dtype = likelihood.log_base, likelihood.counts.dtype
    if base is None and not confined:
        return _fit(likelihood, grid, model, 0.0)

    def fit(level: Scalar) -> Modal:
        data = likelihood if base is None else likelihood.centred(level * base)
        return _fit(data, grid, model, level)

    both, odds = lax.map(fit, jnp.arange(2, dtype=dtype)), np.array([DOUBT, 1 - DOUBT], dtype)
    evidence = jnp.where(
        jnp.isfinite(both.total_evidence), both.total_evidence + np.log(odds), -1e30
    )
    terms = both.log_mass + along(jax.nn.log_softmax(evidence), 0, grid.ndim + 1)
    log_mass = log_sum(jnp.where(jnp.isfinite(terms), terms, -1e30), (0,))
    return pick(both, best(evidence))._replace(log_mass=log_mass, total_evidence=log_sum(evidence))
