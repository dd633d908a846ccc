"""What users really pass, in float32, both eagerly and under `jit`."""

import jax
import numpy as np
import pytest
from helpers import LINE, PLANE, approx, distance, eager, jitted, modes, two_blobs, two_peaks
from scipy import stats

import deftjax
from deftjax import Status


@pytest.mark.parametrize(
    ("x", "status"),
    [
        (np.full(7, 2.5), Status.CONSTANT),
        (np.full(900, 1e9), Status.CONSTANT),
        (np.array([]), Status.NO_DATA),
        (np.full(9, np.nan), Status.NO_DATA),
        (np.array([1.0]), Status.TOO_FEW),
        (np.array([1.0, np.inf, 2.0]), Status.TOO_FEW),
    ],
)
def test_unusable_data(x, status):
    with pytest.raises(deftjax.DataError) as caught:
        deftjax.fit(x)
    assert caught.value.status == status
    assert str(caught.value) == status.message
    flagged = jitted(x)
    assert not flagged.ok
    assert np.isnan(
        [*flagged.density, flagged.length_scale, flagged.pdf(1.0), flagged.mean()]
    ).all()


@pytest.mark.parametrize("zeros", [180, 40])
def test_mostly_ties(fit, r, zeros):
    estimate = fit(np.r_[np.zeros(zeros), r.exponential(size=200 - zeros)])
    assert estimate.status == Status.OK
    expected = (zeros + (200 - zeros) * stats.expon.cdf(0.06)) / 200
    assert estimate.cdf(0.06) - estimate.cdf(-0.06) == approx(expected, abs=0.03)


@pytest.mark.parametrize("outlier", [1e4, -1e9, 1e30])
def test_one_absurd_outlier(fit, r, outlier):
    estimate = fit(np.r_[r.gamma(3, size=2000), outlier])
    assert estimate.cdf(8.0) - estimate.cdf(0.0) > 0.9
    resolved = estimate.pdf(2.0) == approx(stats.gamma.pdf(2, 3), rel=0.15)
    assert resolved or "`bounds`" in estimate.message


def test_an_outlier_warns_where_the_axis_may_not_warp(r):
    with pytest.warns(deftjax.FitWarning, match="`bounds`"):
        deftjax.fit(np.r_[r.gamma(3, size=2000), 1e30], **LINE)


def test_a_fill_value_too_large_for_a_box_is_named(r):
    x = np.r_[r.normal(size=500), np.finfo("float32").min]
    with pytest.raises(deftjax.DataError, match="fill value"):
        deftjax.fit(x)
    with pytest.warns(deftjax.FitWarning, match="1 samples were dropped"):
        assert deftjax.fit(x, (-5, 5)).pdf(0.0) == approx(stats.norm.pdf(0), rel=0.15)


def test_heavy_tails(fit, r):
    assert fit(r.standard_cauchy(1000)).pdf(0.0) == approx(1 / np.pi, rel=0.2)
    x = np.array([0.01, 1, 100])
    wide = fit(r.lognormal(0, 3, 5000))
    np.testing.assert_allclose(wide.pdf(x), stats.lognorm.pdf(x, 3), rtol=0.2)


def test_log_axis(r):
    x = np.geomspace(1e-6, 1e6, 5)
    estimate = deftjax.fit(r.lognormal(0, 8, 1000), (0, None), warp="log", **LINE)
    np.testing.assert_allclose(estimate.pdf(x), stats.lognorm.pdf(x, 8), rtol=0.2)
    assert estimate.pdf(-1.0) == 0


def test_one_sided_bound(fit, r):
    estimate = fit(r.exponential(size=2000), (0, None))
    assert estimate.pdf(0.0) == approx(1, abs=0.1)
    assert estimate.pdf(-1e-3) == 0


def test_points_on_a_bound(fit, r):
    assert fit(np.r_[r.uniform(0, 100, 200), 0.0, 100.0], (0, 100)).num_dropped == 0
    assert fit(np.r_[r.uniform(0, 0.7, 200), 0.7].astype("f"), (0, 0.7)).num_dropped == 0


def test_float32_points_on_a_float64_bound(x64, r):
    x = np.r_[r.uniform(0.7, 1.1, 200), 0.7, 1.1].astype("f")
    assert deftjax.fit(x, (0.7, 1.1), **LINE).counts.sum() == approx(202)


def test_box_narrower_than_the_data(fit, r):
    x = r.normal(size=1000)
    estimate = fit(x, (-1, 1))
    assert estimate.num_dropped == np.sum(np.abs(x) > 1)
    assert np.sum(estimate.density * estimate.grid.volumes) == approx(1, abs=1e-5)
    with pytest.warns(deftjax.FitWarning, match=f"{estimate.num_dropped} samples were dropped"):
        deftjax.fit(x, (-1, 1))


