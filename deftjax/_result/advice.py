"""The message of one fit: what went wrong with these data, and the one remedy that applies."""

from typing import Any

import jax
import numpy as np

from .._columns import Findings, Histogram, Response
from .._intake import Model, Units, is_time, time_text
from .._models import Result, has_left_the_box
from .._runtime import to_host
from .._status import Status
from .observation import about_the_blur
from .provenance import Parts, Provenance

# A tied value with this share of the samples is enough to spoil a fit.
_SPIKE = 0.03
_COLLINEAR = 0.98


def numbers(values: Any, span: float, unit: str | None = None) -> list[str]:
    """With enough digits to tell apart places that are a small part of `span` apart."""
    if is_time(unit):
        return [time_text(float(x), str(unit), float(span)) for x in values]
    digits = 4 + max(0, int(np.log10(max(np.max(np.abs(values)) / span, 1))))
    return [f"{x + 0.0:.{digits}g}" for x in values]


class _Data:
    """The counts of one fit, on the host."""

    def __init__(self, histogram: Histogram, findings: Findings, units: Units):
        self.grid, self.findings = histogram.grid, jax.device_get(findings)
        self.units = units or (None,) * self.grid.ndim
        self.blurred = about_the_blur(jax.device_get(histogram))
        self.smeared = isinstance(histogram.observed.blur, Response)
        self.direct = not jax.tree.leaves(histogram.observed)
        self.counts = to_host(histogram.counts).astype(float)
        self.sheared = histogram.frame is not None and bool(to_host(histogram.frame.sheared).any())
        with jax.ensure_compile_time_eval():
            self.edges = [to_host(edges).astype(float) for edges in self.grid.edges]
        self.origin = to_host(self.grid.origin).astype(float).sum(axis=0)

    def places(self, axis: int, cells: Any) -> list[str]:
        edges = self.edges[axis]
        values = np.interp(cells, np.arange(edges.size), edges)
        return numbers(values, 10 * max(np.ptp(values), np.min(np.diff(edges))), self.units[axis])

    def column(self, axis: int) -> str:
        return f" of column {axis}" if self.grid.ndim > 1 else ""

    def core(self, axis: int, tail: float) -> tuple[int, int]:
        """The cells that hold all but a share `tail` of the counts on either side."""
        others = tuple(a for a in range(self.grid.ndim) if a != axis)
        running = np.cumsum(self.counts.sum(axis=others)) / self.counts.sum()
        return int(np.searchsorted(running, tail)), int(np.searchsorted(running, 1 - tail)) + 1

    def dwarf(self, log_mass: np.ndarray) -> bool:
        """Whether they scatter twice as far as the estimate along some axis."""
        cells = np.indices(self.counts.shape).reshape(self.grid.ndim, -1)
        own, fitted = (
            np.diag(np.atleast_2d(np.cov(cells, aweights=x.ravel(), ddof=0)))
            for x in (self.counts, np.exp(log_mass.astype(float)))
        )
        return bool(np.any(own > 4 * fitted))

    def are_collinear(self) -> bool:
        cells = np.indices(self.counts.shape).reshape(self.grid.ndim, -1)
        covariance = np.atleast_2d(np.cov(cells, aweights=self.counts.ravel(), ddof=0))
        # Binning alone adds this much.
        spread = np.sqrt(np.maximum(np.diag(covariance) - 1 / 6, 1))
        return bool(np.any(np.triu(np.abs(covariance) / np.outer(spread, spread), 1) > _COLLINEAR))


def _about_ties(data: _Data) -> str | None:
    axis = int(np.argmax(data.findings.spikes[:, 1]))
    value, share = data.findings.spikes[axis].tolist()
    if share < _SPIKE:
        return None
    (text,) = numbers([value + data.origin[axis]], np.ptp(data.edges[axis]), data.units[axis])
    cause = f"{share:.0%} of the values{data.column(axis)} equal {text}."
    apart = f"{cause} Fit those rows apart from the others."
    if data.grid.ndim > 2 or not data.direct:
        return apart
    if data.findings.atoms is None:
        return f"{cause} Pass `atoms=True` to treat them as a point mass."
    if data.grid.ndim == 2:
        return apart
    return f"{cause} Add that value to `atoms` to treat it as a point mass."


