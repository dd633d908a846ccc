"""Hard edges, far clusters and very few points: what decides the box and its cells."""

import numpy as np
import pytest
from helpers import PLANE, approx, eager, jitted
from scipy import stats

import deftjax
from deftjax import Status


@pytest.mark.parametrize(
    ("law", "hard"),
    [
        (stats.expon(), [True, False]),
        (stats.expon(7), [True, False]),
        (stats.halfnorm(), [True, False]),
        (stats.beta(1, 1), [True, True]),
        (stats.beta(0.5, 0.5, scale=100), [True, True]),
        (stats.truncnorm(-9, 0.5), [False, True]),
        (stats.norm(), [False, False]),
        (stats.t(2), [False, False]),
        (stats.gumbel_r(), [False, False]),
    ],
)
def test_edges_are_found_where_they_are(fit, r, law, hard):
    estimate = fit(law.rvs(2000, random_state=r))
    assert estimate.status == Status.OK
    assert estimate.hard_edges[0].tolist() == hard
    ends, truth = np.asarray(estimate.grid.bounds[0])[hard], np.array(law.support())[hard]
    np.testing.assert_allclose(ends, truth, atol=0.01)
    assert np.all(ends[truth == 0] == 0)


def test_normal_samples_seldom_get_one(r):
    sizes = r.integers(30, 1000, 300)
    assert sum(deftjax.fit(r.normal(size=n)).hard_edges.any() for n in sizes) <= 6


@pytest.mark.parametrize("p", [0.1, 0.8])
@pytest.mark.parametrize(
    "fit", ["eager", pytest.param("jitted", marks=pytest.mark.slow)], indirect=True
)
def test_counts_start_at_zero_and_keep_their_probabilities(fit, r, p):
    x = r.geometric(p, 5000) - 1
    estimate = fit(x)
    assert estimate.grid.bounds[0, 0] == 0 and estimate.cdf(-1e-6) < 0.5 / len(x)
    assert estimate.cdf(0.5) == approx(np.mean(x == 0), abs=0.02)


def test_the_summary_says_so_and_bounds_override(r):
    x = r.exponential(size=1000)
    assert "hard edges    lower at 0" in repr(deftjax.fit(x))
    stated = eager(x, (-1, None))
    assert stated.grid.bounds[0, 0] == -1 and "hard edges" not in repr(stated)


def test_each_axis_has_its_own(r):
    estimate = deftjax.fit(np.c_[r.normal(size=1000), r.exponential(size=1000)].round(3), **PLANE)
    assert estimate.hard_edges.tolist() == [[False, False], [True, False]]
    assert estimate.pdf([0, 0.2]) == approx(stats.norm.pdf(0) * np.exp(-0.2), rel=0.15)


def test_the_quick_look_on_the_host_agrees_with_the_survey(r):
    for _ in range(150):
        n, shape = int(np.exp(r.uniform(2.5, 6.9))), np.exp(r.uniform(-0.5, 2.5))
        x = (r.gamma(shape, size=n), r.beta(shape, 2, n), r.standard_t(shape + 1, n))[r.integers(3)]
        np.testing.assert_allclose(eager(x).counts, jitted(x).counts, atol=0.02)


@pytest.mark.parametrize(
    "clusters", [{100: 80}, {1e4: 60, -300: 100}, {1000: 1000}, {50: 100, 500: 100}]
)
def test_far_clusters_keep_their_height(fit, r, clusters):
    sizes = {0: 2000 - sum(clusters.values())} | clusters
    estimate = fit(np.concatenate([r.normal(place, 1, n) for place, n in sizes.items()]))
    assert estimate.status == Status.OK
    heights = np.array([*sizes.values()]) / 2000 * stats.norm.pdf(0)
    np.testing.assert_allclose(estimate.pdf(np.array([*sizes], float)), heights, rtol=0.3)


def test_a_far_cluster_in_2d(r):
    estimate = eager(r.normal(size=(1000, 2)) + 100 * (np.arange(1000) < 80)[:, None], **PLANE)
    heights = np.array([0.92, 0.08]) / (2 * np.pi)
    np.testing.assert_allclose(estimate.pdf([[0, 0], [100, 100]]), heights, rtol=0.3)


@pytest.mark.parametrize("n", [5, 10])
def test_few_skewed_points_end_in_no_cliff(fit, r, n):
    held = []
    for _ in range(20):
        estimate = fit(r.lognormal(size=n))
        assert max(estimate.density[0], estimate.density[-1]) < 0.1 * estimate.density.max()
        held += [np.diff(stats.lognorm.cdf(estimate.ppf(np.array([0.025, 0.975])), 1))]
    assert np.median(held) > 0.85


def test_few_points_in_2d_give_a_broad_blob(r):
    held, truth = [], r.normal(size=(2000, 2))
    for n in (4, 5, 6) * 3:
        estimate = eager(r.normal(size=(n, 2)), **PLANE)
        held.append(np.mean(estimate.pdf(truth) > estimate.contour_levels([0.95])[0]))
    assert np.median(held) > 0.75
