"""The result of a fit: its members, what it has pooled, its marginals and its exports."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._intake import (
    Labels,
    as_grid_size,
    axis_numbers,
)
from .._jax import is_resident, is_traced, pytree, transient, with_default_checks
from .._runtime import (
    compiled,
    keeps_precision,
    methods_keep_precision,
    shows_progress,
    to_host,
    working_dtype,
)
from .._status import DataError, Status, is_usable, warn
from .atoms import in_use
from .conditionals import GRID_SIZE
from .derivation import Derivation
from .derived import View, as_conditions, derive, repeated, report_conditions
from .distribution import Distribution
from .marginals import finer_around
from .members import as_positions, labels_at, members_at
from .parts import distribution_of, parts_of, provenance_of
from .pool import (
    BEYOND_THE_POOL,
    Pool,
    counted_in,
    later_member,
    newcomers,
    no_rows,
    places_in,
    rows_for,
)
from .pooled import Pooled
from .summaries import as_frame
from .text import as_html, describe
from .uncertain import Uncertain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@pytree
class Estimate(Uncertain):
    """A fitted density: an immutable pytree.

    A batch has leading axes on every array, and its methods act on all of its members at once.
    It supports `len`, indexing and iteration. Where `ok` is false, every value is NaN.
    """

    # A transform may reorder a batch, so it drops the labels.
    _labels: Labels | None = transient(default=None)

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
        chosen = members_at(self, self.batch_shape, index)
        provenance = provenance_of(chosen).taken_from(self._provenance, bool(chosen.batch_shape))
        labels = labels_at(self._labels, index)
        return dataclasses.replace(chosen, _provenance=provenance, _labels=labels)

    @property
    def _learned(self) -> Pool:
        if not isinstance(own := self._provenance, Pooled) or own.pool is None:
            raise ValueError(
                "Only a batch from `fit_many(..., pool=True)` has that. JAX's transforms drop it, "
                "so ask inside the function that fits."
            )
        return own.pool

    @property
    def typical(self) -> "Estimate":
        """Of a pooled batch: the density of a row from a new member.

        Its draws are such members, so its band is the range that they lie in.
        """
        return self._learned.typical

    @shows_progress("fitting")
    def _joined(self, fit: Callable[..., Any], shape: tuple[int, ...], *inputs: Any) -> "Estimate":
        histogram, findings, result, pooled = fit(self._learned, parts_of(self.typical), *inputs)
        batch = Estimate(histogram, findings, result, self._model, pooled, self.names, self.units)
        return _reshaped(batch, shape)

    @with_default_checks
    def update(
        self, samples: Any, *, along: Any = None, weights: Any = None, repeats: Any = None
    ) -> "Estimate":
        """Of a pooled batch: a new member, under what was learned. The batch does not change."""
        pool, places = self._learned, places_in(self._learned, along)
        if places is not None and places.size != 1:
            raise ValueError("`update` takes one dataset, and one value of `along` for it.")
        rows = rows_for(pool, {"samples": samples, "weights": weights, "repeats": repeats})
        inputs = rows, counted_in(pool, *rows), None if places is None else places.ravel()
        member = self._joined(later_member, (), *inputs)
        return reported(member, BEYOND_THE_POOL)

    @with_default_checks
    def at(self, value: Any) -> "Estimate":
        """Of a batch pooled `along` a covariate: a new member there. An array gives a batch."""
        places = places_in(self._learned, value)
        return self._joined(
            newcomers, places.shape, no_rows(places.size, self._learned), places.ravel()
        )

    def __iter__(self) -> Iterator["Estimate"]:
        return (self._at(i) for i in range(len(self)))

    @keeps_precision
    def __repr__(self) -> str:
        return describe(parts_of(self), self._provenance, self.names, self.units, self._labels)

    @keeps_precision
    def _repr_html_(self) -> str:
        return as_html(parts_of(self), self._provenance, self.names, self.units, self._labels)

    @shows_progress("integrating")
    @with_default_checks
    def _derived(self, view: View, values: Any, shape: tuple[int, ...] | None) -> "Estimate":
        rank, parts = len(self.batch_shape), parts_of(self)[:3]
        histogram, findings, result = derive(self._distribution, parts, values, view, shape)
        names = self.names and tuple(self.names[a] for a in view.keep)
        units = self.units and tuple(self.units[a] for a in view.keep)
        own, model = values.shape[rank:-1], self._model._replace(blurred=False)
        source = Derivation(repeated(self, rank, own) if own else self, values, view, self)
        units = units if any(units or ()) else None
        return Estimate(histogram, findings, result, model, source, names, units, self._labels)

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
        One periodic axis keeps its box, and has 4096 if the fit has clusters.
        """
        view, places = as_conditions(values, self.grid, self.names, self.units)
        dim = len(view.keep)
        if grid_size is None:
            grid_size = GRID_SIZE[dim] * finer_around(self._distribution, view.keep)
        estimate = self._derived(view, places, as_grid_size(grid_size, dim))
        if not is_traced(estimate):
            report_conditions(to_host(self._code), to_host(estimate.status))
        return estimate

    def to_scipy(self) -> Any:
        """One 1D estimate as a frozen SciPy distribution, in plain numbers."""
        from .as_scipy import Continuous

        self._require_1d("to_scipy")
        if self.batch_shape or not self.ok:
            raise ValueError("`to_scipy` takes one usable estimate. Index a batch, and check `ok`.")
        return Continuous(in_numbers(self))()

    def to_frame(self, backend: str | None = None) -> Any:
        """One row of summaries for each member of a batch, in "pandas", "polars" or "pyarrow".

        By default it is the first of those that is installed. pandas has the labels as its index.
        """
        if len(self.batch_shape) != 1:
            raise ValueError("`to_frame` takes a batch with one axis, as `fit_many` gives.")
        return as_frame(in_numbers(self), self._findings.size, self.units, self._labels, backend)

    @shows_progress("plotting")
    def plot(self, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw the estimate and return the Matplotlib axes. See `deftjax.plot`."""
        from .. import plot

        return plot.estimate(self, ax, **options)


methods_keep_precision(Estimate)


def labels_of(estimate: Estimate) -> Labels | None:
    return estimate._labels  # noqa: SLF001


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


@compiled("shape")
def _reshaped(batch: Estimate, shape: tuple[int, ...]) -> Estimate:
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), batch)


def in_numbers(estimate: Estimate) -> Estimate:
    """The same estimate, answering in numbers where it would give dates or durations."""
    return dataclasses.replace(estimate, units=None)


@compiled()
def _without(stated: Any, automatic: Any) -> Any:
    return stated & ~automatic


def opened(estimate: Estimate, automatic: np.ndarray) -> Estimate:
    """With tails past these ends, of shape (D, 2). A periodic axis must keep its own."""
    findings = parts_of(estimate)[1]
    findings = findings._replace(stated=_without(findings.stated, automatic))
    return dataclasses.replace(estimate, _findings=findings)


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
    result = result._replace(density=_density(distribution_of(estimate)._replace(atoms=None)))
    part = dataclasses.replace(estimate, _findings=findings._replace(atoms=None), _result=result)
    return part, float(to_host(findings.atoms.rest))


_density = compiled()(Distribution.density)