def _about_the_box(data: _Data) -> str | None:
    for a, axis in enumerate(data.grid.axes):
        start, end = data.core(a, 0.002)
        if end - start < axis.size / 4:
            ends = ", ".join(data.places(a, [max(start - 1, 0), end + 1]))
            return (
                f"Nearly all values{data.column(a)} lie within ({ends}). Narrow `bounds` to them."
            )
        start, end = data.core(a, 0.1)
        if end - start < axis.size / 16 and axis.warp == "none" and not axis.periodic:
            return f"The values{data.column(a)} fill few cells. Pass `warp='auto'`."
    return None


def _about_the_grid(data: _Data) -> str:
    if data.are_collinear() and not data.sheared:
        return "Two columns are nearly collinear. Replace one by its residual from the other."
    finer = tuple((4 if data.grid.ndim == 1 else 2) * size for size in data.grid.shape)
    size = finer[0] if len(set(finer)) == 1 else finer
    return _about_the_box(data) or f"Raise `grid_size` to {size}."


def _about_the_misfit(data: _Data, result: Result, model: Model) -> str:
    if has_left_the_box(data.findings):
        past = data.findings.outside[..., 0].sum()
        return (
            f"{past / (1 + past):.0%} of the rows lie past the box of `like`, where the moments "
            "and the entropy leave them out. Fit them without `like`."
        )
    axis, start, end = to_host(result.misfit).tolist()
    first, last = data.places(int(axis), [start, end])
    where = f"near {first}" if start == end else f"between {first} and {last}"
    if data.smeared:
        where = f"around bin {int(start + end) // 2}"
    if model.scale == "fixed":
        remedy = "Shorten `length_scale`, or leave it out."
    elif model.scale == "pooled":
        remedy = "It has finer detail than a pool can follow. Fit it alone."
    elif data.blurred:
        remedy = data.blurred
    elif data.findings.dispersion > 1.5:
        remedy = (
            f"The rows are worth {data.findings.size:.0f} independent samples, so that detail was "
            "taken for noise. If it is real, pass a histogram to `fit_counts`."
        )
    else:
        remedy = "Leave out `alpha`." if model.alpha else _about_the_grid(data)
    remedy = remedy if model.scale == "fixed" else _about_ties(data) or remedy
    return f"The estimate disagrees with its own data {where}{data.column(int(axis))}. {remedy}"


def _about_the_search(data: _Data, result: Result, model: Model) -> str:
    if (model.alpha or 0) > 3:
        return "Lower `alpha` to 3."
    if result.density.dtype == np.float32:
        return "Enable float64, with jax.config.update('jax_enable_x64', True)."
    return _about_the_box(data) or "Halve `grid_size`."


def advise(parts: Parts, units: Units, provenance: Provenance) -> str:
    histogram, findings, result, model = parts
    status = Status(int(to_host(result.code)))
    if status not in (Status.GRID_LIMITED, Status.POOR_FIT, Status.NOT_CONVERGED):
        return status.message
    if (advice := provenance.advice(status)) is not None:
        return advice
    data = _Data(histogram, findings, units)
    if status == Status.POOR_FIT:
        return _about_the_misfit(data, result, model)
    if status == Status.NOT_CONVERGED:
        return f"The fit did not converge. {_about_the_search(data, result, model)}"
    if data.blurred and not data.smeared and data.dwarf(to_host(result.log_mass)):
        return f"The estimate has a peak that is sharper than its cells. {data.blurred}"
    return f"The grid is too coarse for these data. {_about_ties(data) or _about_the_grid(data)}"
