"""What an estimate prints as."""

import collections
import contextlib
import html
import itertools
from typing import Any

import jax
import numpy as np

from .._columns import Axis, Findings, Histogram
from .._intake import Labels, Model, Names, Units, is_time, time_text, zone_of
from .._jax import holds_values
from .._models import Result
from .._runtime import is_staging, to_host
from .._status import Status, is_usable
from .advice import advise, numbers
from .atoms import all_counts, in_use
from .observation import observation_rows
from .provenance import Parts, Provenance

# The summary lists so many point masses.
_NAMED = 10

# A log ratio of evidence above this is odds of 20 to 1.
_DECISIVE = 3.0


def _is_discrete(findings: Findings) -> bool:
    return findings.atoms is not None and bool(findings.atoms.rest == 0)


def _lengths(values: Any, units: tuple[Any, ...]) -> str:
    return ", ".join(
        time_text(x, unit, x, length=True) if is_time(unit) and np.isfinite(x) else f"{x:.4g}"
        for x, unit in zip(np.ravel(values).tolist(), units)
    )


def _interval(low: float, high: float, unit: str | None) -> str:
    shown = zone_of(unit) if is_time(unit) else unit
    return f"[{', '.join(numbers([low, high], high - low, unit))}]" + f" {shown}" * bool(shown)


def _inferred(
    histogram: Histogram, findings: Findings, box: np.ndarray, units: Any, worth: Any
) -> dict[str, str]:
    """The rows for hard edges and point masses. `box` is the field's."""
    rows, names = {}, []
    for (a, side), hard in np.ndenumerate(findings.edges):
        column = f" in column {a}" if len(box) > 1 else ""
        end = numbers(box[a], np.ptp(box[a]), units[a])[side]
        names += [f"{('lower', 'upper')[side]} at {end}{column}"] * bool(hard)
    if names:
        rows["hard edges"] = f"{', '.join(names)} (inferred; `bounds` overrides)"
    if (atoms := findings.atoms) is None or not atoms.masses.any():
        return rows
    origin, dim = np.sum(histogram.grid.origin, axis=0, dtype=float), len(box)
    table = np.append(atoms.masses, atoms.rest).reshape((atoms.locations.shape[-1] + 1,) * dim)
    for a, locations in enumerate(np.atleast_2d(atoms.locations)):
        *masses, rest = table if dim == 1 else table.sum(axis=1 - a)
        count, texts = np.count_nonzero(masses), []
        for k in np.sort(np.argsort(np.negative(masses), kind="stable")[: min(count, _NAMED)]):
            x, mass = float(locations[k]), float(masses[k])
            # With no more digits than float32 holds of the distance from the origin.
            (place,) = numbers([x + origin[a]], max(np.ptp(box[a]) / 100, abs(x) / 1e3), units[a])
            error = np.sqrt(mass * (1 - mass) / (worth + 1))
            texts.append(f"{100 * mass:.3g} ± {100 * error:.2g}% at {place}")
        listed = ", ".join(texts + [f"and {count - _NAMED} smaller"] * bool(count > _NAMED))
        if dim == 1:
            kind = f"discrete, on {count} values (`atoms=False` gives a curve)"
            rows = (rows if rest else {"distribution": kind}) | {"point masses": listed}
        elif count:
            rows[f"column {a}"] = f"{'has point masses' if rest else 'is discrete'}: {listed}"
    return rows


def _beyond_the_grid(histogram: Histogram, findings: Findings, result: Result) -> dict[str, str]:
    rows, frame, clusters = {}, histogram.frame, result.clusters
    if frame is not None and frame.sheared.any():
        columns = " and ".join(map(str, np.flatnonzero(frame.sheared)))
        bends = frame.shear and frame.shear.bends
        how = "curved" if bends and bends.freedom > 1 else "sheared"
        rows["frame"] = f"{how} along column {columns}" + ", after the warps" * bool(frame.warped)
    rest = 1 if findings.atoms is None else findings.atoms.rest
    if clusters is not None and (share := clusters.share * rest) >= 0.005:
        rows["clusters"] = f"{share:.0%} of the mass, in {np.sum(clusters.gaussians.used)}"
    return rows


def _correlations(counts: Any, cells: list, model: Model) -> dict[str, str]:
    """Pearson's, of the data as they were counted. `cells` holds each axis's centres and edges."""
    if not cells or not counts.any():
        return {}
    shares = counts.ravel().astype(float)
    x, widths = (
        np.reshape(np.meshgrid(*each, indexing="ij"), (len(cells), -1))
        for each in zip(*((c.astype(float), np.diff(e.astype(float))) for c, e in cells))
    )
    covariance = np.cov(x, aweights=shares, ddof=0)
    binned = np.average(widths**2, 1, shares) / (6 if model.binning == "linear" else 12)
    spread = np.sqrt(np.maximum(np.diag(covariance) - binned, np.diag(covariance) / 2))
    r = np.clip(covariance / np.outer(spread, spread), -1, 1)
    pairs = itertools.combinations(range(len(cells)), 2)
    texts = (f"{r[a, b]:+.2f}" + f" (columns {a}, {b})" * (len(cells) > 2) for a, b in pairs)
    return {"correlation": ", ".join(texts) + " in the data"}


