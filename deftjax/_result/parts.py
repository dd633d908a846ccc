"""What a fit is made of, and the numbers that it reports as they are."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._columns import (
    LEVELS,
    SLOTS,
    Findings,
    Grid,
    Histogram,
    from_origin,
)
from .._intake import (
    Model,
    Units,
)
from .._jax import is_traced, static
from .._models import Result
from .._runtime import (
    compiled,
    to_host,
    working_dtype,
)
from .._status import Status, first_of, is_usable
from . import distribution
from .advice import advise
from .atoms import Atoms, all_counts, in_use, mass_errors
from .provenance import Parts, Provenance
from .queries import Queries, blank_failures
from .tails import Ends


@dataclasses.dataclass(frozen=True, eq=False)
class EstimateArrays(Queries):
    _histogram: Histogram
    _findings: Findings
    _result: Result
    _model: Model = static()
    _provenance: Provenance  # pyright: ignore[reportGeneralTypeIssues]
    names: tuple[str, ...] | None = static(default=None)
    """The columns' names, if the samples had any."""
    units: Units = static(default=None)
    """The columns' units, if the samples had any. All numbers are in them."""

    @property
    def _region(self) -> Callable[[Any], Any] | None:
        return self._provenance.region

    @property
    def grid(self) -> Grid:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The cells on which `density` and `counts` are given."""
        atoms = self._findings.atoms
        return self._histogram.grid if atoms is None else atoms.grid

    @property
    def atoms(self) -> Atoms:
        """The point masses: `locations`, `masses` and their `errors`. Unused slots have mass 0.

        In 2D they are lines, so ask a marginal: `project(axis).atoms`.
        """
        atoms, code = self._findings.atoms, self._result.code
        if atoms is None or self.grid.ndim > 1:
            none: Any = np.zeros((*self.batch_shape, SLOTS + LEVELS), working_dtype())
            return blank_failures(code, Atoms(*jax.device_put((none,) * 3)))
        errors = mass_errors(atoms.masses, worth_of(self))
        locations = from_origin(self.grid, atoms.locations, 0)
        return blank_failures(code, Atoms(locations, atoms.masses, errors))

    @property
    def hard_edges(self) -> Bool[Array, "*batch dim 2"]:
        """Which ends of each axis, (low, high), were inferred to be hard."""
        return self._findings.edges

    @property
    def message(self) -> str:
        """What the status means for these data, and the one thing to do about it."""
        if self.batch_shape:
            raise ValueError("A batch has a message for each member. Index it first.")
        return advise(parts_of(self), self.units, self._provenance)

    @property
    def density(self) -> Float[Array, "*batch_grid"]:
        """The density at `grid.centers`, in data units, with axes in the order of the columns.

        For the default model in 2D and 3D it is the mean over each cell.
        """
        return self._result.density

    @property
    def counts(self) -> Float[Array, "*batch_grid"]:
        """The histogram on `grid`. It sums to the effective number of samples.

        Intervals, and the bins of a response, are spread roughly over the cells.
        """
        counts = self._histogram.counts
        if in_use(self._findings.atoms) is not None and self._provenance.has_counts:
            counts = all_counts(self._histogram, self._findings)
        return blank_failures(self._result.code, counts)

    @property
    def length_scale(self) -> Float[Array, "*batch_dim"]:
        """The chosen smoothness ℓ: a scalar in 1D, else one per axis.

        It is in data units, or on a warped axis in those of the warped coordinate.
        """
        return self._result.length_scale

    @property
    def smoothness_tilt(self) -> Float[Array, "*batch dim dim"]:
        """How the prior's smoothness leans between axes: the identity unless learned or given.

        The option `correlation` sets it. For the data's own correlation, see `covariance`.
        """
        return self._result.correlation

    @property
    def alpha(self) -> Float[Array, "*batch"]:
        """The order of the penalised derivative. The default's is learned, and not whole."""
        return self._result.alpha

    @property
    def log_evidence(self) -> Float[Array, "*batch"]:
        """ln p(data | ℓ) at the chosen ℓ, as a density in data units."""
        return self._result.log_evidence

    @property
    def num_dropped(self) -> Int[Array, "*batch"]:
        """Samples left out as non-finite or outside the bounds, support or selection."""
        return self._histogram.num_dropped

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the fit is usable."""
        return _is_usable(self._result.code)

    @property
    def status(self) -> Status | Int[Array, "*batch"]:
        """A `Status`, with its `message`; an array of their codes in a batch or when traced."""
        code = self._result.code
        return code if code.ndim or is_traced(code) else Status(int(to_host(code)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is `()` for a single result."""
        return self._result.code.shape

    @property
    def _code(self) -> Int[Array, "*batch"]:
        """For the queries, which ask only whether it is usable."""
        if not is_traced(self._result.alpha):
            return self._result.code
        # A failure shows in α too. Reading it there lets JAX drop the self-check from a program.
        return first_of((jnp.isnan(self._result.alpha), Status.NO_DATA))

    @property
    def _ends(self) -> tuple[Any, ...]:
        found = self._findings
        return found.chosen_on, found.stated, found.recording.rounding, found.outside

    @property
    def _distribution(self) -> distribution.Distribution:
        histogram, result, atoms = self._histogram, self._result, in_use(self._findings.atoms)
        beside = histogram.frame, result.clusters, histogram.observed.outline
        ends = Ends(*self._ends)
        return distribution.Distribution(histogram.grid, result.log_mass, atoms, *beside, ends=ends)

    @property
    def _too_fine(self) -> bool:
        return self._histogram.grid._too_fine  # noqa: SLF001


def parts_of(estimate: EstimateArrays) -> Parts:
    """What an estimate is made of, for the modules that store or rebuild one."""
    return Parts(estimate._histogram, estimate._findings, estimate._result, estimate._model)  # noqa: SLF001


def provenance_of(estimate: EstimateArrays) -> Provenance:
    return estimate._provenance  # noqa: SLF001


def distribution_of(estimate: EstimateArrays) -> distribution.Distribution:
    return estimate._distribution  # noqa: SLF001


def worth_of(estimate: EstimateArrays) -> Float[Array, "*batch"]:
    """The size of the sample that its point masses are as good as."""
    return provenance_of(estimate).size_for_shares(parts_of(estimate).findings)


_is_usable = compiled()(is_usable)
