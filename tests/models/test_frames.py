"""The default in 2D on thin and many-scaled data. It has only 16 cells a side to work with."""

import jax
import numpy as np
import pytest
from helpers import PLANE, approx, distance, eager, two_blobs
from scipy import stats

import deftjax
from bench import hard, peers
from bench.hard_densities import HARD, mapped

TRUTHS = {truth.name: truth for truth in HARD}


def ours(x, _):
    estimate = eager(x, **PLANE)

    def pdf(points):
        return np.asarray(estimate.pdf(points), float)

    pdf.sample = lambda _, n: estimate.sample(jax.random.key(0), n)
    return pdf


def error(method, truth):
    return np.mean([hard.error(method, truth, 1000, seed) for seed in range(2)])


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("thin normal", 1.3),
        ("thin skewed", 0.85),
        pytest.param("log-normal pair", 0.85, marks=pytest.mark.slow),
        pytest.param("far pair", 1.15, marks=pytest.mark.slow),
    ],
)
def test_against_a_gaussian_mixture(name, most):
    assert error(ours, TRUTHS[name]) < most * error(peers.gaussian_mixture, TRUTHS[name])


@pytest.mark.parametrize(
    "name", ["core and halo", pytest.param("many clusters", marks=pytest.mark.slow)]
)
def test_a_linear_map_changes_little(name):
    after = error(ours, mapped(TRUTHS[name], hard.MAP))
    assert after == approx(error(ours, TRUTHS[name]), rel=0.1)


def test_lengths_and_evidence_are_in_the_units_of_the_data():
    x, matrix = two_blobs(), np.array([[1, 0], [2, 0.01]])
    wide, thin = (eager(x @ m.T, **PLANE) for m in (np.array([[1, 0], [2, 0.1]]), matrix))
    assert thin.log_evidence - wide.log_evidence == approx(len(x) * np.log(10), abs=5)
    assert thin.length_scale[1] == approx(2 * thin.length_scale[0], rel=0.02)
    assert thin.smoothness_tilt[0, 1] > 0.999


def test_repeats_are_repeated_rows_and_order_does_not_matter(r):
    x, repeats = two_blobs(300) @ [[1, 1], [0, 0.1]], r.integers(1, 4, 300)
    rows = eager(r.permutation(np.repeat(x, repeats, axis=0)), **PLANE)
    assert distance(eager(x, repeats=repeats, **PLANE).density, rows.density) < 5e-3


@pytest.mark.parametrize("turned", [False, True])
def test_a_curved_cloud_of_many_rows_is_followed_in_any_order(r, turned):
    u, v = r.normal(size=(2, 4000))
    x = np.c_[u, np.sin(2 * u) + 0.05 * v][:, :: -1 if turned else 1]
    estimate, truth = eager(x[:3000], **PLANE), stats.norm.logpdf([u, v]).sum(0) - np.log(0.05)
    assert "curved" in repr(estimate)
    assert estimate.logpdf(x[3000:]).mean() > truth[3000:].mean() - 0.04
    assert distance(eager(r.permutation(x[:3000]), **PLANE).density, estimate.density) < 5e-3


@pytest.mark.parametrize("degrees", [20, 60, 115])
def test_a_bend_is_followed_in_any_direction(degrees):
    # The truth is turned by 35° already.
    cos, sin = np.cos(np.radians(degrees - 35)), np.sin(np.radians(degrees - 35))
    turned = mapped(TRUTHS["tilted arc"], np.array([[cos, -sin], [sin, cos]]))
    assert error(ours, turned) < 0.7 * error(peers.gaussian_mixture, turned)


@pytest.mark.parametrize("seed", [1, 4])
def test_the_cells_of_an_oblique_bend_in_3d_agree_with_its_density(seed, r):
    x = r.normal(size=(1000, 3))
    x[:, 1] = 0.15 * x[:, 1] + 0.6 * x[:, 0] ** 2
    estimate = deftjax.fit(x @ stats.special_ortho_group.rvs(3, random_state=seed).T)
    points = np.asarray(estimate.sample(jax.random.key(0), 400_000))
    masses = np.histogramdd(points, estimate.grid.edges)[0] / len(points)
    assert np.sum(np.abs(estimate.density * estimate.grid.volumes - masses)) < 0.12


