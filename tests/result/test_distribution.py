"""An estimate as a distribution: evaluation, sampling, statistics and distance."""

import jax
import numpy as np
import pytest
from helpers import LINE, PLANE, approx, eager, two_blobs, two_peaks
from scipy import integrate, stats
from scipy.special import softmax

import deftjax

KEY = jax.random.key(0)


@pytest.fixture(scope="module", params=["even", "warped", "steep"])
def fit(request):
    rng = np.random.default_rng(0)
    if request.param == "steep":
        return deftjax.fit(rng.exponential(size=500), (0, None))
    return deftjax.fit(two_peaks() if request.param == "even" else rng.standard_t(1.5, 500))


def test_pdf_cdf_and_ppf_agree(fit):
    edges = np.asarray(fit.grid.edges[0], float)
    x = np.interp(np.linspace(0, 192, 192 * 20 + 1), np.arange(193), edges)
    running = integrate.cumulative_trapezoid(np.asarray(fit.pdf(x), float), x, initial=0)
    running += fit.cdf(x[0])
    assert running[-1] + fit.sf(x[-1]) == approx(1, abs=1e-4)
    np.testing.assert_allclose(fit.cdf(x), running, atol=1e-4)
    in_box = np.exp(fit.logpdf(fit.grid.centers[0], tails=False))
    np.testing.assert_allclose(in_box, fit.density, rtol=1e-3, atol=1e-12)
    q = np.array([0, 1e-4, 0.1, 0.5, 0.99, 1])
    np.testing.assert_allclose(fit.cdf(fit.ppf(q)), q, atol=2e-6)


