"""A base density, and the evidence against it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, PLANE, approx, distance, eager, two_blobs, two_peaks, with_noise
from jax.scipy.stats import norm
from scipy import stats

import deftjax
from deftjax import DataError, Status, core

BOX = (-5, 5)


def truth(x, left=-2.0):
    return jnp.logaddexp(norm.logpdf(x, left, 0.6), norm.logpdf(x, 0.5, 1.0))


def blobs(x):
    first, second = (jnp.sum(norm.logpdf(x, place), axis=-1) for place in (0, 2.5))
    return jnp.logaddexp(first + np.log(2), second)


def error(fit, log_density=truth):
    return float(deftjax.geodesic_distance(fit, lambda x: jnp.exp(log_density(x))))


def over_the_default(base, n, seeds=12):
    pairs = [[error(eager(two_peaks(n, s), base=b)) for b in (base, None)] for s in range(seeds)]
    return np.divide(*np.mean(pairs, axis=0))


def test_a_true_base_halves_the_error():
    assert over_the_default(truth, 100) < 0.5


@pytest.mark.parametrize(
    "base",
    [stats.norm(3, 0.1), stats.uniform(), lambda x: 3 * jnp.cos(6 * x), stats.lognorm(1)],
    ids=["narrow and far", "mostly zero", "a comb", "positive"],
)
def test_a_wrong_base_costs_little_and_is_found_out(base):
    assert over_the_default(base, 1000, 4) < 1.1
    fit = deftjax.fit(two_peaks(1000), base=base)
    assert fit.base_log_ratio() > 100 and "the data depart from it" in repr(fit)


def test_the_ratio_is_that_of_the_evidence_to_the_base_alone():
    x = two_peaks(1000)
    fit = deftjax.fit(x, BOX, base=lambda x: 7 + norm.logpdf(x, -0.5, 1.2))
    alone = stats.truncnorm.logpdf(x, -4.5 / 1.2, 5.5 / 1.2, -0.5, 1.2).sum()
    assert fit.base_log_ratio() == approx(fit.log_evidence - alone, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"alpha": 3}], ids=["default", "plain"])
def test_a_true_base_is_seldom_doubted_in_any_box(options):
    def ratios(box):
        fits = (eager(two_peaks(200, s), box, base=truth, **options) for s in range(20))
        return np.array([fit.base_log_ratio() for fit in fits])

    assert np.mean(ratios((-6, 6)) > 3) <= 0.05 and np.median(ratios((-6, 6))) < 0
    assert np.median(np.abs(ratios((-6, 6)) - ratios((-12, 12)))) < 0.5


def test_the_plain_model_is_the_cores():
    prior = core.Prior(40, BOX)
    counts = prior.count(two_peaks())
    fit = deftjax.fit_counts(counts, BOX, alpha=3, base=lambda x: -jnp.abs(x))
    best = core.solve(prior, counts, base=lambda x: -jnp.abs(x))
    assert distance(fit.density, best.density) < 1e-3


def test_a_stiff_field_leaves_the_base_on_a_warped_axis(r):
    options = {"alpha": 1, "length_scale": np.inf, "warp": "log", "base": stats.lognorm(1)}
    fit = eager(r.lognormal(size=50), (1e-2, 1e2), **options)
    assert fit.cdf(np.e) == approx(0.8413, abs=1e-3) and fit.base_log_ratio() == approx(0, abs=1e-2)


def test_draws_and_paths_keep_the_base():
    fit = deftjax.fit(two_peaks(30), BOX, base=truth)
    posterior, values = fit.posterior(0), np.exp(truth(fit.grid.centers[0]))
    assert distance(posterior.densities.mean(0), values) < 0.2
    assert distance(fit.path(4).densities[0], values) < 0.05


@pytest.mark.parametrize("options", [pytest.param({}, marks=pytest.mark.slow), {"alpha": 3}])
def test_gradients_reach_what_the_base_closes_over(options, x64):
    @jax.jit
    @jax.value_and_grad
    def loss(left):
        fit = deftjax.fit(two_peaks(), BOX, grid_size=40, base=lambda x: truth(x, left), **options)
        return fit.log_evidence + fit.base_log_ratio() / 2 + 10 * fit.entropy()

    slope = (loss(-1.7 + 1e-5)[0] - loss(-1.7 - 1e-5)[0]) / 2e-5
    assert loss(-1.7)[1] == approx(slope, rel=1e-4)


def test_a_base_that_is_nan_in_places_has_the_right_gradient(r):
    def loss(shape, x):
        return deftjax.fit(x, (-1, 15), base=lambda x: shape * jnp.log(x) - x, **LINE).log_evidence

    shapes, x = jnp.array([1.0, 3.0]), r.gamma(3, size=300)
    both = jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None)))
    slopes = (both(shapes + 0.02, x)[0] - both(shapes - 0.02, x)[0]) / 0.04
    np.testing.assert_allclose(both(shapes, x)[1], slopes, rtol=0.02)


def test_a_batch_and_a_file_keep_the_base(tmp_path):
    fits = deftjax.fit_many([two_peaks(100), two_peaks(200) + 2], base=truth)
    assert fits.base_log_ratio()[0] < 3 < fits.base_log_ratio()[1]
    deftjax.save(tmp_path / "fits.npz", fits)
    for again in (deftjax.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(fits))):
        np.testing.assert_array_equal(again.base_log_ratio(), fits.base_log_ratio())
        alone = deftjax.fit(two_peaks(100), base=truth)
        np.testing.assert_allclose(again[0].band(0), alone.band(0), atol=0.02)


@pytest.mark.parametrize("kind", ["errors", "intervals", "selection"])
def test_indirect_data(kind, r):
    x = two_peaks(300, seed=2)
    noisy, errors = with_noise(x)
    seen = x[r.random(300) < jax.nn.sigmoid(x + 1)]
    fit = {
        "errors": lambda base: eager(noisy, errors=errors, base=base),
        "intervals": lambda base: deftjax.fit_intervals(x // 1, x // 1 + 1, base=base),
        "selection": lambda base: eager(seen, selection=lambda x: jax.nn.sigmoid(x + 1), base=base),
    }[kind]
    assert error(fit(truth)) < 0.1 and -2 < fit(truth).base_log_ratio() < 3
    assert fit(stats.norm(-0.7, 1.5)).base_log_ratio() > 3


@pytest.mark.parametrize("dim", [2, 3])
def test_planes_and_spaces(dim):
    x, options = two_blobs(100, dim=dim), PLANE if dim == 2 else {"grid_size": 12}
    fit, default = (eager(x, base=base, **options) for base in (blobs, None))
    assert error(fit, blobs) < 0.6 * error(default, blobs) and fit.base_log_ratio() < 3
    assert eager(x, base=lambda x: blobs(x - 1.5), **options).base_log_ratio() > 10


def test_an_estimate_is_a_base_by_the_names_of_its_columns():
    table = pd.DataFrame(two_blobs(2000) * [1, 3], columns=["a", "b"])
    base = deftjax.fit(table[100:], alpha=2, **PLANE)
    assert eager(table[["b", "a"]][40::20], base=base, alpha=2, **PLANE).base_log_ratio() < 3


def test_wrong_bases():
    with pytest.raises(DataError, match="-inf or NaN all over the box") as raised:
        deftjax.fit(two_peaks(), base=stats.uniform(100, 1))
    assert raised.value.status == Status.BAD_BASE
    with pytest.raises(ValueError, match="must be a function of points"):
        deftjax.fit(two_peaks(), base=np.zeros(192))
    with pytest.raises(ValueError, match="has no base"):
        deftjax.fit(two_peaks()).base_log_ratio()
