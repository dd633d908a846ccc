"""The everyday questions, against closed forms and brute force."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, PLANE, approx, eager, two_blobs, two_peaks
from scipy import stats

import deftjax

LEVELS = (np.arange(2000) + 0.5) / 2000
NORMAL = stats.norm(3, 2)


def on_mesh(estimate, n=200_001):
    x = np.linspace(*np.asarray(estimate.grid.bounds[0], float), n)
    return x, np.asarray(estimate.pdf(x), float)


def test_a_normal_has_its_closed_forms():
    estimate = deftjax.fit(NORMAL.ppf(LEVELS))
    assert estimate(3.0) == estimate.pdf(3.0)
    for found, truth in [
        (estimate.median(), 3),
        (estimate.mode(), 3),
        (estimate.std(), 2),
        (estimate.covariance(), [[4]]),
        (estimate.interval(0.8), NORMAL.interval(0.8)),
        (estimate.hdi(0.8), [NORMAL.interval(0.8)]),
        (estimate.sf([-np.inf, 3, 5, np.inf]), NORMAL.sf([-np.inf, 3, 5, np.inf])),
    ]:
        assert np.shape(found) == np.shape(truth)
        np.testing.assert_allclose(found, truth, atol=0.02)


def test_sf_keeps_its_precision_where_the_cdf_has_none():
    estimate = deftjax.fit(NORMAL.ppf(LEVELS), (-20, 26), **LINE)
    assert estimate.cdf(19.0) == 1
    x = np.linspace(19, 26, 2001)
    assert estimate.sf(19.0) / np.trapezoid(np.asarray(estimate.pdf(x), float), x) == approx(
        1, abs=0.01
    )


@pytest.mark.parametrize(
    "draw", [two_peaks(1000), np.exp(2 * stats.norm.ppf(LEVELS))], ids=["two", "warped"]
)
def test_the_shortest_set_and_the_mode_by_brute_force(draw):
    estimate = deftjax.fit(draw)
    ends = np.asarray(estimate.hdi(0.7))
    assert np.sum(np.diff(estimate.cdf(ends))) == approx(0.7, abs=1e-3)
    inner = ends[ends > estimate.grid.bounds[0, 0]]
    np.testing.assert_allclose(estimate.pdf(inner), estimate.pdf(inner[0]), rtol=0.01)
    x, density = on_mesh(estimate)
    inside = np.any((x[:, None] >= ends[:, 0]) & (x[:, None] <= ends[:, 1]), axis=1)
    assert density[~inside].max() < 1.02 * density[inside].min()
    assert estimate.pdf(estimate.mode()) > 0.999 * density.max()


def test_point_masses_come_first(r):
    estimate = deftjax.fit(np.r_[np.zeros(400), r.normal(5, 1, 600)])
    assert estimate.mode() == 0 and estimate.hdi(0.3).tolist() == [[0, 0]]
    np.testing.assert_allclose(estimate.hdi(0.7), [[0, 0], stats.norm(5).interval(0.5)], atol=0.12)
    np.testing.assert_allclose(estimate.sf([-1e-3, 0]), [1, 0.6], atol=1e-3)
    assert estimate.covariance()[0, 0] == approx(estimate.variance(), rel=1e-4)


def test_a_batch_is_padded():
    with pytest.warns(deftjax.FitWarning):
        fits = deftjax.fit_many([two_peaks(1000), 1e9 + NORMAL.ppf(LEVELS), [1.0]])
    ends = fits.hdi(0.7)
    assert np.isnan(ends[:, :, 0]).tolist() == [[False, False], [False, True], [True, True]]
    np.testing.assert_allclose(ends[1, 0] - 1e9, NORMAL.interval(0.7), atol=0.02)
    assert fits.mode()[1] - 1e9 == approx(3, abs=0.05) and np.isnan(fits.mode()[2])


def test_derivatives_of_the_mode_and_the_shortest_set(x64, r):
    estimate = deftjax.fit(two_peaks(), **LINE)
    tilt = 0.05 * np.sin(np.arange(40) / 5)

    @jax.jit
    def answers(size):
        log_mass = jax.nn.log_softmax(estimate._result.log_mass + size * tilt)
        moved = jax.tree.map(lambda x: log_mass if x is estimate._result.log_mass else x, estimate)
        return jax.numpy.append(moved.hdi(0.7)[:2], moved.mode())

    differences = (answers(1e-3) - answers(-1e-3)) / 2e-3
    np.testing.assert_allclose(jax.jvp(answers, (0.0,), (1.0,))[1], differences, rtol=0.02)


def test_a_direction_across_the_seam(r):
    hours = (23.5 + r.vonmises(0, 3, 2000) * 12 / np.pi) % 24
    estimate = deftjax.fit(hours, (0, 24), periodic=True, **LINE)
    assert estimate.circular_mean() == approx(stats.circmean(hours, 24), abs=0.02)
    assert estimate.hdi(0.6)[[0, 1], [0, 1]].tolist() == [0, 24]
    with pytest.raises(ValueError, match="periodic"):
        deftjax.fit(two_peaks(), **LINE).circular_mean()


def test_tails_pass_automatic_ends_only(r):
    estimate = deftjax.fit(r.gamma(3, size=500), (0, None))
    x = np.array([-1, 2, estimate.grid.bounds[0, 1] + 1e-3, 1e3, 1e30, np.inf, np.nan])
    values = np.asarray(estimate.logpdf(x, tails=True))
    assert values[0] == values[5] == -np.inf and np.isnan(values[6])
    assert values[1] == estimate.logpdf(2.0) and np.all(np.diff(values[1:6]) < 0)
    assert values[2] == approx(estimate.logpdf(x[2] - 2e-3), abs=0.01) and np.isfinite(values[4])


def test_any_kind_of_key():
    estimate, same = deftjax.fit(two_peaks(), **LINE), np.testing.assert_array_equal
    same(estimate.sample(n=5), estimate.sample(jax.random.key(0), 5))
    same(estimate.sample(7, 5), estimate.sample(jax.random.key(7), 5))
    same(estimate.band(level=0.5), estimate.band(jax.random.key(0), 0.5))
    rng = np.random.default_rng(1)
    first, second = estimate.sample(rng, 5), estimate.sample(rng, 5)
    same(first, estimate.sample(np.random.default_rng(1), 5))
    assert np.all(first != second)
    with pytest.raises(TypeError, match=r"band\(level"):
        estimate.band(0.5)
    with pytest.raises(TypeError, match="how many"):
        estimate.sample(100)


def test_quantiles_have_error_bars():
    draws = deftjax.fit(NORMAL.ppf(LEVELS), **LINE).posterior()
    assert draws.median().std == approx(2 / np.sqrt(2000), rel=0.3)
    np.testing.assert_allclose(draws.cdf([3, 5]).mean, NORMAL.cdf([3, 5]), atol=0.005)
    np.testing.assert_allclose(draws.ppf([0.5]).draws[:, 0], draws.median().draws, rtol=1e-5)
    np.testing.assert_allclose(draws.std().draws ** 2, draws.variance().draws, rtol=1e-5)
    assert draws.mode().mean == approx(3, abs=0.05) and "400 draws" in repr(draws)


def test_the_plane_by_name(r):
    x = two_blobs(1000) * [1, -5]
    table = pd.DataFrame(x, columns=["a", "<b>"])
    estimate = eager(table, **PLANE)
    np.testing.assert_allclose(estimate.covariance(), np.cov(x.T), rtol=0.05)
    points = np.vstack([estimate.sample(n=5000), estimate.mode()])
    assert estimate.pdf(points)[-1] > 0.9999 * estimate.pdf(points).max()
    np.testing.assert_array_equal(estimate.pdf(table[["<b>", "a"]].assign(c="x")), estimate.pdf(x))
    with pytest.raises(ValueError, match="by position"):
        estimate.pdf(table.rename(columns={"a": "c"}))
    shown = float(repr(estimate).split("correlation")[1].split()[0])
    assert shown == approx(np.corrcoef(x.T)[0, 1], abs=0.015)
    assert "&lt;b&gt;" in estimate._repr_html_() and "a, <b>" not in estimate._repr_html_()
