"""The models: each turns counts into fields, with the weight that the evidence gives each."""

from jaxtyping import Array, Float

from .._options import Model
from .local import fit_local
from .metric import fit_metric
from .mixture import Mixture
from .plain import fit_fixed, fit_plain

__all__ = ["Mixture", "fit_model"]


def fit_model(
    counts: Float[Array, "*grid"],
    periodic: tuple[bool, ...],
    model: Model,
    log_lengths: Float[Array, " dim"],
    correlation: Float[Array, "dim dim"],
) -> Mixture:
    """The last two arguments, with lengths in units of the box, serve a fixed scale only."""
    if model.scale == "fixed":
        return fit_fixed(counts, periodic, model, log_lengths, correlation)
    if model.alpha is not None and model.scale == "chosen":
        return fit_plain(counts, periodic, model)
    if model.solver == "banded":
        return fit_local(counts)
    return fit_metric(counts, periodic, model.alpha)
