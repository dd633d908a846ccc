"""Ties, zeros and underflow are those of the samples as given, whatever float32 makes of them."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import LINE, approx, atoms_of, eager

import deftjax
from deftjax import Status


def p_values(r):
    return 10 ** -r.uniform(3.4, 87, 2000)


@pytest.mark.parametrize("warp", [None, "log"])
def test_samples_below_the_range_of_float32(r, warp):
    x = p_values(r)
    estimate = deftjax.fit(x, warp=warp)
    assert estimate.status == Status.OK and not estimate.num_dropped and not atoms_of(estimate)
    assert estimate.cdf(1e-60) == approx(27 / 83.6, abs=0.02)
    assert np.log10(estimate.median()) == approx(-45.2, abs=2)
    assert estimate.pdf(1e-60) * 1e-60 == approx(1 / (83.6 * np.log(10)), rel=0.15)
    assert np.sum(estimate.density * estimate.grid.volumes) == approx(1, rel=1e-6)
    assert np.mean(estimate.sample(n=2000) < 1e-60) == approx(0.32, abs=0.04)
    assert not jax.config.jax_enable_x64


def test_such_an_estimate_keeps_its_precision_everywhere(r, tmp_path):
    x = p_values(r)
    estimate = deftjax.fit(x)
    deftjax.save(tmp_path / "fit", estimate)
    copies = deftjax.load(tmp_path / "fit"), pickle.loads(pickle.dumps(estimate))
    for copy in (*copies, deftjax.fit_many([r.random(50), x])[1]):
        assert copy.cdf(1e-60) == approx(estimate.cdf(1e-60), rel=1e-6)
        assert deftjax.geodesic_distance(estimate, copy) < 1e-4
    lower, upper = pickle.loads(pickle.dumps(estimate.posterior())).cdf(1e-60).interval()
    assert 0.29 < lower < upper < 0.36
    assert "nan" not in repr(estimate) and "inf" not in repr(estimate)
    for ax in (estimate.plot(), deftjax.plot.overlay([estimate, copies[0]])):
        assert np.isfinite(ax.lines[0].get_xydata()).all()
    plt.close("all")


def test_peaks_narrower_than_float32_are_no_repeated_rows(r):
    x = r.normal([1, 10, 17], [0.5, 1e-4, 1e-3], (40_000, 3)).ravel()
    assert len(np.unique(x.astype("f"))) < 0.4 * len(x)
    estimate = eager(x)
    assert estimate.counts.sum() == approx(len(x), rel=1e-4) and not atoms_of(estimate)


@pytest.mark.parametrize("rows", [5000, 100_000])
def test_a_pile_that_rounds_to_a_bound_is_no_point_mass(r, rows):
    x = 1 - 1e-3 * r.beta(0.4, 2, rows) - 0.5 * r.random(rows) * (r.random(rows) < 0.2)
    assert np.mean(x.astype("f") == 1) > 0.01 and len(np.unique(x)) > 0.999 * rows
    assert not atoms_of(eager(x, (0, 1)))


def test_ties_are_seen_among_the_rows_that_count(r):
    x = np.r_[r.normal(size=300), np.full(12, 0.5), r.normal(50, 1, 9000)]
    assert atoms_of(eager(x, (-9, 9))) == {0.5: approx(12 / 312)}
    assert atoms_of(deftjax.fit(x, weights=x < 9)) == {0.5: approx(12 / 312)}
    assert atoms_of(eager(np.where(x < 9, x, np.nan))) == {0.5: approx(12 / 312)}


def test_a_few_that_underflow_leave_an_ordinary_estimate(r):
    estimate = deftjax.fit(np.r_[r.random(2000), 10 ** -r.uniform(40, 90, 15)])
    assert estimate.density.dtype == np.float32 and not atoms_of(estimate)


@pytest.mark.parametrize("stacked", [False, True])
def test_each_member_of_a_batch_is_judged_with_its_own_weights(r, stacked):
    x, weights = r.normal(size=(80, 1000)), np.ones((80, 1000))
    x[70, :12], weights[70, 300:] = 0.5, 0
    held = np.array if stacked else list
    fits = deftjax.fit_many(held(x), weights=held(weights))
    assert np.flatnonzero(np.sum(fits.atoms.masses, axis=1)).tolist() == [70]


def test_long_samples_that_a_traced_function_closes_over(r):
    x = r.normal(size=70_000)
    mean = jax.jit(lambda: deftjax.fit(x, (-6, 6), rounding=0, **LINE).mean())()
    assert mean == approx(x.mean(), abs=1e-3)
