"""Estimates inside NumPyro and SciPy."""

import jax
import numpy as np
import numpyro
import pytest
from helpers import PLANE, approx, two_blobs
from scipy import stats

import deftjax


def test_nuts_with_an_estimate_as_the_prior(r):
    fit, seen = deftjax.fit(r.gamma(3.0, size=1000), (0, None)), 5.0

    def model(prior):
        theta = numpyro.sample("theta", prior)
        numpyro.sample("y", numpyro.distributions.Normal(theta, 1.5), obs=seen)

    sizes = {"num_warmup": 300, "num_samples": 2000, "progress_bar": False, "jit_model_args": True}
    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **sizes)
    chain.run(jax.random.key(0), deftjax.numpyro.Density(fit))
    draws, x = chain.get_samples()["theta"], np.linspace(0, 15, 3000)
    weights = fit.pdf(x) * stats.norm.pdf(seen, x, 1.5)
    assert draws.mean() == approx(np.average(x, weights=weights), abs=0.15)
    assert draws.var() == approx(np.cov(x, aweights=weights), rel=0.2)


def test_numpyro_shapes(r):
    fits = deftjax.fit_many([r.normal(size=300), r.normal(5, size=300)])
    pair, x = deftjax.numpyro.Density(fits), np.array([[0.0, 5], [1, 4], [-1, 6]])
    expected = np.column_stack([fit.logpdf(column) for fit, column in zip(fits, x.T)])
    np.testing.assert_allclose(pair.log_prob(x), expected, rtol=1e-5)
    np.testing.assert_allclose(
        pair.sample(jax.random.key(0), (20, 50)).mean((0, 1)), pair.mean, atol=0.15
    )
    plane = deftjax.numpyro.Density(deftjax.fit(two_blobs(), alpha=3, **PLANE))
    assert plane.log_prob(np.zeros((4, 3, 2))).shape == (4, 3)
    assert plane.support(np.array([[0.0, 0], [0, 99]])).tolist() == [True, False]


def test_scipy(r):
    x = r.gamma(3.0, size=1000)
    fit = deftjax.fit(x, (0, None))
    frozen = fit.to_scipy()
    assert stats.kstest(x, frozen.cdf).pvalue > 0.5 and stats.probplot(x, dist=frozen)[1][2] > 0.99
    assert stats.kstest(frozen.rvs(2000, random_state=r), stats.gamma(3).cdf).statistic < 0.05
    assert frozen.support()[0] == 0 and frozen.isf(0.1) == approx(fit.ppf(0.9), rel=1e-5)
    assert frozen.expect(np.sqrt, epsrel=1e-4) == approx(np.sqrt(x).mean(), rel=0.005)
    assert frozen.std() == approx(x.std(), rel=0.02)
    with pytest.raises(ValueError, match="1D"):
        deftjax.fit(two_blobs(), alpha=3, **PLANE).to_scipy()
