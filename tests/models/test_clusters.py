"""Gaussian clusters, against scikit-learn's and against leaving each row out in earnest."""

import jax
import numpy as np
from helpers import PLANE, approx, eager
from scipy import stats
from sklearn.mixture import GaussianMixture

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
