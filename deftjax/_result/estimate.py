"""The result of a fit."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._columns import (
    LEVELS,
    SLOTS,
    Findings,
    Grid,
    Histogram,
    density_of,
    from_origin,
    no_sample_cdf,
)
from .._intake import (
    Labels,
    Model,
    Scale,
    Units,
    as_floats,
    as_grid_size,
    axis_numbers,
    cast,
    check_level,
    in_units,
    one_of,
    whole_number,
)
from .._jax import is_resident, is_traced, map_batch, own_rules, pytree, static, transient
from .._models import Mixture, Result, fit_histogram
from .._runtime import (
    keeps_precision,
    kernel,
    methods_keep_precision,
    one_blas_thread,
    shows_progress,
    to_host,
    working_dtype,
)
from .._status import DataError, Status, first_of, is_usable, warn
from . import distribution
from .advice import advise
from .atoms import Atoms, all_counts, draw_masses, in_use, mass_errors
from .conditionals import GRID_SIZE
from .derived import Source, View, as_conditions, derive, derive_draws, repeated, report_conditions
from .draws import Draws, draw_all_clusters, draw_fields, draw_smoothly
from .keys import Key, keys_for
from .members import as_positions, labels_at, members_at
from .path import Path, maxent_log_ratio, trace_path
from .pool import BEYOND_THE_POOL, Pool, counted_in, newcomers, no_rows, places_in
from .pooled import Pooled, draw_pooled
from .posterior import Posterior, draws_of, seed_of
from .queries import Queries, blank_failures
from .summaries import as_frame
from .summary import Seed
from .text import as_html, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Method = Literal["exact", "laplace"]


@pytree
class Estimate(Queries):
    """A fitted density: an immutable pytree.

    A batch has leading axes on every array, and its methods act on all of its members at once.
    Where `ok` is false, every value is NaN.
    """

    _histogram: Histogram
    _findings: Findings
    _result: Result
    _model: Model = static()
    names: tuple[str, ...] | None = static(default=None)
    """The columns' names, if the samples had any."""
    units: Units = static(default=None)
    """The columns' units, if the samples had any. All numbers are in them."""
    _source: Source | None = None  # of a marginal or a conditional
    _pooled: Pooled | None = None  # of a member of a pool
    # The fitted fields, which draws and paths start from. They would make the pytree ten times
    # larger, so no transform keeps them. The estimate then finds them again from its counts.
    _mixture: Mixture | None = transient(default=None)
    # A support that was given as a function. Without it, its pixels answer.
    _region: Callable[[Any], Any] | None = transient(default=None)
    # The source as it was, with its fields, and not repeated for each value that was given.
    _parent: "Estimate | None" = transient(default=None)
    # A transform may reorder a batch, so it drops the labels.
    _labels: Labels | None = transient(default=None)
    # What a pooled batch has learned. It has no batch axis, so no transform can keep it.
    _pool: Pool | None = transient(default=None)

    @property
    def grid(self) -> Grid:  # pyright: ignore[reportIncompatibleVariableOverride]
        atoms = self._findings.atoms
        return self._histogram.grid if atoms is None else atoms.grid

    @property
    def atoms(self) -> Atoms:
        """The point masses: `locations`, `masses` and their `errors`. Unused slots have mass 0."""
        atoms, code = self._findings.atoms, self._result.code
        if atoms is None:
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
        return advise(*parts_of(self), self.units, self._source)

    @property
    def density(self) -> Float[Array, "*batch_grid"]:
        """At `grid.centers`, in data units. The default's in 2D and 3D are the cells' means."""
        return self._result.density

    @property
    def counts(self) -> Float[Array, "*batch_grid"]:
        """The histogram on `grid`. It sums to the effective number of samples.

        Intervals, and the bins of a response, are spread roughly over the cells.
        """
        counts = self._histogram.counts
        if in_use(self._findings.atoms) is not None:
            counts = all_counts(self._histogram, self._findings)
        return blank_failures(self._result.code, counts)

    @property
    def length_scale(self) -> Float[Array, "*batch_dim"]:
        """ℓ* in data units: a scalar in 1D, else one per axis."""
        return self._result.length_scale

    @property
    def smoothness_tilt(self) -> Float[Array, "*batch dim dim"]:
        """How the prior's smoothness leans between axes: the identity unless learned or given."""
        return self._result.correlation

    @property
    def correlation(self) -> Float[Array, "*batch dim dim"]:
        """`smoothness_tilt`. It is not the data's correlation: see `covariance` for that."""
        return self.smoothness_tilt

    @property
    def alpha(self) -> Float[Array, "*batch"]:
        """The order of the penalised derivative. The default's is learned, and not whole."""
        return self._result.alpha

    @property
    def log_evidence(self) -> Float[Array, "*batch"]:
        """ln p(data | ℓ*), as a density in data units."""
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
        return self._result.code.shape

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This is a single estimate. Only a batch has members.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """Those of a batch that was fitted to a mapping or a groupby."""
        return self._labels and self._labels.values

    def __getitem__(self, index: Any) -> "Estimate":
        """One member of a batch by position or label, or several by slice, mask or list."""
        len(self)
        return self._at(as_positions(index, self._labels))

    @keeps_precision
    def _at(self, index: Any) -> "Estimate":
        shared = None if self._parent is None or self._parent.batch_shape else self._parent
        kept = {
            "_region": self._region,
            "_parent": shared,
            "_labels": labels_at(self._labels, index),
        }
        chosen = members_at(self, self.batch_shape, index)
        return dataclasses.replace(chosen, **kept, _pool=self._pool if chosen.batch_shape else None)

    @property
    def _learned(self) -> Pool:
        if self._pool is None:
            raise ValueError(
                "Only a batch from `fit_many(..., pool=True)` has that. JAX's transforms drop it, "
                "so ask inside the function that fits."
            )
        return self._pool

    @property
    def typical(self) -> "Estimate":
        """Of a pooled batch: the density of a row from a new member.

        Its draws are such members, so its band is the range that they lie in.
        """
        return self._learned.typical

    @shows_progress("fitting")
    def _joined(self, tallies: Any, places: Any, shape: tuple[int, ...]) -> "Estimate":
        *parts, pooled = newcomers(self._learned, parts_of(self.typical), tallies, places)
        batch = Estimate(*parts, self._model, self.names, self.units, _pooled=pooled)  # pyright: ignore
        return _reshaped(batch, shape)

    @own_rules
    def update(
        self, samples: Any, *, along: Any = None, weights: Any = None, repeats: Any = None
    ) -> "Estimate":
        """Of a pooled batch: a new member, under what was learned. The batch does not change."""
        pool, places = self._learned, places_in(self._learned, along)
        if places is not None and places.size != 1:
            raise ValueError("`update` takes one dataset, and one value of `along` for it.")
        tally = counted_in(pool, {"samples": samples, "weights": weights, "repeats": repeats})
        member = self._joined(tally, None if places is None else places.ravel(), ())
        return reported(member, BEYOND_THE_POOL)

    @own_rules
    def at(self, value: Any) -> "Estimate":
        """Of a batch pooled `along` a covariate: a new member there. An array gives a batch."""
        places = places_in(self._learned, value)
        return self._joined(no_rows(places.size, self._learned), places.ravel(), places.shape)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self._at(i) for i in range(len(self)))

    @keeps_precision
    def __repr__(self) -> str:
        return describe(
            *parts_of(self), self.names, self.units, self._source, self._labels, self._pooled
        )

    @keeps_precision
    def _repr_html_(self) -> str:
        return as_html(
            *parts_of(self), self.names, self.units, self._source, self._labels, self._pooled
        )

    @property
    def _code(self) -> Int[Array, "*batch"]:
        """For the queries, which ask only whether it is usable."""
        if not is_traced(self._result.alpha):
            return self._result.code
        # A failure shows in α too. Reading it there lets JAX drop the self-check from a program.
        return first_of((jnp.isnan(self._result.alpha), Status.NO_DATA))

    @property
    def _stated(self) -> Bool[Array, "*batch dim 2"]:
        return self._findings.stated

    @property
    def _distribution(self) -> distribution.Distribution:
        histogram, result, atoms = self._histogram, self._result, in_use(self._findings.atoms)
        beside = histogram.frame, result.clusters, histogram.observed.outline
        return distribution.Distribution(histogram.grid, result.log_mass, atoms, *beside)

    @own_rules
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

        def one(histogram: Histogram, result: Result, mixture: Mixture | None, *rest: Any) -> Any:
            if mixture is None:
                scale, cdf = _given_scale(result, self._model), no_sample_cdf(histogram.grid.ndim)
                mixture = fit_histogram(histogram, cdf, scale, self._model)[1]
            return function(mixture, histogram, *rest)

        inputs = *inputs, *per_member
        inputs = lax.stop_gradient(inputs) if is_traced(inputs) and not smooth else inputs
        if not self._model.uses_lapack:
            return blank_failures(code, map_batch(one, code.ndim)(*inputs))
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

        def draw(mixture: Mixture, histogram: Histogram, key: Array) -> Draws:
            parts = mixture, histogram, key, self._model, n
            return draw_smoothly(*parts) if smooth else draw_fields(*parts, method)

        if self._pooled is None:
            draws = self._from_fields(draw, keys, smooth=smooth)
        else:
            inputs = self._pooled, self._histogram, self.length_scale, keys
            inputs = lax.stop_gradient(inputs) if is_traced(inputs) and not smooth else inputs
            draws = blank_failures(self._result.code, draw_pooled(*inputs, self._model, n, method))
        discrete = None
        if atoms is not None:
            shares = draw_masses(atoms, worth_of(self), keys, n, smooth)
            shares = blank_failures(self._result.code, shares)
            discrete = self._histogram.grid, atoms.locations, *shares
        clusters = self._result.clusters and draw_all_clusters(
            self._result.clusters, keys, n, smooth
        )
        beside = discrete, self._histogram.frame, clusters, self._histogram.observed.outline
        drawn = draws.length_scales, draws.effective_size, draws.log_mass
        seed = Seed(key or 0, self._result.log_mass) if isinstance(key, int | None) else None
        return Posterior(self.grid, *drawn, *beside, self.names, self.units, seed)

    def _derived_posterior(self, source: Source, whole: Posterior) -> Posterior:
        own = self._histogram
        drawn = draws_of(whole), whole.length_scales, whole.effective_sample_size
        *drawn, clusters = derive_draws(*drawn, own, source.values, source.view)
        beside = (
            None,
            own.frame,
            clusters,
            own.observed.outline,
            self.names,
            self.units,
            seed_of(whole),
        )
        return Posterior(self.grid, *blank_failures(self._code, drawn), *beside)  # pyright: ignore

    @shows_progress("integrating")
    @own_rules
    def _derived(self, view: View, values: Any, shape: tuple[int, ...] | None) -> "Estimate":
        rank, parts = len(self.batch_shape), parts_of(self)[:3]
        parts = derive(self._distribution, parts, values, view, shape)
        names, units = (x and tuple(x[a] for a in view.keep) for x in (self.names, self.units))
        own = values.shape[rank:-1]
        source = Source(repeated(self, rank, own) if own else self, values, view)
        tags: tuple[Any, Any, Source] = names, units if any(units or ()) else None, source
        kept = {"_parent": self, "_labels": self._labels}
        return Estimate(*parts, self._model._replace(blurred=False), *tags, **kept)

    def project(self, *axes: int | str) -> "Estimate":
        """The marginal of these axes, in that order, as an estimate with its own error bars."""
        keep, dim = axis_numbers(axes, self.names, self.grid.ndim), self.grid.ndim
        if keep == tuple(range(dim)):
            return self
        if not 0 < len(keep) < 3:
            raise ValueError("Name one or two axes to keep, as in project(0) or project(0, 2).")
        return self._derived(View(keep), np.zeros((*self.batch_shape, 0), working_dtype()), None)

    def given(self, values: Mapping[Any, Any], *, grid_size: Any = None) -> "Estimate":
        """The density of the other axes where some have these values: `given({"x": 1.5})`.

        It has its own error bars, and is differentiable in the values. Arrays of values give a
        batch. Its box is narrowed to its mass, and has 512 or 96² cells unless `grid_size` says.
        """
        view, places = as_conditions(values, self.grid, self.names, self.units)
        dim = len(view.keep)
        shape = as_grid_size(GRID_SIZE[dim] if grid_size is None else grid_size, dim)
        estimate = self._derived(view, places, shape)
        if not is_traced(estimate):
            report_conditions(to_host(self._code), to_host(estimate.status))
        return estimate

    def to_scipy(self) -> Any:
        """One 1D estimate as a frozen SciPy distribution, in plain numbers."""
        from .as_scipy import Fitted

        self._require_1d("to_scipy")
        if self.batch_shape or not self.ok:
            raise ValueError("`to_scipy` takes one usable estimate. Index a batch, and check `ok`.")
        return Fitted(in_numbers(self))()

    def to_frame(self, backend: str | None = None) -> Any:
        """One row of summaries for each member of a batch, in "pandas", "polars" or "pyarrow".

        By default it is the first of those that is installed. pandas has the labels as its index.
        """
        if len(self.batch_shape) != 1:
            raise ValueError("`to_frame` takes a batch with one axis, as `fit_many` gives.")
        return as_frame(in_numbers(self), self._findings.size, self.units, self._labels, backend)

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
            lambda mixture, histogram, whole, top: trace_path(
                mixture, histogram, whole, top, *options
            ),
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

    @shows_progress("plotting")
    def plot(self, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw the estimate and return the Matplotlib axes. See `deftjax.plot`."""
        from .. import plot

        return plot.estimate(self, ax, **options)

    @property
    def _too_fine(self) -> bool:
        return self._histogram.grid._too_fine  # noqa: SLF001


methods_keep_precision(Estimate)


def parts_of(estimate: Estimate) -> tuple[Histogram, Findings, Result, Model]:
    """What an estimate is made of, for the modules that store or rebuild one."""
    return estimate._histogram, estimate._findings, estimate._result, estimate._model  # noqa: SLF001


def distribution_of(estimate: Estimate) -> distribution.Distribution:
    return estimate._distribution  # noqa: SLF001


def ties_of(estimate: Estimate) -> tuple[Source | None, Labels | None]:
    """What ties an estimate to another that it is derived from, and a batch to its datasets."""
    return estimate._source, estimate._labels  # noqa: SLF001


def pooling_of(estimate: Estimate) -> tuple[Pooled | None, Pool | None]:
    """What a member has from the others, and what a batch has learned."""
    return estimate._pooled, estimate._pool  # noqa: SLF001


def worth_of(estimate: Estimate) -> Float[Array, "*batch"]:
    """The size of the sample that its point masses are as good as."""
    pooled = pooling_of(estimate)[0]
    return parts_of(estimate)[1].size if pooled is None else pooled.worth


def reported(estimate: Estimate, why_dropped: str) -> Estimate:
    """Raise or warn about the data, unless the call is traced."""
    if is_traced(code := parts_of(estimate)[2].code) or code.ndim:
        return estimate
    if is_resident(code):
        # In one trip. JAX keeps the copies, and every query needs the origin's.
        grids = estimate.grid, parts_of(estimate)[0].grid
        jax.device_get((code, estimate.num_dropped, [grid.origin for grid in grids]))
    status = Status(int(to_host(code)))
    if not is_usable(status) and status != Status.NOT_CONVERGED:
        raise DataError(status)
    if dropped := int(to_host(estimate.num_dropped)):
        warn(f"{dropped} samples were dropped as {why_dropped}")
    if status != Status.OK:
        warn(estimate.message)
    return estimate


@kernel("shape")
def _reshaped(batch: Estimate, shape: tuple[int, ...]) -> Estimate:
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), batch)


def in_numbers(estimate: Estimate) -> Estimate:
    """The same estimate, answering in numbers where it would give dates or durations."""
    return dataclasses.replace(estimate, units=None)


def matching_axes(estimate: Estimate, other: Estimate) -> list[int]:
    """Its axis for each of the other's: by name if they have the same names, else by position."""
    names, wanted, dim = estimate.names or (), other.names or (), estimate.grid.ndim
    same = len({*names}) == dim and {*names} == {*wanted}
    return [names.index(name) for name in wanted] if same else list(range(dim))


def continuous_part(estimate: Estimate) -> tuple[Estimate, float]:
    """One estimate without its point masses, on the field's own grid, and its share of the mass."""
    histogram, findings, result, _ = parts_of(estimate)
    if findings.atoms is None or in_use(findings.atoms) is None:
        return estimate, 1.0
    result = result._replace(density=_density(result.log_mass, histogram.grid))
    part = dataclasses.replace(estimate, _findings=findings._replace(atoms=None), _result=result)
    return part, float(to_host(findings.atoms.rest))


def _given_scale(result: Result, model: Model) -> Scale | None:
    if model.scale != "fixed":
        return None
    return Scale(jnp.ravel(result.length_scale), result.correlation)


_density = kernel()(density_of)
_is_usable = kernel()(is_usable)
