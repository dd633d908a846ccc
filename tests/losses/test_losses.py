"""Entropy, information and divergences: against closed forms, and as losses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import approx
from jax.scipy.stats import norm
from scipy import special, stats

import deftjax
from bench import dependence
from deftjax import DataError, FitWarning, divergence, entropy, mutual_information

ROWS = 1024
KINDS = ["kl", "js", "hellinger", "wasserstein"]
with_gradient = jax.jit(jax.value_and_grad(entropy))


def between_normals(kind, shift, width):
    x = np.linspace(-15, 15, 6001)
    q, p = stats.norm.pdf(x, shift, width), stats.norm.pdf(x)
    terms = {
        "kl": special.rel_entr(q, p),
        "js": special.rel_entr([q, p], (p + q) / 2).mean(axis=0),
        "hellinger": (q**0.5 - p**0.5) ** 2 / 2,
        "wasserstein": np.abs(stats.norm.cdf(x, shift, width) - stats.norm.cdf(x)),
    }
    return np.trapezoid(terms[kind], x)


@pytest.mark.parametrize(
    "law", [stats.norm(5, 3), stats.expon(), stats.uniform(), stats.t(1.5), stats.lognorm(2)]
)
def test_entropy(law, r):
    x = law.rvs(ROWS, r)
    assert entropy(x) == approx(-law.logpdf(x).mean(), abs=0.025)


@pytest.mark.parametrize("dim", [2, 3])
def test_entropy_of_a_thin_skewed_cloud(dim, r):
    sources = r.gamma(3, size=(ROWS, dim))
    mixing = np.ones((dim, dim)) + 0.05 * np.eye(dim)
    truth = np.linalg.slogdet(mixing)[1] - stats.gamma(3).logpdf(sources).sum(axis=1).mean()
    assert entropy(sources @ mixing) == approx(truth, abs=0.02 * dim)


@pytest.mark.parametrize("name", dependence.TUNING)
def test_information(name, r):
    draw, truth = dependence.TUNING[name]
    found = np.mean([mutual_information(*draw(r, ROWS)) for _ in range(40)])
    assert found == approx(truth, abs=0.004 + 0.06 * min(truth, 0.8))


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("kind", ["a fast wave", "heavy tails", "shuffled codes", "a rare class"])
def test_information_in_fine_detail(kind, swapped, r):
    (x, y), codes = r.normal(size=(2, 2000)), r.integers(26, size=2000)
    pair, least, most = {
        "a fast wave": ((x, np.sin(6 * x) + 0.1 * y), 0.9, 1.65),
        "heavy tails": ((np.exp(3 * x), np.exp(3 * (x + y))), 0.31, 0.39),
        "shuffled codes": ((r.permutation(26)[codes], codes + 2 * y), 1.2, 1.33),
        "a rare class": ((x > np.quantile(x, 0.995), x), 0.02, 0.04),
    }[kind]
    assert least < mutual_information(*pair[:: -1 if swapped else 1]) < most


def test_labels_within_one_side_tell_nothing_of_the_other(r):
    (x, y), codes = r.normal(size=(2, ROWS)), r.integers(26, size=ROWS)
    pair = np.c_[r.permutation(26)[codes], codes + 2 * y]
    assert mutual_information(x, pair) == approx(0, abs=0.05)


def test_entropy_of_far_clusters(r):
    x = r.normal(size=2000)
    truth = np.log(10) - stats.norm.logpdf(x).mean()
    assert entropy(x + 100 * (np.arange(2000) % 10)) == approx(truth, abs=0.08)


def test_weights_give_the_weighted_density(r):
    """Wide normals, weighted to be standard ones with a correlation of 0.6."""
    x, truth = 1.5 * r.normal(size=(4000, 2)), stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    weights = 1e-50 * truth.pdf(x) / stats.norm.pdf(x, 0, 1.5).prod(axis=1)
    assert entropy(x[:, 0], weights=weights) == approx(stats.norm.entropy(), abs=0.03)
    assert mutual_information(*x.T, weights=weights) == approx(-np.log(0.8), abs=0.03)
    assert divergence(x[:, 0], norm.logpdf, weights=weights) < 0.002
    z = stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS)
    assert divergence(z, x[:, 0], "js", weights=(None, weights)) < 0.001
    moved = divergence(x[:, 0], z + 1, "wasserstein", weights=weights)
    assert moved == approx(stats.wasserstein_distance(x[:, 0], z + 1, weights), rel=1e-3)


def test_gradients_reach_the_weights(r):
    x = r.normal(size=(3, ROWS))

    def narrowed(x, power):
        return entropy(x, weights=jnp.exp(-power * x * x / 2))

    slopes = jax.jit(jax.vmap(jax.grad(narrowed, 1), (0, None)))(x, 1.0)
    np.testing.assert_allclose(slopes, -0.25, rtol=0.1)


def test_odd_weights(r):
    x, half = r.normal(size=ROWS), np.arange(ROWS) % 2
    assert entropy(x + 9 * (1 - half), weights=half) == approx(entropy(x[1::2]), abs=1e-4)
    with pytest.warns(FitWarning, match="512 samples were dropped"):
        assert entropy(x, weights=np.where(half, 3, np.nan)) == approx(entropy(x[1::2]), abs=1e-4)
    with pytest.raises(DataError, match="negative"):
        entropy(x, weights=x)
    with pytest.raises(ValueError, match="one per sample"):
        entropy(x, weights=half[1:])


def test_information_of_one_column_and_two(r):
    x = r.normal(size=(ROWS, 2))
    y = x[:, 0] + x[:, 1] + r.normal(size=ROWS)
    assert mutual_information(np.exp(y), x) == approx(np.log(3) / 2, abs=0.05)


@pytest.mark.parametrize("rho", [0.5, 0.9, 0.99])
def test_the_gradient_of_information(rho, r):
    slopes = _by_rho(rho, r.normal(size=(12, 2, ROWS)))
    assert np.mean(slopes) == approx(rho / (1 - rho**2), rel=0.04)


@jax.jit
def _by_rho(rho, noise):
    def loss(rho, z):
        return mutual_information(z[0], rho * z[0] + jnp.sqrt(1 - rho**2) * z[1])

    return jax.vmap(jax.grad(loss), (None, 0))(rho, noise)


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_gradients_are_those_of_the_value(dim, r, x64):
    x = r.gamma(2, size=(300, dim)) + 3 * r.integers(2, size=(300, 1))
    push = r.normal(size=x.shape)
    above, below = (with_gradient(x + step * push)[0] for step in (1e-7, -1e-7))
    assert np.sum(with_gradient(x)[1] * push) == approx((above - below) / 2e-7, rel=1e-3)


def test_each_row_is_pulled_by_about_its_true_score(r):
    errors = []
    for x in r.normal(r.choice([-2, 2], (60, ROWS)), 0.6):
        score = (x - 2 * np.tanh(2 * x / 0.36)) / 0.36
        errors.append(np.linalg.norm(ROWS * with_gradient(x)[1] - score) / np.linalg.norm(score))
    assert np.median(errors) < 0.6 and max(errors) < 1


def test_entropy_follows_place_and_scale(r):
    x = r.gamma(2, size=ROWS)
    value, gradient = with_gradient(x)
    assert np.sum(gradient) == approx(0, abs=1e-4) and np.sum(gradient * x) == approx(1, rel=1e-3)
    for scale in (1e-20, 1e20):
        assert with_gradient(x * scale)[0] - np.log(scale) == approx(value, abs=1e-4)
    assert entropy(x + 1.7e9) == approx(value, abs=1e-4)


def test_nothing_jumps_as_a_cloud_splits_and_grows_a_tail(r):
    z, side = r.normal(size=ROWS), r.choice([-1, 1], ROWS)
    path = np.linspace(0, 3, 301)
    values = np.array([with_gradient(np.sinh((z + s * side) * (0.01 + s / 6)))[0] for s in path])
    assert np.max(np.abs(np.diff(values - np.log(0.01 + path / 6), 3))) < 5e-4


@pytest.mark.parametrize("far", [6, 100, -1e6])
def test_a_stray_row_costs_little_and_is_pulled_back(far, r):
    x = r.normal(size=ROWS)
    value, gradient = with_gradient(np.r_[far, x[1:]])
    assert 0 < value - with_gradient(x)[0] < 0.05 and gradient[0] * far > 0


def test_ties_are_spread_over_their_step(r):
    x, label = r.normal(size=ROWS), r.integers(2, size=ROWS)
    assert entropy(np.round(x / 0.3) * 0.3) == approx(entropy(x), abs=0.015)
    assert mutual_information(x, label) == approx(0, abs=0.01)
    assert mutual_information(x + 2 * label, label) == approx(0.337, abs=0.05)
    rounded = np.round(2 * x)
    assert np.sum(with_gradient(rounded)[1] * rounded) == approx(1, rel=1e-3)


def test_missing_rows_count_for_nothing(r):
    x = np.r_[r.normal(size=ROWS - 24), np.full(24, np.nan)]
    value, gradient = with_gradient(x)
    assert value == approx(entropy(x[:-24]), abs=1e-5) and not np.any(gradient[-24:])
    with pytest.warns(FitWarning, match="24 samples were dropped"):
        assert entropy(x) == approx(value, abs=1e-5)


@pytest.mark.parametrize(
    ("x", "cause"), [([], "No samples"), ([1, 2], "few"), ([1] * 9, "constant")]
)
def test_unusable_samples(x, cause):
    with pytest.raises(DataError, match=cause):
        entropy(x)
    value, gradient = with_gradient(np.r_[x, np.full(ROWS - len(x), np.nan)])
    assert np.isnan(value) and not np.any(gradient)


@pytest.mark.parametrize("target", ["function", "samples", "estimate"])
@pytest.mark.parametrize("kind", KINDS)
def test_divergences(kind, target):
    z = stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS)
    targets = {"function": norm.logpdf, "samples": z[::-1]}
    other = targets[target] if target in targets else deftjax.fit(z, (-6, 6), alpha=3)
    truth = between_normals(kind, 0.7, 0.6)
    assert divergence(0.7 + 0.6 * z, other, kind) == approx(truth, rel=0.06)
    assert 0 <= divergence(z, other, kind) < (0.01 if kind == "wasserstein" else 1e-4)


@pytest.mark.parametrize("kind", ["js", "wasserstein"])
def test_gradients_reach_the_samples_and_the_target(kind, r):
    x, y = r.normal(size=(2, ROWS))

    def losses(shifts):
        own = 0.7 + shifts[0] + 0.6 * x
        return divergence(own, y + shifts[1], kind) + divergence(
            own, lambda z: norm.logpdf(z, shifts[2]), kind
        )

    slope = (between_normals(kind, 0.71, 0.6) - between_normals(kind, 0.69, 0.6)) / 0.02
    gradient = jax.jit(jax.grad(losses))(jnp.zeros(3))
    np.testing.assert_allclose(gradient, slope * np.array([2, -1, -1]), rtol=0.15)


def test_wasserstein_is_exact_and_finds_a_far_target(r):
    x, y = r.standard_t(2, 700), r.exponential(size=ROWS)
    assert divergence(x, y, "wasserstein") == approx(stats.wasserstein_distance(x, y), rel=1e-4)
    far = divergence(y, lambda z: norm.logpdf(z, 500, 0.01), "wasserstein")
    assert far == approx(500 - y.mean(), rel=1e-4)


def test_two_samples_of_one_truth_are_near(r):
    pairs = r.normal(r.choice([-2, 2], (20, 2, ROWS)), 0.6)
    assert np.mean([divergence(x, y, "js") for x, y in pairs]) < 2.5e-4


def test_a_divergence_in_the_plane_by_name(r):
    x, y = r.normal(size=(2, ROWS, 2)) @ [[1, 0.9], [0, 0.3]]
    first, second = pd.DataFrame(x + [0, 0.3], columns=["a", "b"]), {"b": y[:, 1], "a": y[:, 0]}
    assert divergence(first, second) == approx(0.5, rel=0.2)


def test_training_brings_far_samples_into_a_box(r):
    target, z = deftjax.fit(r.random(2000), (0, 1), alpha=3), r.random(ROWS)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, 400))

    def step(state, _):
        slope = jax.grad(lambda p: divergence(p[0] + jnp.exp(p[1]) * z, target))(state[0])
        updates, memory = optimiser.update(slope, state[1])
        return (state[0] + updates, memory), None

    start = jnp.array([8.0, 1.0])
    (found, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=400)
    np.testing.assert_allclose(found, 0, atol=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: mutual_information(x[:, :2], x[:, :2]), "at most 3 columns"),
        (lambda x: mutual_information(x[:, 0], x[1:, 1]), "same rows"),
        (lambda x: divergence(x, x[:, :2]), "3 columns, and `target` has 2"),
        (lambda x: divergence(x, x, "wasserstein"), "for 1D"),
        (lambda x: divergence(x, x, "chi"), "`kind` must be one of"),
        (lambda x: divergence(x[:, 0], np.log), "NaN or inf at some samples"),
    ],
)
def test_wrong_arguments(call, message, r):
    with pytest.raises(ValueError, match=message):
        call(r.normal(size=(50, 3)))


def test_repeated_rows_are_no_dependence(r):
    x, y = r.normal(size=(2, 100))
    assert mutual_information(np.repeat(x, 8), np.repeat(y, 8)) == approx(0, abs=0.025)
    assert divergence(np.repeat(x, 8), np.repeat(y, 8)) < 0.02
    for pair in ((x, y.round(1)), (x.round(2), y.round(2))):
        assert mutual_information(*np.repeat(pair, 8, axis=1)) == approx(0, abs=0.025)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_point_mass_counts_for_its_probability(fitted):
    """KL between two normals that are cut off at zero."""
    z = stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS)
    target = deftjax.fit(np.maximum(z, 0)) if fitted else np.maximum(z[::-1], 0)
    zeros = stats.norm.cdf(-0.5)
    truth = zeros * np.log(2 * zeros) + stats.norm(0.5).expect(lambda x: x / 2 - 1 / 8, lb=0)
    # Random rows, since the noise of a sample is taken off.
    samples = np.random.default_rng(0).normal(0.5, 1, (40, ROWS)).clip(0)
    assert np.mean([divergence(x, target) for x in samples]) == approx(truth, rel=0.1)
    assert divergence(np.maximum(np.random.default_rng(0).normal(size=ROWS), 0), target) < 0.005


def test_zeros_are_no_dependence_and_let_gradients_through(r):
    x, y = r.exponential(size=(2, ROWS)) * (r.random((2, ROWS)) > 0.3)
    assert mutual_information(x, y) == approx(0, abs=0.01)
    a, b = r.normal(size=(2, ROWS))
    slope = jax.jit(jax.grad(lambda s: divergence(jax.nn.relu(s * a), np.maximum(b, 0))))
    assert slope(1.5) == approx((1.5 - 1 / 1.5) / 2, rel=0.35)


def test_a_fill_value_leaves_the_rest_resolved(r):
    a, b = r.normal(size=(2, 500))
    assert divergence(np.r_[a, 1e20], b + 3, "js") == approx(between_normals("js", 3, 1), abs=0.03)
    assert entropy(np.r_[a, -1e20]) == approx(entropy(a), abs=0.06)


def test_a_row_that_the_target_rules_out(r):
    x = np.r_[-0.1, r.exponential(size=500)]
    with pytest.warns(FitWarning, match="`target` is zero at 1 samples"):
        assert divergence(x, jax.scipy.stats.expon.logpdf) == np.inf

    def target(x):
        return jnp.log(jnp.maximum(x, 0)) - x

    value, gradient = jax.jit(jax.value_and_grad(lambda x: divergence(x, target)))(x)
    assert value == np.inf and np.isfinite(gradient).all() and np.sum(gradient[1:]) < 0
