"""The default beats the plain model and SciPy where it should."""

import jax
import numpy as np
import pytest
from helpers import PLANE, distance, two_blobs
from scipy import stats

import deftjax
from bench import densities


def errors(truth, n, seeds, *estimators):
    points, mass = truth.mesh()
    samples = [truth.sample(np.random.default_rng(seed), n) for seed in range(seeds)]
    return [np.mean([distance(make(x)(points), mass) for x in samples]) for make in estimators]


def kde(x):
    return lambda points: stats.gaussian_kde(x.T)(points.T)


@pytest.mark.parametrize("name", ["kurtotic", "Laplace", "discrete comb"])
def test_local_smoothness_helps_sharp_densities(name):
    truth = next(t for t in densities.ONE if t.name == name)
    default, plain = errors(
        truth,
        1000,
        5,
        *(lambda x, a=a: deftjax.fit(x, truth.bounds, alpha=a).pdf for a in (None, 3)),
    )
    assert default < 0.85 * plain


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_clusters_help_a_histogram_of_towns():
    truth = next(t for t in densities.TWO if t.name == "unequal clusters")
    points, mass = truth.mesh()
    counts = np.histogram2d(*truth.sample(np.random.default_rng(0), 1000).T, 64, truth.bounds)[0]
    default, plain = (deftjax.fit_counts(counts, truth.bounds, alpha=a) for a in (None, 3))
    assert distance(default.pdf(points), mass) < 0.85 * distance(plain.pdf(points), mass)


def test_default_in_2d_beats_scipy():
    truth = next(t for t in densities.TWO if t.name == "parallel ridges")
    ours, theirs = errors(truth, 1000, 1, lambda x: deftjax.fit(x, truth.bounds).pdf, kde)
    assert ours < 0.6 * theirs


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_tuning_finds_a_peak_of_the_evidence_that_fit_reproduces():
    x = two_blobs() @ [[1, 1], [0, 1]]
    tuned = deftjax.tune(x, **PLANE)

    def refit(stretch=1, tilt=0):
        scale = {
            "length_scale": tuned.length_scale * stretch,
            "correlation": tuned.smoothness_tilt[0, 1] + tilt,
        }
        return deftjax.fit(x, alpha=3, **scale, **PLANE)

    assert tuned.smoothness_tilt[0, 1] > 0.3
    assert tuned.log_evidence > deftjax.fit(x, alpha=3, **PLANE).log_evidence + 3
    assert distance(refit().density, tuned.density) < 1e-3
    for other in (
        refit(1.3),
        refit(0.7),
        refit(np.array([1.3, 0.8])),
        refit(tilt=-0.3),
        refit(tilt=0.2),
    ):
        assert other.log_evidence < tuned.log_evidence


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_3d_beats_scipy_and_draws():
    truth, fits = densities.THREE[0], []

    def ours(x):
        fits.append(deftjax.fit(x, truth.bounds, grid_size=16))
        return fits[0].pdf

    mine, theirs = errors(truth, 1000, 1, ours, kde)
    assert mine < 0.8 * theirs
    assert fits[0].length_scale.shape == (3,)
    assert fits[0].sample(jax.random.key(0), 5).shape == (5, 3)
    assert fits[0].plot().shape == (3, 3)
    spread = fits[0].posterior(jax.random.key(0), 40).mean().std
    np.testing.assert_allclose(spread, np.sqrt(fits[0].variance() / 1000), rtol=0.4)
