"""Join the point masses to the field's result: their lines, density, evidence and check."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._columns import (
    LEAST_OF_A_PART,
    Axis,
    Findings,
    Histogram,
    PointMasses,
    SampleCdf,
    density_of,
    line_axis,
    log_volumes,
)
from .._intake import Model
from .._jax import Scalar, if_needed, product, select, take, zeros_unless
from .._models import Result, for_each_line, misfit, spread_factor, to_fit
from .._runtime import compiled
from .._status import Status, first_of, is_usable
from .atoms import as_log_mass
from .distribution import NOTHING, Distribution
from .marginals import continuous

# The warning of a line, or of the field beside lines, counts if they have this share of the mass.
_TELLING = 0.1

Lines = Float[Array, "slots cells"]


@compiled()
def for_the_field(cdf: SampleCdf, atoms: PointMasses) -> SampleCdf:
    """Beside lines, the field has only some of the rows of a column, and cannot be held to all."""
    return cdf._replace(tolerance=jnp.where(atoms.rest < 1, jnp.inf, cdf.tolerance))


@compiled("model")
def _fit_lines(atoms: PointMasses, model: Model) -> list[tuple[Array, Array, Array]]:
    def keep(_: Histogram, result: Result, *_rest: object) -> tuple:
        return result.log_mass, result.log_evidence, result.code

    return for_each_line(keep, atoms, model.binning)


@jax.jit
def _with_their_spread(curves: Lines, counts: Lines, axis: Axis) -> Lines:
    """All the lines along an axis are tilted alike. A few rows say little of their spread."""
    rows, each = jnp.sum(counts, 1) + 1e-6, jnp.exp(curves)
    mass = product(rows, each) / jnp.sum(rows)
    seen = jnp.sum(counts, axis=0) + LEAST_OF_A_PART * mass
    factor = spread_factor(mass, seen, [axis])
    return curves + jnp.log(factor / jnp.sum(each * factor, 1, keepdims=True))


@compiled()
def _with_curves(
    histogram: Histogram, atoms: PointMasses, fits: list[tuple[Array, Array, Array]]
) -> tuple[PointMasses, Scalar, Scalar]:
    """Also the lines' evidence, and the share of the mass in those that are sharper than a cell."""
    assert atoms.counts is not None
    curves, total, limited = [], 0 * atoms.rest, 0 * atoms.rest
    for a, (log_mass, evidence, code) in enumerate(fits):
        shares = atoms.table[-1, :-1] if a else atoms.table[:-1, -1]
        counts, axis = to_fit(atoms.counts[a]), line_axis(histogram.grid.axes[1 - a])
        # A line whose fit has failed keeps its counts.
        fitted, counted = (shares > 0) & is_usable(code), as_log_mass(counts)
        untilted = jnp.where(fitted[:, None], log_mass, counted)
        curves.append(_with_their_spread(untilted, atoms.counts[a][:-1], axis))
        evidence = jnp.where(fitted, evidence, jnp.sum(counts * counted, axis=1))
        evidence -= jnp.sum(counts * axis.log_width(axis.middles), axis=1)
        # Samples that a line was lent are no evidence.
        own = jnp.sum(atoms.counts[a][:-1], axis=1) / jnp.sum(counts, axis=1)
        total += jnp.sum(own * evidence)
        limited += jnp.sum(jnp.where(~fitted | (code == Status.GRID_LIMITED), shares, 0))
    return atoms._replace(curves=tuple(curves)), total, limited


def _whole(histogram: Histogram, findings: Findings, result: Result) -> Distribution:
    beside = findings.atoms, histogram.frame, result.clusters
    return Distribution(histogram.grid, result.log_mass, *beside)


def _worst_marginal(whole: Distribution, cdf: SampleCdf) -> Float[Array, "4"]:
    """The `Misfit` of all that is continuous along either axis."""
    atoms, found = whole.atoms, []
    assert atoms is not None and atoms.counts is not None
    for a, axis in enumerate(whole.grid.axes):
        fine, counts = line_axis(axis), jnp.sum(atoms.counts[1 - a], axis=0)
        finer, own = fine.size // axis.size, take(cdf, slice(a, a + 1))
        own = own._replace(places=own.places * finer)
        size, _, start, end = misfit(continuous(whole, a, fine), counts, own)
        size = jnp.where(jnp.sum(counts) > 0, size, 0)
        found.append(jnp.stack([size, a + 0 * size, start / finer, end / finer]))
    return jnp.where(found[0][0] > found[1][0], found[0], found[1])


@compiled()
def _checked(
    histogram: Histogram, findings: Findings, cdf: SampleCdf, result: Result, lines: list[Scalar]
) -> Result:
    """With the evidence and the warnings of the `lines`, and a check of the marginals."""
    whole, (evidence, limited) = _whole(histogram, findings, result), lines
    assert whole.atoms is not None
    used = (whole.atoms.rest < 1) & is_usable(result.code)
    worst = zeros_unless(used, _worst_marginal, *lax.stop_gradient((whole, cdf)))
    field = jnp.where(used & (whole.atoms.rest < _TELLING), Status.OK.value, result.code)
    code = first_of(
        (field != Status.OK, field),
        (used & (limited > _TELLING), Status.GRID_LIMITED),
        (used & (worst[0] > 1), Status.POOR_FIT),
    )
    worst = jnp.where(used & (field == Status.OK), worst[1:], result.misfit)
    return result._replace(code=code, misfit=worst, log_evidence=result.log_evidence + evidence)


@compiled()
def mix(histogram: Histogram, findings: Findings, result: Result) -> Result:
    """The field's result, with the point masses in its density and its evidence."""
    atoms = findings.atoms
    assert atoms is not None

    def mixed() -> tuple[Array, Array]:
        whole, shares = _whole(histogram, findings, result), atoms.table
        if atoms.counts is None:
            density = whole.density()
        else:
            # The field and the clusters have been laid on the cells already.
            smooth = jnp.where(used, result.density, 0) * jnp.exp(log_volumes(histogram.grid))
            density = density_of(jnp.log(whole.beside_lines(smooth) + NOTHING), atoms.grid)
        discrete = findings.size * jnp.sum(shares * jnp.log(jnp.where(shares > 0, shares, 1)))
        own = atoms.rest > 0
        if atoms.counts is not None:
            own = jnp.minimum(findings.size * atoms.rest / LEAST_OF_A_PART, 1)
        evidence = discrete + own * (result.log_evidence - findings.charge) + findings.charge
        return select(used, (density, evidence), (result.density, result.log_evidence))

    used = jnp.any(atoms.masses > 0) & is_usable(result.code)
    density, evidence = if_needed(used, mixed, lambda: (result.density, result.log_evidence))
    ratio = result.base_log_ratio
    ratio = None if ratio is None else jnp.where(atoms.rest > 0, ratio, jnp.nan)
    return result._replace(density=density, log_evidence=evidence, base_log_ratio=ratio)


def with_point_masses(
    histogram: Histogram, findings: Findings, cdf: SampleCdf, result: Result, model: Model
) -> tuple[Findings, Result]:
    """`mix`, after fitting any lines."""
    atoms = findings.atoms
    if atoms is None or atoms.counts is None:
        return findings, mix(histogram, findings, result)
    atoms, *lines = _with_curves(histogram, atoms, _fit_lines(atoms, model))
    findings = findings._replace(atoms=atoms)
    return findings, _checked(histogram, findings, cdf, mix(histogram, findings, result), lines)
