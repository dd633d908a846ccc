"""Rounded data make no comb."""

import numpy as np
import pytest
from helpers import ROWS, approx, distance, eager, modes
from scipy import stats

import deftjax
from deftjax import Status


@pytest.mark.parametrize(
    "make",
    [
        lambda r: r.poisson(12, ROWS),
        lambda r: r.poisson(12, 40),
        lambda r: np.round(r.normal(size=ROWS), 1),
        lambda r: np.round(r.normal(68, 3, 3000)) * 2.54,
        lambda r: np.round(np.round(r.normal(68, 3, 3000)) * 2.54),
        lambda r: np.round(r.normal(0, 40, ROWS)) + 0.25,
        lambda r: np.r_[np.round(r.normal(0, 4, 5000)), r.normal(0, 4, 200)],
        lambda r: np.round(r.normal(9, 1, 2000), 1) - np.round(r.normal(9, 1, 2000), 1),
        lambda r: np.log(r.poisson(30, 5000)),
        lambda r: np.round(r.lognormal(2, 1.5, ROWS)),
        lambda r: np.array([float(f"{v:.2g}") for v in r.lognormal(2, 1, ROWS)]),
        lambda r: np.array([float(f"{v:.2g}") for v in r.normal(80, 15, ROWS)]),
    ],
)
def test_rounded_values_make_no_comb(fit, r, make):
    x = make(r)
    estimate = fit(x)
    assert estimate.status == Status.OK
    assert modes(estimate.density) == 1
    assert estimate.mean() == approx(x.mean(), abs=0.05 * x.std())


def test_coarse_counts_make_none_where_a_curve_is_asked_for(r):
    x = r.poisson(1.2, ROWS)
    for estimate in (deftjax.fit(x, atoms=False), deftjax.fit(x, rounding=1)):
        assert modes(estimate.density) == 1 and not estimate.atoms.masses.any()
    assert deftjax.fit(x, atoms=False).mean() == approx(x.mean(), abs=0.05 * x.std())


def test_integers_keep_their_probabilities(fit, r):
    k = np.arange(5, 20)
    estimate = fit(stats.poisson.ppf((np.arange(ROWS) + 0.5) / ROWS, 12))
    pmf = stats.poisson.pmf(k, 12)
    np.testing.assert_array_less(np.abs(estimate.pdf(k) - pmf), np.sqrt(pmf / ROWS))


def test_rounding_can_be_stated_or_turned_off(r):
    x = r.poisson(12, ROWS)
    assert modes(eager(x, rounding=0).density) > 10
    assert distance(deftjax.fit(x, rounding=1).density, deftjax.fit(x).density) < 1e-3
    assert modes(deftjax.fit(x + r.normal(0, 0.03, ROWS), rounding=1).density) == 1


def test_sharp_peaks_are_not_taken_for_rounding(r):
    for _ in range(40):
        part = r.integers(4, size=ROWS)
        x = r.normal(r.uniform(0, 20, 4)[part], np.exp(r.uniform(-7, 1, 4))[part])
        np.testing.assert_allclose(eager(x).counts, eager(x, rounding=0).counts, atol=100)


def test_one_rounded_column_of_two(r):
    x = np.c_[r.poisson(3, 1000), r.normal(size=1000)]
    assert modes(deftjax.fit(x, atoms=False).marginal(0)) == 1
    assert modes(deftjax.fit(np.c_[r.poisson(30, 1000), x[:, 1]]).marginal(0)) == 1


def test_a_lattice_with_the_noise_of_a_difference(fit, r):
    start, lasting = r.uniform(0, 1000, 3000).round(1), r.normal(2, 0.3, 3000).round(1)
    noisy, clean = fit(np.float32(start + lasting) - np.float32(start)), fit(lasting)
    assert noisy.counts.sum() == approx(3000, rel=1e-4) and not noisy.atoms.masses.any()
    assert deftjax.geodesic_distance(noisy, clean) < 0.005


def test_a_few_strays_off_a_lattice_change_little(fit, r):
    x = np.round(r.normal(0, 4, 5000))
    estimate = fit(np.r_[x, r.normal(0, 4, 10)])
    assert estimate.counts.sum() == approx(5010, rel=1e-4)
    assert deftjax.geodesic_distance(estimate, fit(x)) < 0.01


def test_codes_in_blocks_are_not_taken_for_a_noisy_lattice():
    codes = (1000 * np.arange(50)[:, None] + 2 * np.arange(40)).ravel()
    assert eager(np.repeat(codes, 5)).counts.sum() > 400


def test_a_steep_first_count_leaves_no_dip_behind_it():
    x = np.repeat(np.arange(60), np.r_[6000, np.geomspace(1000, 2, 59)].astype(int))
    estimate = eager(x, atoms=False)
    assert np.min(estimate.pdf(np.linspace(0.5, 2, 20))) > 0.85 * estimate.pdf(2.0)
    assert modes(estimate.density) == 1
