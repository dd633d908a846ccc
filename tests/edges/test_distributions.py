"""One suite for NumPyro's own normal, and for deftjax's distributions when they stand for it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import initialize_model, log_density
from scipy import stats

import deftjax
from deftjax.core import Prior
from deftjax.numpyro import Density, Field

KEY = jax.random.key(0)
MEANS = np.array([-0.5, 0.0, 1.0], np.float32)
Y = jnp.linspace(-1, 1.5, 5)
WEIGHTS = dist.Categorical(jnp.array([0.2, 0.3, 0.5]))


def normals(means):
    return dist.Normal(jnp.asarray(means), jnp.ones(means.shape))


def densities(means):
    scores = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    return Density((deftjax.fit_many if means.ndim else deftjax.fit)(means[..., None] + scores))


def fields(means):
    x = (np.arange(96) + 0.5) / 8 - 6
    return Field(Prior(96, (-6, 6)), stats.norm.logpdf(x, means[..., None]).astype("f"))


@pytest.fixture(scope="module", params=[normals, densities, fields], ids=lambda f: f.__name__)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def one(kind):
    return kind(np.zeros(()))


@pytest.fixture(scope="module")
def three(kind):
    return kind(MEANS)


def agrees(found, expected, tolerance=0.02):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance / 2)


def test_values_and_their_shapes(one, three):
    assert one.batch_shape == one.event_shape == () and three.batch_shape == (3,)
    for d, means in ((one, 0), (three, MEANS)):
        truth, x = stats.norm(means), Y[:, None]
        agrees(d.log_prob(x), truth.logpdf(x))
        agrees(d.log_prob(0.5), truth.logpdf(0.5))
        agrees(d.cdf(x), truth.cdf(x))
        agrees(d.icdf(d.cdf(x)), x + 0 * means, 1e-3)
        agrees(d.mean, truth.mean())
        agrees(d.variance, truth.var(), 0.03)
        assert d.support(x).all()


def test_draws(one, three):
    assert one.sample(KEY).shape == () and three.sample(KEY).shape == (3,)
    draws = three.sample(KEY, (40, 100))
    agrees(draws.mean((0, 1)), MEANS, 0.06)
    agrees(np.corrcoef(draws.reshape(-1, 3).T), np.eye(3), 0.06)
    assert three.expand([2, 3]).sample(KEY, (4,)).shape == (4, 2, 3)


def test_a_batch_is_taken_apart_by_vmap_and_scan(three):
    expected = stats.norm.logpdf(0.0, MEANS)
    agrees(jax.vmap(lambda d: d.log_prob(0.0))(three), expected)
    agrees(jax.lax.scan(lambda _, d: (None, d.log_prob(0.0)), None, three)[1], expected)
    agrees(jax.vmap(lambda d: d.cdf(Y))(three), stats.norm.cdf(Y, MEANS[:, None]))


def test_a_batch_is_made_by_vmap_and_by_stacking(one):
    mapped = jax.vmap(lambda _: one)(Y)
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *[one] * len(Y))
    for batch in (mapped, stacked):
        agrees(batch.log_prob(Y), stats.norm.logpdf(Y))
        agrees(jax.vmap(lambda d, y: d.log_prob(y))(batch, Y), stats.norm.logpdf(Y))


def test_jit_grad_and_pickle(one):
    slopes = jax.jit(jax.grad(lambda y, d: d.log_prob(y).sum()))(Y + 0.03, one)
    agrees(slopes, -(Y + 0.03), 0.08)
    agrees(pickle.loads(pickle.dumps(one)).log_prob(Y), one.log_prob(Y), 1e-6)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_observed_in_a_scan(one, shape):
    y = jnp.stack([Y, -Y], axis=1) if shape else Y

    def model():
        scan(lambda _, y: (None, numpyro.sample("y", one.expand(shape), obs=y)), None, y)

    agrees(log_density(model, (), {}, {})[0], stats.norm.logpdf(y).sum())


def test_in_plates(three):
    def model(y=None):
        with numpyro.plate("members", 3), numpyro.plate("rows", 5):
            return numpyro.sample("y", three, obs=y)

    y = handlers.seed(model, 0)()
    assert y.shape == (5, 3) and len(np.unique(y)) == 15
    agrees(log_density(model, (y / 2,), {}, {})[0], stats.norm.logpdf(y / 2, MEANS).sum())


def test_censored(one, three):
    for d, truth, y in ((one, stats.norm(), Y), (three, stats.norm(MEANS), Y[:, None])):
        exact = truth.logpdf(y)
        left, right = dist.LeftCensoredDistribution, dist.RightCensoredDistribution
        agrees(left(d, y > 0).log_prob(y), np.where(y > 0, truth.logcdf(y), exact))
        agrees(right(d, y > 0).log_prob(y), np.where(y > 0, truth.logsf(y), exact), 0.04)


def is_the_mixture(mixture):
    agrees(mixture.log_prob(Y), np.log(stats.norm.pdf(Y[:, None], MEANS) @ WEIGHTS.probs))
    agrees(mixture.cdf(Y), stats.norm.cdf(Y[:, None], MEANS) @ WEIGHTS.probs)
    agrees(mixture.mean, MEANS @ WEIGHTS.probs)
    agrees(mixture.sample(KEY, (4000,)).mean(), MEANS @ WEIGHTS.probs, 0.06)
    start = initialize_model(KEY, lambda: numpyro.sample("x", mixture)).param_info
    assert start.z["x"].shape == () and np.isfinite(start.potential_energy)


def test_in_a_mixture_with_others(one):
    parts = [dist.Normal(MEANS[0]), one, dist.Normal(MEANS[2])]
    is_the_mixture(dist.MixtureGeneral(WEIGHTS, parts, support=dist.constraints.real))


def test_as_a_mixture_of_one_family(three):
    if isinstance(three, Field):
        # NumPyro refuses any support that has parameters, as it does a uniform distribution's.
        with pytest.raises(AssertionError, match="ParameterFreeConstraint"):
            dist.MixtureSameFamily(WEIGHTS, three)
    else:
        is_the_mixture(dist.MixtureSameFamily(WEIGHTS, three))


@pytest.mark.parametrize("periodic", [False, True])
def test_a_field_of_few_cells_against_the_sums_of_its_own_density(periodic, r):
    line = Prior(5, (1, 3), periodic=periodic)
    field = Field(line, jnp.log(jnp.array([5, 1, 0.01, 2, 2]) / 10.01 / 0.4))
    x = np.linspace(1, 3, 4001)
    middles = (x[1:] + x[:-1]) / 2
    masses = np.exp(field.log_prob(middles)) * np.diff(x)
    agrees(field.cdf(x[1:]), np.cumsum(masses), 1e-4)
    agrees(field.cdf(field.icdf(np.linspace(0, 1, 9))), np.linspace(0, 1, 9), 1e-5)
    agrees(field.variance, np.cov(middles, aweights=masses, ddof=0), 1e-4)
    plane = Prior(6, [(0, 1), (2, 5)], periodic=periodic)
    both = Field(
        plane, jnp.stack([plane.log_density(z, 0.5) for z in r.normal(size=(2, plane.size))])
    )
    agrees(both.mean, both.sample(KEY, (20_000,)).mean(0), 0.02)
