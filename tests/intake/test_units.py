"""Units are converted or refused by name, and masked rows are dropped."""

import astropy.units as u
import numpy as np
import pint
import pytest
from astropy.table import MaskedColumn, QTable
from astropy.utils.masked import Masked
from helpers import LINE, PLANE, approx, distance, eager, two_blobs, two_peaks

import deftjax

X = two_peaks()
UNITS = pint.UnitRegistry()


@pytest.mark.parametrize("units", [u, UNITS], ids=["astropy", "pint"])
def test_other_quantities_are_converted_to_the_samples_unit(units, tmp_path):
    km, m = units.km, units.m
    plain = deftjax.fit(X, (-6, 6), **LINE)
    for bounds in ((-6000 * m, 6 * km), np.array([-6000, 6000]) * m, (-6, 6)):
        estimate = deftjax.fit(X * km, bounds, **LINE)
        assert distance(estimate.density, plain.density) < 1e-4
    deftjax.save(tmp_path / "fit", estimate)
    loaded = deftjax.load(tmp_path / "fit")
    assert loaded.units == (str(km),) and str(km) in repr(loaded)
    assert loaded.cdf(500 * m) == approx(plain.cdf(0.5))
    fixed = deftjax.fit(X * km, (-6, 6), length_scale=200 * m, **LINE)
    assert fixed.length_scale == approx(0.2)
    counted = deftjax.Accumulator((-6 * km, 6000 * m), grid_size=40).add(1000 * X * m)
    np.testing.assert_allclose(counted.counts, plain.counts, atol=1e-3)
    assert counted.fit(alpha=3).units == (str(km),)


def test_what_cannot_be_converted_is_refused_by_name():
    with pytest.raises(ValueError, match="`bounds` has the unit s, and the samples are in km"):
        deftjax.fit(X * u.km, (0 * u.s, 1 * u.s))
    with pytest.raises(ValueError, match="`bounds` has the unit m, and the samples have no unit"):
        deftjax.fit(X, [-6, 6] * u.m)
    with pytest.raises(ValueError, match="`x` has the unit m"):
        deftjax.fit(X, **LINE).pdf(1 * u.m)
    with pytest.raises(ValueError, match="`repeats` has the unit m"):
        deftjax.fit(X, repeats=np.ones(300) * u.m)


def test_a_batch_takes_the_unit_of_its_first_dataset():
    fits = deftjax.fit_many([X * u.km, 1000 * X * u.m], **LINE)
    assert fits.units == ("km",)
    np.testing.assert_allclose(*fits.mean(), rtol=1e-4)


def test_columns_with_different_units():
    x = two_blobs()
    table = QTable({"a": x[:, 0] * u.km, "b": x[:, 1] * u.s})
    estimate = deftjax.fit(table, [(-6e3 * u.m, 8e3 * u.m), (-6, 8)], alpha=3, **PLANE)
    assert (estimate.names, estimate.units) == (("a", "b"), ("km", "s"))
    plain = deftjax.fit(x, (-6, 8), alpha=3, **PLANE)
    assert estimate.pdf([500 * u.m, 1000 * u.ms]) == approx(plain.pdf([0.5, 1]), rel=1e-4)


@pytest.mark.parametrize(
    "wrap",
    [
        Masked,
        lambda x, mask: Masked(x * u.km, mask),
        lambda x, mask: MaskedColumn(x, mask=mask, unit="km"),
        lambda x, mask: UNITS.Quantity(np.ma.array(x, mask=mask), "km"),
        lambda x, mask: list(np.ma.array(x[:, None], mask=mask[:, None])),
    ],
)
def test_masked_rows_are_dropped_and_counted(wrap):
    estimate = eager(wrap(np.r_[X, np.full(20, 1e3)], np.arange(320) >= 300), **LINE)
    assert estimate.num_dropped == 20
    assert distance(estimate.density, deftjax.fit(X, **LINE).density) < 1e-4
