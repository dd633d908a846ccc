"""Estimates inside NumPyro and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import PLANE, approx, two_blobs
from scipy import stats

import deftjax
from deftjax.numpyro import Density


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
    assert plane.support(np.array([[0.0, 0], [0, 99]])).all()
    half = deftjax.fit(np.abs(two_blobs()), [(0, None), (None, None)], alpha=3, **PLANE)
    support, x = deftjax.numpyro.Density(half).support, np.array([[1.0, -99], [-1, 0]])
    assert support(x).tolist() == [True, False]
    onto, z = numpyro.distributions.biject_to(support), jnp.array([-2.0, 0.5])
    np.testing.assert_allclose(onto.inv(onto(z)), z, atol=1e-4)
    slopes = jnp.linalg.slogdet(jax.jacobian(onto)(z))[1]
    assert onto.log_abs_det_jacobian(z, onto(z)) == approx(slopes, abs=1e-4)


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


def test_scipy_keeps_a_point_mass_at_the_lower_end(r):
    fit = deftjax.fit(np.maximum(r.normal(size=1000), 0), (0, None))
    frozen = fit.to_scipy()
    assert frozen.cdf(0) == approx(fit.cdf(0.0)) and frozen.cdf(0) > 0.4 and frozen.cdf(-1e-9) == 0
    assert frozen.sf(0) == approx(fit.sf(0.0)) and frozen.ppf(0.2) == 0
    if hasattr(stats, "make_distribution"):
        assert stats.make_distribution(frozen.dist)().cdf(1.0) == approx(fit.cdf(1.0))


def test_numpyro_on_a_periodic_axis_and_far_from_zero(r):
    around = deftjax.fit(r.vonmises(0, 1, 500), (-np.pi, np.pi), periodic=True, alpha=3)
    assert Density(around).log_prob(1 + 2 * np.pi) == approx(around.logpdf(1.0))
    far = Density(deftjax.fit(1e9 + 50 * r.normal(size=1000)))
    assert len(np.unique(far.sample(jax.random.key(0), (1000,)))) > 990
    with pytest.raises(ValueError, match="enable_x64"):
        jax.jit(far.sample)(jax.random.key(0))