def test_outside_the_box(fit):
    low, high = fit.grid.bounds[0]
    x = np.array([-np.inf, low - 1, high + 1, np.inf, np.nan])
    np.testing.assert_array_equal(fit.logpdf(x, tails=False), [-np.inf] * 4 + [np.nan])
    np.testing.assert_array_equal(fit.logpdf(x[[0, 3, 4]]), [-np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(fit.cdf(x[[0, 3, 4]]), [0, 1, np.nan])
    assert np.isnan(fit.ppf(np.array([-0.1, 1.1, np.nan, 2, -1, np.inf]))).all()


def test_samples_follow_the_cdf(fit):
    assert stats.kstest(np.asarray(fit.sample(KEY, 3841)), fit.cdf).pvalue > 0.01


def test_statistics_of_a_gamma():
    law = stats.gamma(6, scale=2)
    fit = deftjax.fit(law.ppf((np.arange(4000) + 0.5) / 4000))
    found = fit.mean(), fit.variance(), fit.entropy()
    np.testing.assert_allclose(found, [*law.stats("mv"), law.entropy()], rtol=0.002)
    # The prior shrinks higher moments, so these are checked against the fitted curve's.
    x = np.linspace(*np.asarray(fit.grid.bounds[0], float), 3841)
    curve = stats.rv_discrete(values=(x, softmax(np.asarray(fit.logpdf(x), float))))
    np.testing.assert_allclose(
        [fit.skewness(), fit.kurtosis()], curve.stats(moments="sk"), rtol=1e-3
    )
    assert fit.skewness() == approx(law.stats("s"), abs=np.sqrt(6 / 4000))
    tail = fit.summarize(lambda q, grid: (q * grid.volumes * (grid.centers[0] > 15)).sum())
    assert tail == approx(law.sf(15), abs=0.01)


def test_statistics_of_a_correlated_gaussian():
    covariance = np.array([[1, 1.2], [1.2, 4]])
    x = np.random.default_rng(0).multivariate_normal([1, -2], covariance, 4000)
    fit = deftjax.fit(x)
    np.testing.assert_allclose(fit.mean(), x.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(fit.variance(), x.var(axis=0), rtol=0.003)
    assert fit.mutual_information() == approx(-np.log(1 - 0.36) / 2, abs=0.02)
    np.testing.assert_allclose(
        fit.marginal(1), stats.norm.pdf(fit.grid.centers[1], -2, 2), atol=0.01
    )
    np.testing.assert_allclose(fit.marginal(1, 0), fit.density.T, rtol=1e-4)
    peak = 1 / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))
    np.testing.assert_allclose(fit.contour_levels([0.5, 0.9]), [0.5 * peak, 0.1 * peak], rtol=0.06)
    np.testing.assert_allclose(np.cov(fit.sample(KEY, 50_000).T), np.cov(x.T), rtol=0.03)


def test_pdf_in_2d_integrates_to_one_with_axes_in_order():
    fit = deftjax.fit(two_blobs() * [1, 100], alpha=3, **PLANE)
    axes = [np.linspace(*ends, 301) for ends in np.asarray(fit.grid.bounds)]
    values = fit.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    assert np.trapezoid(np.trapezoid(values, axes[1]), axes[0]) == approx(1, abs=1e-3)
    centers = np.stack(np.meshgrid(*fit.grid.centers, indexing="ij"), axis=-1)
    np.testing.assert_allclose(fit.pdf(centers), fit.density, rtol=0.01)
    with pytest.raises(ValueError, match="1D"):
        fit.cdf([0, 0])
    with pytest.raises(ValueError, match="transpose"):
        fit.pdf(np.zeros((2, 9)))


def test_geodesic_distance_between_gaussians():
    x = np.linspace(-9, 9, 1001)
    p, q = stats.norm.pdf(x), stats.norm.pdf(x, 1)
    exact = 2 * np.arccos(np.exp(-1 / 8))
    assert deftjax.geodesic_distance(p, 7 * q) == approx(exact, rel=1e-5)
    assert deftjax.geodesic_distance(p, p) == 0
    assert deftjax.geodesic_distance([1, 0], [0, 1]) == approx(np.pi)
    z = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    first = deftjax.fit(z)
    for other in (deftjax.fit(z + 1), stats.norm(1).pdf):
        assert deftjax.geodesic_distance(first, other) == approx(exact, rel=0.01)
    assert deftjax.geodesic_distance(first, deftjax.fit(z + 100)) == approx(np.pi)


def awkward(r, kind):
    """Columns whose densities are steep or sharp on the scale of a cell."""
    n = 1000
    return [
        r.gamma(r.uniform(0.15, 1), size=n),
        r.beta(*r.uniform(0.1, 0.6, 2), n),
        np.where(r.random(n) < 0.3, r.normal(1, 1e-3, n), r.normal(size=n)),
        np.r_[np.zeros(400), r.exponential(6, 600)],
        np.r_[np.full(100, -99.0), np.round(r.gamma(2, 3, 900))],
    ][kind]


@pytest.mark.parametrize("options", [{}, LINE], ids=["default", "plain"])
@pytest.mark.parametrize("seed", range(10))
def test_all_answers_describe_one_distribution(precision, seed, options):
    x = awkward(np.random.default_rng(seed), seed % 5)
    fit = eager(x, (x.min(), None) if seed >= 5 else None, **options)
    edges = np.asarray(fit.grid.edges[0], float)
    masses = np.asarray(fit.density * fit.grid.volumes, float)
    assert masses.sum() == approx(1, abs=1e-3)
    # Those leave the tails out. A point mass on the first edge belongs to the first cell.
    below = float(fit.cdf(edges[0]) - np.sum(fit.atoms.masses * (fit.atoms.locations == edges[0])))
    below = max(below, 0)
    in_box = 1 - below - float(fit.sf(edges[-1]))
    np.testing.assert_allclose(fit.cdf(edges)[1:], below + in_box * np.cumsum(masses), atol=1e-3)

    parts = np.interp(np.arange(0.5, 512 * masses.size) / 512, np.arange(edges.size), edges)
    integrals = np.exp(np.asarray(fit.logpdf(parts, tails=False), float))
    integrals = integrals.reshape(-1, 512).mean(axis=1) * np.diff(edges)
    np.testing.assert_allclose(integrals, masses, rtol=5e-3, atol=2e-5)

    quantiles = np.asarray(fit.ppf((np.arange(100_000) + 0.5) / 100_000), float)
    quantiles = quantiles[(quantiles >= edges[0]) & (quantiles <= edges[-1])]
    spread = quantiles.std()
    assert fit.mean() == approx(quantiles.mean(), abs=1e-3 * spread)
    assert fit.variance() == approx(spread**2, rel=0.01)
    assert fit.skewness() == approx(stats.skew(quantiles), rel=0.03, abs=0.01)
    drawn = np.asarray(fit.sample(KEY, 100_000), float)
    drawn = drawn[(drawn >= edges[0]) & (drawn <= edges[-1])]
    assert fit.mean() == approx(drawn.mean(), abs=0.013 * spread)
    if not fit.atoms.masses.any():
        assert fit.entropy() == approx(-np.mean(fit.logpdf(quantiles)), abs=5e-3)


def test_and_in_2d_at_a_steep_corner(r):
    fit = eager(r.exponential(size=(1000, 2)), (0, 24), alpha=3, **PLANE)
    drawn = np.asarray(fit.sample(KEY, 50_000), float)
    np.testing.assert_allclose(fit.mean(), drawn.mean(axis=0), rtol=0.015)
    shares = np.histogram2d(*drawn.T, [np.asarray(e) for e in fit.grid.edges])[0] / 50_000
    np.testing.assert_allclose(shares, fit.density * fit.grid.volumes, atol=0.008)
    assert fit.entropy() == approx(-np.mean(fit.logpdf(drawn)), abs=0.03)