def _against_base(result: Result) -> dict[str, str]:
    ratio = result.base_log_ratio
    if ratio is None or np.isnan(ratio):
        return {}
    verdict = "the data depart from it" if ratio > _DECISIVE else "the data need no more"
    return {"base": f"{verdict} (log ratio {ratio:.1f})"}


def _listed(labels: Labels | None) -> dict[str, str]:
    if labels is None:
        return {}
    return {"labels": ", ".join(map(str, labels.values[:8])) + ", …" * (len(labels.values) > 8)}


def _summary(
    parts: Parts, provenance: Provenance, names: Names, units: Units, labels: Labels | None
) -> tuple[str, dict[str, str]]:
    """A title, and any rows below it."""
    histogram, findings, result, model = parts
    grid = histogram.grid
    if grid is None or not all(isinstance(axis, Axis) for axis in grid.axes):
        return "Estimate (abstract)", {}
    cells = "×".join(map(str, grid.shape))
    # What a fit does not use is None, and so is what `equinox.partition` took out.
    needed = (
        histogram[1:4],
        findings._replace(atoms=()),
        result[:-2],
        [(a.low, a.wraps) for a in grid.axes],
    )
    if not holds_values([*needed, result.clusters or ()]) or result.code.dtype != np.int32:
        return f"Estimate on {cells} cells (abstract)", {}
    if result.code.ndim:
        tally = collections.Counter(to_host(result.code).ravel().tolist())
        outcomes = ", ".join(f"{n} {Status(code).name}" for code, n in sorted(tally.items()))
        size = "×".join(map(str, result.code.shape))
        kind = "pooled estimates" if model.scale == "pooled" else "estimates"
        return f"Batch of {size} {kind} on {cells} cells: {outcomes}", _listed(labels)

    status = Status(int(to_host(result.code)))
    outcome = f"{status.name}: {advise(parts, units, provenance)}"
    if not is_usable(status):
        return f"Estimate that failed. {outcome}", {}
    shown = grid if findings.atoms is None else findings.atoms.grid
    # Inside a trace, constants must be worked out at once. Outside, that would compile each step.
    with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
        sides = to_host(shown.bounds).tolist(), grid.periodic, to_host(shown.warped).tolist()
        own = to_host(grid.bounds).astype(float)
        cells_of, counts = [], histogram.counts
        if grid.ndim > 1:
            cells_of = [(to_host(x), to_host(e)) for x, e in zip(shown.centers, shown.edges)]
            counts = counts if in_use(findings.atoms) is None else all_counts(histogram, findings)
        counts = to_host(counts)
        observed = {}
        if jax.tree.leaves(histogram.observed):
            edges = to_host(grid.edges[0]) - np.sum(to_host(grid.origin)[:, 0], dtype=float)
            mass = to_host(result.density) * to_host(grid.volumes)
            observed = observation_rows(jax.device_get(histogram), edges, mass)
    histogram, findings, result = jax.device_get((histogram, findings, result))
    units = units or (None,) * grid.ndim
    box = " × ".join(
        _interval(low, high, unit) + " periodic" * periodic + " warped" * warped
        for (low, high), periodic, warped, unit in zip(*sides, units)
    )
    notes = [f"{histogram.num_dropped} dropped"] * bool(histogram.num_dropped)
    if findings.dispersion > 1:
        notes.insert(0, f"effective: each is worth {findings.dispersion:.3g} rows")
    rows = {
        **provenance.rows(findings),
        "samples": f"{findings.size:.6g}" + f" ({'; '.join(notes)})" * bool(notes),
        **observed,
        "box": f"{box}, {cells} cells",
        **_inferred(histogram, findings, own, units, to_host(provenance.size_for_shares(findings))),
        **_correlations(counts, cells_of, model),
        **_beyond_the_grid(histogram, findings, result),
        "length scale": f"{_lengths(result.length_scale, units)} (α = {result.alpha:.2g})",
        "log evidence": f"{result.log_evidence:.1f}",
        **_against_base(result),
        "status": outcome,
    }
    if _is_discrete(findings):
        del rows["length scale"]
        if grid.ndim == 1:
            del rows["box"]
    return "Estimate" + (f" of {', '.join(names)}" if names else ""), rows


def describe(*parts: Any) -> str:
    title, rows = _summary(*parts)
    return "\n".join([title, *(f"  {name:<13} {value}" for name, value in rows.items())])


def as_html(*parts: Any) -> str:
    title, rows = _summary(*parts)
    cell = '<{0} style="text-align: left; padding: 1px 8px">{1}</{0}>'.format
    lines = (f"<tr>{cell('th', name)}{cell('td', html.escape(x))}</tr>" for name, x in rows.items())
    return f"<div><b>{html.escape(title)}</b><table>{''.join(lines)}</table></div>"