def test_the_cells_and_the_band_of_a_leaning_frame_agree_with_its_density():
    estimate = deftjax.fit(TRUTHS["fan"].sample(np.random.default_rng(11), 1000))
    assert np.all(estimate._histogram.frame.sheared)
    volumes = estimate.grid.volumes
    points = np.asarray(estimate.sample(jax.random.key(0), 400_000))
    masses = np.histogram2d(*points.T, estimate.grid.edges)[0] / len(points)
    assert np.sum(np.abs(estimate.density * volumes - masses)) < 0.035
    lower, upper = estimate.band(key=jax.random.key(0))
    assert np.sum(masses * ((lower * volumes < masses) & (masses < upper * volumes))) > 0.98


def test_rounding_makes_no_comb(r):
    covariance = np.array([[25, 24], [24, 25]])
    estimate = eager(r.multivariate_normal([0, 0], covariance, 1000).round(), **PLANE)
    line = np.c_[np.zeros(41), np.linspace(-2, 2, 41)]
    truth = stats.multivariate_normal(cov=covariance + np.eye(2) / 6)
    np.testing.assert_allclose(estimate.pdf(line), truth.pdf(line), rtol=0.2)


@pytest.mark.parametrize(
    ("unit", "offset", "outlier"), [(1e-12, 0, 0), (1, 1.7e9, 0), (1, 0, 1e6), (1, 0, 1e30)]
)
def test_odd_units_and_one_absurd_outlier(r, unit, offset, outlier):
    covariance = np.array([[1, 0.99], [0.99, 1]])
    x = r.multivariate_normal([0, 0], covariance, 1000)
    x[0] += [outlier, -outlier]
    estimate = eager(x * unit + offset, **PLANE)
    assert np.isfinite(estimate.density).all() and np.isfinite(estimate.entropy())
    height = float(estimate.pdf(np.full(2, float(offset)))) * unit**2
    assert height == approx(stats.multivariate_normal(cov=covariance).pdf([0, 0]), rel=0.15)


def test_a_line_of_tied_values_is_flagged_unless_it_is_fitted(r):
    x = r.normal(size=(1000, 2))
    x[:300, 1] = 0.5
    with pytest.warns(deftjax.FitWarning, match="30% of the values of column 1 equal 0.5"):
        deftjax.fit(x, atoms=False, **PLANE)
    assert deftjax.fit(x, **PLANE).project(1).atoms.masses[0] == approx(0.3)


@pytest.mark.slow
def test_a_batch_equals_its_members_and_keeps_a_failure_apart(precision):
    x = np.stack([two_blobs() @ [[1, 1], [0, 0.05]], two_blobs(seed=1), np.ones((400, 2))])
    batch = jax.jit(jax.vmap(lambda x: deftjax.fit(x, **PLANE)))(x)
    assert batch.ok.tolist() == [True, True, False]
    for i in range(2):
        single = eager(x[i], **PLANE)
        assert distance(batch.density[i], single.density) < 5e-3
        assert batch.entropy()[i] == approx(single.entropy(), abs=5e-3)
    assert np.isnan(batch.logpdf(np.ones(2))[2])


def test_a_periodic_axis_stays_whole_beside_a_frame(r):
    t = r.normal(size=1000)
    x = np.c_[r.vonmises(np.pi, 2, 1000), t, t + 0.01 * r.normal(size=1000)]
    bounds = [(-np.pi, np.pi), (None, None), (None, None)]
    estimate = eager(x, bounds, periodic=(True, False, False), grid_size=16)
    truth = stats.vonmises.pdf(0, 2) * stats.norm.pdf(0) ** 2 / 0.01
    np.testing.assert_allclose(
        estimate.pdf([[k * np.pi, 0, 0] for k in (-1, 1, 3)]), truth, rtol=0.2
    )
