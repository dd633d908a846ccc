"""Gaussian clusters, against scikit-learn's and against leaving each row out in earnest."""

import jax
import numpy as np
from helpers import PLANE, approx, eager
from scipy import stats
from sklearn.mixture import GaussianMixture

import deftjax
from deftjax._columns.rows import Rows
from deftjax._models.clusters import find_clusters

LENGTH = 1024


def candidate(x):
    """On a box that cuts nothing off, and in the shapes of an eager fit."""
    axes = eager(x, (-100, 100), warp=None, **PLANE).grid.axes
    present = (np.arange(LENGTH) < len(x)).astype("f")
    points = np.resize(x, (LENGTH, 2)).T.astype("f")
    return jax.device_get(find_clusters(Rows(points, present, present, 0 * points), axes)), axes


def test_they_are_those_of_maximum_likelihood(r):
    x = np.r_[r.normal(size=(600, 2)) @ [[1, 1], [0, 0.5]], r.normal([1, -1], 0.3, (400, 2))]
    found, axes = candidate(x)
    used = found.clusters.gaussians.used
    assert used.sum() == 2
    theirs = GaussianMixture(2, tol=1e-9, max_iter=500, random_state=0).fit(x)
    ours = jax.jit(lambda c, axes: c.within(axes).log_density(list(x.T)))(found.clusters, axes)
    np.testing.assert_allclose(ours, theirs.score_samples(x), atol=0.1)
    weights = np.sort(np.exp(found.clusters.log_weight[used]))
    np.testing.assert_allclose(weights, np.sort(theirs.weights_), atol=2e-3)


def test_held_out_scores_are_those_of_refitting(r):
    x = r.normal(size=(200, 2)) @ [[1, 1], [0, 0.1]]
    found, _ = candidate(x)
    others = (np.delete(x, i, axis=0) for i in range(len(x)))
    exact = [stats.multivariate_normal(y.mean(0), np.cov(y.T)).logpdf(p) for y, p in zip(others, x)]
    assert found.held_out[: len(x)].sum() == approx(np.sum(exact), abs=0.5)
    np.testing.assert_allclose(found.held_out[: len(x)], exact, atol=0.15)


def wrapped(longitude):
    return (longitude + 180) % 360 - 180


def test_a_small_one_on_the_seam_is_as_good_as_on_an_open_axis(r):
    truth = stats.multivariate_normal([0, -17], [[0.09, 0.045], [0.045, 0.18]])
    x, box = truth.rvs(1000, r), [(-180, 180), (None, None)]
    seam = deftjax.fit(np.c_[wrapped(x[:, 0] + 180), x[:, 1]], box, periodic=(True, False))
    assert seam.status == deftjax.Status.OK and np.sum(seam.density * seam.grid.volumes) == approx(
        1
    )
    new = truth.rvs(1000, r)
    assert seam.logpdf(new + [180, 0]).mean() > deftjax.fit(x).logpdf(new).mean() - 0.005
    assert seam.project(0).pdf(180.1) == approx(stats.norm.pdf(0.1, 0, 0.3), rel=0.05)
    assert wrapped(seam.given({1: -16.5}).circular_mean() + 180) == approx(0.125, abs=0.04)
    assert wrapped(seam.sample(0, 2000)[:, 0] + 180).std() == approx(0.3, rel=0.07)
    assert seam.entropy() == approx(truth.entropy(), abs=0.07)


def test_a_broad_one_across_the_seam_has_the_moments_of_its_cells(r):
    longitude = r.normal(150, 50, 1000)
    x = np.c_[wrapped(longitude), longitude / 50 + r.normal(size=1000)]
    fit = deftjax.fit(x, [(-180, 180), (None, None)], periodic=(True, False))

    @jax.jit
    def ask(clusters, axes):
        boxed = clusters.within(axes)
        (first, _), mass = boxed.nodes()
        return (first * mass).sum(), boxed.cells().sum(axis=1)

    mean, cells = ask(fit._result.clusters, fit.grid.axes)
    assert mean == approx(cells @ fit.grid.centers[0], abs=0.3)
    assert mean == approx(x[:, 0].mean(), abs=5)
