"""What takes the fitted fields: posterior draws, bands, and the path of the flow."""

from typing import Any, Literal

from jaxtyping import Array, ArrayLike, Float

from .._intake import as_floats, cast, check_level, in_units, one_of, whole_number
from .._runtime import shows_progress
from .keys import Key
from .parts import EstimateArrays, parts_of
from .path import Path, maxent_log_ratio, modal_path, trace_path
from .posterior import Posterior
from .statistics import for_each

Method = Literal["exact", "laplace"]


class Uncertain(EstimateArrays):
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
        drawn = self._provenance.draw(parts_of(self), key, n, "smooth" if smooth else method)
        field, histogram, atoms = drawn.field, self._histogram, self._findings.atoms
        discrete = atoms and drawn.discrete and (histogram.grid, atoms.locations, *drawn.discrete)
        return Posterior(
            self.grid,
            field.length_scales,
            field.effective_size,
            field.log_mass,
            discrete,
            histogram.frame,
            drawn.clusters,
            histogram.observed.outline,
            self.names,
            self.units,
            self._ends,
            drawn.seed,
        )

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
            lengths = for_each(self.grid, lengths)
        arrays = self._distribution, self._result.log_evidence, lengths
        follow = modal_path if self._model.modal else trace_path
        steps = whole_number("steps", steps, 2)
        return self._provenance.on_fields(parts_of(self), follow, arrays, (steps,))

    def maxent_log_ratio(self) -> Float[Array, "*batch"]:
        """ln of the evidence at ℓ* over that of the maximum-entropy density, for open 1D fits.

        That density matches α − 1 moments: at α = 3, and by default, it is a Gaussian. A ratio
        near zero or below means that the data give no reason to look further.
        """
        if not self._model.one_open_axis:
            raise ValueError("The maximum-entropy limit needs an open 1D fit, not a spectral one.")
        return self._provenance.on_fields(parts_of(self), maxent_log_ratio, (), ())

    def base_log_ratio(self) -> Float[Array, "*batch"]:
        """ln of the evidence over that of the `base` alone.

        Near zero or below, the data need no more than the base. Above 3, they depart from it.
        """
        if self._result.base_log_ratio is None:
            raise ValueError("This estimate has no base. Ask one that was fitted with `base=`.")
        return self._result.base_log_ratio