@pytest.mark.parametrize("step", [1e-9, 15])
def test_angles(r, step):
    x = np.round(np.degrees(r.vonmises(0, 3, 1000)) / step) * step
    estimate = deftjax.fit(x, (0, 360), periodic=True)
    assert estimate.num_dropped == 0
    assert modes(np.roll(estimate.density, 96)) == 1
    assert estimate.pdf(370.0) == approx(estimate.pdf(10.0), rel=1e-5)
    assert estimate.pdf(0.0) == approx(np.radians(stats.vonmises.pdf(0, 3)), rel=0.1)


def test_weights(r):
    x, weights = two_peaks(), r.integers(0, 5, 300)
    before = weights.copy()
    base = deftjax.fit(x, weights=weights)
    np.testing.assert_array_equal(weights, before)
    assert base.counts.sum() == approx(weights.sum() ** 2 / np.sum(weights**2), rel=1e-5)
    for factor in (1 / weights.sum(), 1e-200, 1e200):
        assert distance(deftjax.fit(x, weights=factor * weights).density, base.density) < 1e-3
    for bad in (0 * weights, weights - 1, np.where(weights == 4, np.inf, 1)):
        with pytest.raises(deftjax.DataError, match="weights"):
            deftjax.fit(x, weights=bad)


@pytest.mark.parametrize("unit", [1e-25, 1e-12, 1e12, 1e25])
def test_tiny_and_huge_units(fit, unit):
    base, scaled = fit(two_peaks()), fit(unit * two_peaks())
    np.testing.assert_allclose(scaled.density * unit, base.density, rtol=2e-3, atol=1e-6)
    assert scaled.length_scale / unit == approx(base.length_scale, rel=2e-3)
    assert scaled.pdf(unit) * unit == approx(base.pdf(1.0), rel=2e-3)


def test_axes_in_unlike_units():
    units = np.array([1e-9, 1e7])
    base, scaled = (deftjax.fit(two_blobs() * u, alpha=3, **PLANE) for u in (1, units))
    np.testing.assert_allclose(scaled.length_scale, base.length_scale * units, rtol=2e-3)
    assert distance(scaled.density, base.density) < 1e-3


@pytest.mark.parametrize("offset", [1.7e9, -3e13])
def test_large_offset(offset):
    x, queries = two_peaks(), np.linspace(-3, 2, 11)
    x = (x + offset) - offset
    base, shifted = deftjax.fit(x), deftjax.fit(x + offset)
    np.testing.assert_allclose(shifted.pdf(queries + offset), base.pdf(queries), rtol=5e-3)
    np.testing.assert_allclose(shifted.grid.centers[0] - offset, base.grid.centers[0], atol=0.01)
    assert shifted.ppf(0.3) - offset == approx(float(base.ppf(0.3)), abs=0.01)
    assert shifted.mean() - offset == approx(float(base.mean()), abs=0.01)


def test_huge_counts(r):
    x = np.zeros(20_000_000, "f")
    x[:1000] = r.uniform(-1, 1, 1000)
    counts = np.asarray(eager(x, (-1, 1), **LINE).counts, float)
    assert counts.sum() == approx(2e7, rel=1e-6)
    assert counts[:19].sum() + counts[21:].sum() == approx(950, abs=30)


def test_collinear_data(r):
    t = r.normal(size=500)
    with pytest.warns(deftjax.FitWarning, match="grid"):
        estimate = deftjax.fit(np.c_[t, 3 * t - 1], **PLANE)
    assert estimate.pdf([0.0, -1.0]) > 100 * estimate.pdf([1.0, -4.0])


def test_separated_sharp_peaks(fit, r):
    estimate = fit(np.r_[r.normal(0, 0.1, 500), r.normal(8, 0.1, 500)])
    assert modes(estimate.density) == 2
    assert max(estimate.density[0], estimate.density[-1], estimate.pdf(4.0)) < 1e-3


@pytest.mark.parametrize("width", [2, 3])
def test_a_heavy_tail_has_the_spread_of_its_rows(width, r):
    samples = r.lognormal(0, width, (200, 1000))
    # Also where one row carries nearly all the variance.
    lone = np.argsort(samples.max(axis=1) / samples.std(axis=1))[-4:]
    for x in samples[[*range(8), *lone]]:
        assert eager(x).std() == approx(x.std(), rel=0.2)


@pytest.mark.parametrize("options", [{}, {"alpha": 3, "grid_size": 40}])
def test_rows_that_float32_has_tied_are_flagged(options, r):
    x = 1.7e9 + np.outer([60, 1e5], r.normal(size=1000))
    found = jax.jit(jax.vmap(lambda x: deftjax.fit(x, **options).status))(x)
    assert found.tolist() == [deftjax.Status.LOW_PRECISION, deftjax.Status.OK]


def test_a_member_far_from_zero_beside_one_that_needs_float64(r):
    x, places = 1.7e9 + 60 * r.normal(size=1000), 1.7e9 + np.array([-60, 0, 60])
    member = deftjax.fit_many([x, r.random(1000) ** 40])[0]
    np.testing.assert_allclose(member.cdf(places), deftjax.fit(x).cdf(places), atol=1e-3)
