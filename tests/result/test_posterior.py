"""Draws against the dense covariance, an independent sampler, and truths from the prior."""

import jax
import numpy as np
import pytest
from helpers import PLANE, Dense, approx, two_blobs, two_peaks

import deftjax
from bench.calibration import open_truth
from deftjax._result import draws

KEY = jax.random.key(0)


@pytest.mark.parametrize(("size", "alpha", "periodic"), [(40, 3, False), (41, 2, True)])
def test_laplace_draws_have_the_dense_covariance(size, alpha, periodic):
    counts = np.histogram(two_peaks(), size)[0]
    fit = deftjax.fit_counts(counts, (0, 1), alpha=alpha, periodic=periodic, length_scale=0.08)
    _, hessian = Dense(counts, alpha, (size,) if periodic else None).solve(0.08)
    centre = np.eye(size) - 1 / size
    expected = centre @ np.linalg.inv(hessian) @ centre
    found = np.cov(np.log(fit.sample_densities(KEY, 8000, method="laplace")) @ centre, rowvar=False)
    assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected)


def metropolis(dense, log_lengths, chains=2000, steps=2500):
    """A plain random walk on the field and on ln ℓ, whose prior is flat between the given ends."""
    rng, size, power = np.random.default_rng(0), dense.counts.size, 2 * dense.alpha - 1

    def log_posterior(field, log_length):
        energy = np.exp(power * log_length) * np.sum(field @ dense.delta * field, axis=1)
        data = field @ dense.counts + dense.expected(field).sum(axis=1)
        inside = (log_length > log_lengths[0]) & (log_length < log_lengths[1])
        log = (size - dense.nullity) * power * log_length / 2 - energy / 2 - data
        return np.where(inside, log, -np.inf)

    best, hessian = dense.solve(dense.best_length())
    root = np.linalg.cholesky(np.linalg.inv(hessian))
    field, log_length = np.tile(best, (chains, 1)), np.full(chains, np.log(dense.best_length()))
    current = log_posterior(field, log_length)
    for _ in range(steps):
        new_field = field + 0.5 * rng.normal(size=field.shape) @ root.T
        new_length = log_length + 0.1 * rng.normal(size=chains)
        proposed = log_posterior(new_field, new_length)
        accept = np.log(rng.random(chains)) < proposed - current
        field[accept], log_length[accept] = new_field[accept], new_length[accept]
        current[accept] = proposed[accept]
    return np.exp(-field) / np.exp(-field).mean(axis=1, keepdims=True), log_length


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize("markov", [False, True])
def test_exact_draws_agree_with_an_independent_sampler(markov, monkeypatch):
    if markov:
        # Declare the weights collapsed, which this small case would not do by itself.
        resample = draws.resample
        monkeypatch.setattr(draws, "resample", lambda *a: (*resample(*a)[:3], np.True_))
    counts = np.array([0, 1, 9, 14, 3, 0, 2, 8, 3, 0])
    posterior = deftjax.fit_counts(counts, (0, 1), alpha=2).posterior(KEY, 4000 + markov)
    expected, log_lengths = metropolis(Dense(counts, 2), (np.log(0.005), np.log(5)))
    levels = [0.1, 0.5, 0.9]
    found = np.quantile(np.sqrt(posterior.densities), levels, axis=0)
    np.testing.assert_allclose(found, np.quantile(np.sqrt(expected), levels, axis=0), atol=0.04)
    assert np.log(posterior.length_scales).mean() == approx(log_lengths.mean(), abs=0.04)
    assert 1000 < posterior.effective_sample_size <= 4001


def test_bands_cover_truths_from_the_prior_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    truths = np.exp([-open_truth(rng, (40,), 3, 0.09) for _ in range(150)])
    truths /= truths.mean(axis=1, keepdims=True)

    def band(counts, key):
        return deftjax.fit_counts(counts, (0, 1), alpha=3).band(key, n=100)

    lower, upper = jax.jit(jax.vmap(band))(
        rng.multinomial(300, truths / 40), jax.random.split(KEY, 150)
    )
    assert 0.87 < np.mean((lower < truths) & (truths < upper)) < 0.93


def test_no_spikes_in_a_wide_empty_box():
    x = np.random.default_rng(0).normal(size=30)
    fit = deftjax.fit(x, (-8, 8))
    posterior, far = fit.posterior(KEY), np.abs(fit.grid.centers[0]) > 5
    tails = np.sum((posterior.densities * fit.grid.volumes)[:, far], axis=1)
    assert tails.mean() < 0.01 and tails.max() < 0.2
    lower, upper = posterior.band()
    assert np.all(upper > lower)
    assert posterior.effective_sample_size > 50


def test_summaries_have_the_usual_standard_errors():
    x = two_peaks(1000)
    fit = deftjax.fit(x)
    posterior = fit.posterior(KEY)
    assert posterior.mean().std == approx(x.std() / np.sqrt(1000), rel=0.15)
    assert posterior.variance().std == approx(np.std((x - x.mean()) ** 2) / np.sqrt(1000), rel=0.2)
    for name in ("entropy", "mean", "variance", "skewness", "kurtosis"):
        lower, upper = getattr(posterior, name)().interval(0.99)
        assert lower < getattr(fit, name)() < upper
    assert fit.maxent_log_ratio() > 30
    assert deftjax.fit(np.random.default_rng(0).normal(size=1000)).maxent_log_ratio() < 1


def test_draws_in_2d():
    x = two_blobs()
    fit = deftjax.fit(x, **PLANE)
    posterior = fit.posterior(KEY)
    assert posterior.densities.shape == (400, 16, 16)
    assert posterior.effective_sample_size > 100
    np.testing.assert_allclose(posterior.mean().std, x.std(axis=0) / 20, rtol=0.2)
    lower, upper = posterior.mutual_information().interval(0.99)
    assert 0.1 < lower < fit.mutual_information() < upper
    assert posterior.marginal(0).std.shape == (16,)
