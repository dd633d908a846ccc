"""The proper prior, and NUTS on it and on the evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import LINE, approx, distance, two_peaks, two_peaks_pdf
from numpyro import distributions, handlers
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS
from scipy import stats

import deftjax
from deftjax.core import Prior, solve
from deftjax.numpyro import field


def nuts(model, draws=400):
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    chains = MCMC(NUTS(model), num_warmup=300, num_samples=draws, **options)
    chains.run(jax.random.key(0))
    assert chains.get_extra_fields()["diverging"].mean() < 0.01
    assert all(np.max(site["r_hat"]) < 1.05 for site in summary(chains.get_samples(True)).values())
    return chains.get_samples()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("alpha", [1, 2, 3])
def test_draws_are_as_rough_as_the_theory_says(alpha, periodic, r, x64):
    prior, length = Prior(200, (0, 50), alpha, periodic), 4.0
    draws = jax.vmap(prior.log_density, (0, None))(r.normal(size=(50, prior.size)), length)
    np.testing.assert_allclose(np.exp(draws).sum(1) / 4, 1)
    # Each α-th difference has the variance (h/ℓ)^(2α−1).
    assert np.var(np.diff(draws, alpha)) == approx((4 * length) ** (1 - 2 * alpha), rel=0.05)


def test_the_prior_is_proper_and_differentiable_at_any_length(r):
    prior = Prior(40, (0, 1))
    white = r.normal(size=prior.size)
    both = jax.jit(jax.value_and_grad(lambda length: prior.log_density(white, length)[3]))
    assert np.all(np.isfinite([both(length) for length in (1e-6, 0.1, 1e6)]))
    assert both(0.1)[1] == approx((both(0.101)[0] - both(0.099)[0]) / 0.002, rel=0.01)
    assert np.std(np.diff(prior.log_density(white, 1e6), 2)) < 1e-4
    with pytest.raises(ValueError, match="`prior.size`"):
        prior.log_density(white[1:], 0.1)


@pytest.mark.parametrize("periodic", [(False,), (True,), (False, True), (False,) * 3])
def test_a_field_is_a_distribution(periodic):
    dim = len(periodic)
    density = handlers.seed(field, 1)("q", Prior(6, [(1, 3)] * dim, 2, periodic), 2.0)
    axis = 1 + np.arange(0.5, 24) / 12
    mesh = np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), -1).squeeze()
    mass = np.exp(density.log_prob(mesh)) / 12**dim
    assert mass.sum() == approx(1, rel=1e-5)
    x = density.sample(jax.random.key(0), (20_000,))
    assert x.shape == (20_000, *density.event_shape) and np.all(density.support(x))
    counts = np.histogram(np.reshape(x, (-1, dim))[:, -1], 24, (1, 3))[0]
    expected = np.reshape(mass, (-1, 24)).sum(0, float)
    assert stats.chisquare(counts, 20_000 * expected / expected.sum()).pvalue > 1e-3
    assert np.all(np.isinf(density.log_prob(x + 2))) == (not all(periodic))


def test_nuts_on_a_field():
    x, prior = two_peaks(), Prior(32, (-5, 5))

    def model():
        density = field("q", prior)
        with numpyro.plate("rows", len(x)):
            numpyro.sample("x", density, obs=x)

    best, truth = solve(prior, prior.count(x)).density, two_peaks_pdf(prior.centers[0])
    assert distance(nuts(model)["q_density"].mean(0), truth) < 1.1 * distance(best, truth)


def test_nuts_on_the_evidence(r):
    x = r.normal(size=300)
    y = 2 * x + two_peaks()

    def model():
        slope = numpyro.sample("slope", distributions.Normal(0, 10))
        noise = deftjax.fit(y - slope * x, (-6, 6), outside="keep", rounding=0, **LINE)
        numpyro.factor("noise", noise.log_evidence)

    slopes = nuts(model)["slope"]
    assert abs(slopes.mean() - 2) < 3 * slopes.std() < 3 * np.std(two_peaks()) / np.sqrt(300)


def test_a_field_is_refused_inside_a_plate():
    with (
        handlers.seed(rng_seed=0),
        numpyro.plate("rows", 3),
        pytest.raises(ValueError, match="plate"),
    ):
        field("q", Prior(8, (0, 1)))
    with pytest.raises(TypeError, match="takes a prior"):
        field("q", jnp.zeros(8))
