"""Queries and arithmetic on draws, simultaneous bands, and draws that have a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, PLANE, approx, eager, two_blobs, two_peaks, two_peaks_pdf, with_noise
from scipy import stats

import deftjax
from deftjax import FitWarning

BOX, SMOOTH = (-5, 5), {"method": "laplace", "differentiable": True}


@pytest.fixture(scope="module")
def posterior():
    return deftjax.fit(two_peaks()).posterior(0)


def test_each_draw_has_a_pdf(posterior):
    x = np.linspace(*posterior.grid.bounds[0], 2001)
    in_box = (posterior.cdf(x[-1]) - posterior.cdf(x[0])).draws
    np.testing.assert_allclose(np.trapezoid(posterior.pdf(x).draws, x), in_box, atol=1e-4)
    assert np.all(in_box > 1 - 1 / 300)
    slopes = (posterior.cdf(0.004) - posterior.cdf(-0.004)) / 0.008
    np.testing.assert_allclose(slopes.draws, np.exp(posterior.logpdf(0.0).draws), rtol=1e-3)
    assert np.all(np.isfinite(posterior.logpdf(1e3).draws) & (posterior.pdf(1e3).draws < 1e-20))


def test_draws_in_the_plane_have_a_pdf_inside_their_support():
    x, corners = np.abs(two_blobs()) / 8, [(0, 0), (2, 0), (0, 2)]
    fit = eager(x, (0, 2), support=corners, alpha=2, **PLANE)
    values = fit.posterior(0, 16, method="laplace").pdf([[0.1, 0.1], [1.5, 1.5]])
    assert values.draws.shape == (16, 2) and values.mean[1] == 0 < values.mean[0]


def test_arithmetic_is_draw_by_draw(posterior):
    mean, std, tails = posterior.mean(), posterior.std(), posterior.cdf([0.0, 1.0])
    a, b, c = (np.asarray(x.draws) for x in (mean, std, tails))
    np.testing.assert_allclose((2 * mean / std - 1 + -std).draws, 2 * a / b - 1 - b, rtol=1e-5)
    np.testing.assert_allclose(((1 - tails) * std).draws, (1 - c) * b[:, None], rtol=1e-5)
    for array in (np.array([1.0, 2.0]), jnp.array([1.0, 2.0])):
        np.testing.assert_allclose((array / std).draws, [1, 2] / b[:, None], rtol=1e-5)
    assert jax.jit(lambda x, y: (x + y).mean)(mean, std) == approx(np.mean(a + b), rel=1e-5)
    with pytest.raises(ValueError, match="8 and 400 draws"):
        mean - deftjax.Summary(jnp.zeros(8), 0)


def test_arithmetic_in_a_batch():
    posterior = deftjax.fit_many([two_peaks(), 2 * two_peaks()], **LINE).posterior(
        0, method="laplace"
    )
    mean, tails = posterior.mean(), posterior.cdf([0.0, 1.0, 2.0])
    np.testing.assert_allclose(
        (mean / np.array([1, 2])).mean, mean.mean / np.array([1, 2]), rtol=1e-5
    )
    np.testing.assert_allclose((tails * mean).draws, tails.draws * mean.draws[..., None])


def test_two_fits_need_two_seeds(posterior):
    other = deftjax.fit(two_peaks(seed=1))
    gap = posterior.mean() - other.posterior(1).mean()
    assert gap.std == approx(np.sqrt(2 / 300) * two_peaks().std(), rel=0.15)
    with pytest.warns(FitWarning, match="one seed"):
        posterior.mean() - other.posterior().mean()


def test_dates_subtract_to_durations():
    dates = np.datetime64("2020-01-01") + (1e6 * two_peaks()).astype("m8[s]")
    posterior = deftjax.fit(dates).posterior(0)
    width = (posterior.ppf(0.75) - posterior.ppf(0.25)).mean / np.timedelta64(1, "s")
    assert width == approx(1e6 * np.subtract(*np.quantile(two_peaks(), [0.75, 0.25])), rel=0.05)
    with pytest.raises(TypeError, match="Dates and durations"):
        posterior.mean() * 2


def test_a_simultaneous_band_holds_whole_curves():
    fit = deftjax.fit(two_peaks())
    (lower, upper), (inner, outer) = fit.band(0, simultaneous=True), fit.band(0)
    curves = fit.sample_densities(1)
    assert np.mean(np.all((lower <= curves) & (curves <= upper), axis=1)) == approx(0.9, abs=0.06)
    assert np.all((lower >= 0) & (lower <= inner) & (outer <= upper))


def test_a_simultaneous_band_covers_the_truth():
    def covers(seed):
        fit = deftjax.fit(two_peaks(seed=seed))
        lower, upper = fit.band(seed, simultaneous=True)
        truth = two_peaks_pdf(fit.grid.centers[0])
        return np.all((lower <= truth) & (truth <= upper))

    assert 0.85 <= np.mean([covers(seed) for seed in range(100)]) <= 0.95


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (two_peaks(), LINE),
        (two_blobs(), {"alpha": 2, "grid_size": 10}),
        pytest.param(two_peaks(), {"grid_size": 40}, marks=pytest.mark.slow),
        pytest.param(two_blobs(dim=3), {"alpha": 2, "grid_size": 5}, marks=pytest.mark.slow),
    ],
)
def test_draws_move_with_the_data(x, options, x64):
    @jax.jit
    @jax.value_and_grad
    def doubt(power):
        weights = jnp.exp(power * x.reshape(len(x), -1)[:, 0])
        fit = deftjax.fit(x, (-4.5, 6.5), weights=weights, rounding=0, **options)
        return fit.posterior(0, 8, **SMOOTH).entropy().std

    assert doubt(0.3)[1] == approx((doubt(0.3 + 1e-5)[0] - doubt(0.3 - 1e-5)[0]) / 2e-5, rel=1e-3)


def test_differentiable_draws_keep_the_clusters_share():
    fit = eager(two_blobs(), **PLANE)
    smooth = fit.posterior(0, 64, **SMOOTH).mean()
    np.testing.assert_allclose(smooth.mean, fit.mean(), atol=0.1)
    np.testing.assert_allclose(smooth.std, two_blobs().std(0) / 20, rtol=0.35)


def test_draws_for_noisy_data_narrow_with_their_number():
    x, errors = with_noise(two_peaks(1000))

    def doubt(times):
        options = {"errors": errors, "repeats": times * jnp.ones(1000), "length_scale": 0.7}
        fit = deftjax.fit(x, (-4, 3.5), rounding=0, **options, **LINE)
        return jnp.log(fit.posterior(0, 200, **SMOOTH).median().std)

    both = jax.jit(jax.value_and_grad(doubt))
    assert both(1.0)[1] == approx((both(1.1)[0] - both(1 / 1.1)[0]) / (2 * np.log(1.1)), rel=0.1)


def test_differentiable_draws_have_the_posteriors_width():
    fit = eager(two_peaks(2000), (-3.5, 3))
    smooth = fit.posterior(0, **SMOOTH)
    assert smooth.median().std == approx(fit.posterior(0).median().std, rel=0.2)
    np.testing.assert_allclose(smooth.length_scales, fit.length_scale, rtol=1e-6)
    with pytest.raises(ValueError, match='method="laplace"'):
        fit.posterior(differentiable=True)


def test_a_simultaneous_band_allows_for_peaks_that_are_not_resolved():
    """Marron and Wand's claw."""
    means, widths = np.array([0, -1, -0.5, 0, 0.5, 1]), np.array([1] + [0.1] * 5)
    shares = np.array([0.5] + [0.1] * 5)

    def covers(seed):
        rng = np.random.default_rng(seed)
        part = rng.choice(6, 200, p=shares)
        fit = deftjax.fit(rng.normal(means[part], widths[part]))
        lower, upper = fit.band(seed, simultaneous=True)
        z = (np.asarray(fit.grid.centers[0])[:, None] - means) / widths
        truth = np.exp(-(z**2) / 2) @ (shares / widths) / np.sqrt(2 * np.pi)
        return np.all((lower <= truth) & (truth <= upper))

    assert np.mean([covers(seed) for seed in range(60)]) > 0.55


def test_a_simultaneous_band_holds_the_nearly_empty_corners_of_a_plane():
    """A field falls too fast there for Student's t, and not fast enough for a normal."""
    for law in stats.multivariate_t([0, 0], df=3), stats.multivariate_normal([0, 0], [1, 1]):
        fit = deftjax.fit(law.rvs(300, random_state=0), **PLANE)
        lower, upper = fit.band(simultaneous=True)
        truth = law.pdf(np.stack(np.meshgrid(*fit.grid.centers, indexing="ij"), axis=-1))
        empty = 300 * truth * fit.grid.volumes < 0.02
        assert empty.sum() > 20 and np.all(((lower <= truth) & (truth <= upper))[empty])
