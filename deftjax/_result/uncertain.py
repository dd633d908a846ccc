"""What takes the fitted fields: posterior draws, bands, and the path of the flow."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._columns import (
    Histogram,
    no_sample_cdf,
)
from .._intake import (
    Model,
    Scale,
    as_floats,
    cast,
    check_level,
    in_units,
    one_of,
    whole_number,
)
from .._jax import is_traced, map_batch, transient, with_default_checks
from .._models import Mixture, Modal, Result, fit_histogram
from .._runtime import (
    one_blas_thread,
    shows_progress,
    working_dtype,
)
from .atoms import draw_masses, in_use
from .derived import Derivation, derive_draws
from .drawn import Draws
from .draws import draw_all_clusters, draw_fields, draw_lines
from .keys import Key, keys_for
from .parts import EstimateArrays, worth_of
from .path import Path, maxent_log_ratio, modal_path, trace_path
from .pooled import draw_pooled
from .posterior import Posterior, draws_of, seed_of
from .queries import blank_failures
from .summary import Seed

Method = Literal["exact", "laplace"]


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertain(EstimateArrays):
    # The source as it was, with its fields, and not repeated for each value that was given.
    _parent: "Uncertain | None" = transient(default=None)

    @with_default_checks
    def _from_fields(
        self, function: Callable[..., Any], *per_member: Any, smooth: bool = False
    ) -> Any:
        """`function(mixture, histogram, ...)` for each member, with a derivative if `smooth`."""
        if self._source is not None:
            raise ValueError(
                "A marginal or a conditional has no flow. Ask the fit that it is from."
            )
        if self._pooled is not None:
            raise ValueError("A member of a pool has no flow. Ask a fit of its samples alone.")
        code, inputs = self._result.code, (self._histogram, self._result, self._mixture)
        if self.density.dtype != working_dtype():
            # The precision was changed after the fit, and the fields are good to the old one only.
            inputs = *inputs[:2], None

        def one(histogram: Histogram, result: Result, mixture: Any, *rest: Any) -> Any:
            if mixture is None:
                scale, cdf = _given_scale(result, self._model), no_sample_cdf(histogram.grid.ndim)
                no_charge: Any = np.zeros((), working_dtype())
                mixture = fit_histogram(histogram, cdf, scale, self._model, no_charge)[1]
                if isinstance(mixture, Modal):
                    # Those of an earlier release may differ, and the draws belong about them.
                    mixture = mixture._replace(log_mass=result.log_mass)
            return function(mixture, histogram, *rest)

        inputs = *inputs, *per_member
        inputs = lax.stop_gradient(inputs) if is_traced(inputs) and not smooth else inputs
        with one_blas_thread():
            return blank_failures(code, jax.block_until_ready(map_batch(one, code.ndim)(*inputs)))

    @shows_progress("drawing from the posterior")
    def posterior(
        self,
        key: Key = None,
        n: int = 400,
        *,
        method: Method = "exact",
        differentiable: bool = False,
    ) -> Posterior:
        """n draws of the density, over both the length scale and the field.

        `"exact"` draws from the true posterior. `"laplace"` gives the paper's Gaussian draws, which
        are independent and cheaper, but grow false spikes where there are no data. Those can be
        `differentiable`: they are then all at ℓ*, and move with the data for a fixed key.
        """
        n, smooth = whole_number("n", n, 1), bool(differentiable)
        if one_of("method", method, "exact", "laplace") == "exact" and smooth:
            raise ValueError('Exact draws have no derivative. Add `method="laplace"`.')
        if self._source is not None:
            parent = self._parent or self._source.parent
            whole = parent.posterior(key, n, method=method, differentiable=smooth)
            return self._derived_posterior(self._source, whole)
        atoms, keys = in_use(self._findings.atoms), keys_for(key, self.batch_shape)
        clusters = self._result.clusters and draw_all_clusters(
            self._result.clusters, keys, n, smooth
        )

        how = "smooth" if smooth else method

        def draw(mixture: Mixture | Modal, histogram: Histogram, key: Array, others: Any) -> Draws:
            return draw_fields(mixture, histogram, key, self._model, n, how, others)

        if self._pooled is None:
            draws = self._from_fields(draw, keys, clusters and clusters.share, smooth=smooth)
        else:
            inputs = self._pooled, self._histogram, self.length_scale, keys
            inputs = lax.stop_gradient(inputs) if is_traced(inputs) and not smooth else inputs
            draws = blank_failures(self._result.code, draw_pooled(*inputs, self._model, n, method))
        discrete = None
        if atoms is not None:
            shares = draw_masses(atoms, worth_of(self), keys, n, smooth)
            curves = None
            if atoms.curves is not None:
                curves = draw_lines(atoms, keys, self._model, n, how)
            varying = blank_failures(self._result.code, (*shares, curves))
            discrete = self._histogram.grid, atoms.locations, *varying
        beside = discrete, self._histogram.frame, clusters, self._histogram.observed.outline
        drawn = draws.length_scales, draws.effective_size, draws.log_mass
        seed = Seed(key or 0, self._result.log_mass) if isinstance(key, int | None) else None
        return Posterior(self.grid, *drawn, *beside, self.names, self.units, self._ends, seed)

    def _derived_posterior(self, source: Derivation, whole: Posterior) -> Posterior:
        own = self._histogram
        drawn = draws_of(whole), whole.length_scales, whole.effective_sample_size
        *drawn, clusters, varying = derive_draws(*drawn, own, source.values, source.view)
        atoms, discrete = self._findings.atoms, None
        if atoms is not None and varying is not None:
            discrete = own.grid, atoms.locations, *blank_failures(self._code, varying)
        beside = (
            discrete,
            own.frame,
            clusters,
            own.observed.outline,
            self.names,
            self.units,
            self._ends,
            seed_of(whole),
        )
        return Posterior(self.grid, *blank_failures(self._code, drawn), *beside)  # pyright: ignore

    def sample_densities(
        self, key: Key = None, n: int = 400, *, method: Method = "exact"
    ) -> Float[Array, "*batch_n_grid"]:
        """n equally weighted posterior densities on the grid. See `posterior`."""
        return self.posterior(key, n, method=method).densities

    @shows_progress("drawing a band")
    def band(
        self,
        key: Key = None,
        level: float = 0.9,
        *,
        n: int = 400,
        method: Method = "exact",
        simultaneous: bool = False,
    ) -> tuple[Float[Array, "*batch_grid"], Float[Array, "*batch_grid"]]:
        """The credible (lower, upper) of the density, from n draws.

        Each point is inside with the chance `level`, or if it is `simultaneous` the whole curve is.
        """
        check_level("level", level)
        return self.posterior(key, n, method=method).band(level, simultaneous=simultaneous)

    @shows_progress("following the flow")
    def path(self, steps: int = 64, *, length_scales: ArrayLike | None = None) -> Path:
        """The evidence and the density along the flow, through ℓ*.

        Give `length_scales`, those of the first axis, to choose the places yourself.
        """
        lengths: Any = None
        if length_scales is not None:
            first = self.units and self.units[:1]
            lengths = cast(
                as_floats("length_scales", in_units("length_scales", length_scales, first))
            ).ravel()
        options = self._model, whole_number("steps", steps, 2), lengths
        shown = self._distribution, self._result.log_evidence
        return self._from_fields(
            lambda mixture, histogram, whole, top: (
                modal_path if self._model.modal else trace_path
            )(mixture, histogram, whole, top, *options),
            *shown,
        )

    def maxent_log_ratio(self) -> Float[Array, "*batch"]:
        """ln of the evidence at ℓ* over that of the maximum-entropy density, for open 1D fits.

        That density matches α − 1 moments: at α = 3, and by default, it is a Gaussian. A ratio
        near zero or below means that the data give no reason to look further.
        """
        if not self._model.one_open_axis:
            raise ValueError("The maximum-entropy limit needs an open 1D fit, not a spectral one.")
        return self._from_fields(lambda mixture, _: maxent_log_ratio(mixture, self._model))

    def base_log_ratio(self) -> Float[Array, "*batch"]:
        """ln of the evidence over that of the `base` alone.

        Near zero or below, the data need no more than the base. Above 3, they depart from it.
        """
        if self._result.base_log_ratio is None:
            raise ValueError("This estimate has no base. Ask one that was fitted with `base=`.")
        return self._result.base_log_ratio


def _given_scale(result: Result, model: Model) -> Scale | None:
    if model.scale != "fixed":
        return None
    return Scale(jnp.ravel(result.length_scale), result.correlation)
