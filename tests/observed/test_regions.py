"""Supports, selections and errors in 2D and 3D."""

import pickle

import jax
import numpy as np
import pytest
from helpers import PLANE, approx, eager, two_blobs, with_noise
from scipy import stats

import deftjax
from deftjax import DataError, FitWarning, Status, fit
from deftjax import geodesic_distance as apart

KEY = jax.random.key(0)
TRIANGLE = np.array([[0, 0], [1, 0], [0.3, 1]])


def in_triangle(r, n, weight=1):
    return r.dirichlet([weight] * 3, n) @ TRIANGLE


def margin(points):
    """The least barycentric coordinate."""
    first = np.linalg.solve(TRIANGLE[1:].T, np.asarray(points, float).T)
    return np.minimum(first.min(axis=0), 1 - first.sum(axis=0))


def ring(points):
    squares = (points**2).sum(axis=-1)
    return (squares > 0.5) & (squares < 4)


def test_a_uniform_triangle_is_flat_up_to_its_edges(r, tmp_path):
    estimate = fit(np.vstack([in_triangle(r, 3000), TRIANGLE]), support=TRIANGLE)
    np.testing.assert_allclose(estimate.pdf(in_triangle(r, 2000, 0.3)), 2, rtol=0.1)
    points = r.random((5000, 2))
    np.testing.assert_array_equal(estimate.pdf(points) > 0, margin(points) > 0)
    assert margin(estimate.sample(KEY, 5000)).min() > -1e-6
    assert np.sum(estimate.density * estimate.grid.volumes) == approx(1, abs=1e-5)
    assert estimate.density[0, -1] == 0 and estimate.entropy() == approx(-np.log(2), abs=0.01)
    np.testing.assert_allclose(estimate.mean(), TRIANGLE.mean(axis=0), atol=0.01)
    deftjax.save(tmp_path / "fit.npz", estimate)
    np.testing.assert_array_equal(
        deftjax.load(tmp_path / "fit.npz").pdf(points), estimate.pdf(points)
    )
    ax = estimate.plot()
    assert all(filled.get_clip_path() is not None for filled in ax.collections)


def test_a_function_confines_exactly_and_its_pixels_nearly(r):
    x = r.normal(size=(3000, 2))
    with pytest.warns(FitWarning, match="outside the `support`"):
        estimate = fit(x, support=ring)
    assert estimate.num_dropped == np.sum(~ring(x))
    np.testing.assert_array_equal(estimate.pdf(x) > 0, ring(x))
    assert ring(estimate.sample(KEY, 5000)).all()
    assert apart(estimate, lambda p: np.exp(-(p**2).sum(-1) / 2) * ring(p)) < 0.1
    stored = pickle.loads(pickle.dumps(estimate))
    assert np.mean((stored.pdf(x) > 0) != ring(x)) < 0.01


@pytest.mark.slow
def test_a_ball_and_a_function_of_one_point(r):
    x = r.uniform(-1, 1, (4000, 3))
    x = x[(x**2).sum(axis=1) < 1]
    estimate = fit(x, support=lambda p: p[0] ** 2 + p[1] ** 2 + p[2] ** 2 < 1, grid_size=10)
    np.testing.assert_allclose(estimate.pdf(x), 3 / (4 * np.pi), rtol=0.15)
    assert estimate.pdf([0.7, 0.7, 0.7]) == 0


@pytest.mark.parametrize(
    "vertices",
    [[(0, 0), (1, 1), (1, 0), (0, 0.8)], [(0, 0), (1, 1), (2, 2)], TRIANGLE * np.nan, TRIANGLE + 9],
    ids=["crossed", "flat", "missing", "elsewhere"],
)
def test_bad_polygons_are_refused(vertices, r):
    with pytest.raises(DataError) as raised:
        fit(in_triangle(r, 3000), support=vertices)
    assert raised.value.status == Status.BAD_SUPPORT


def test_a_selection_keeps_the_frame_and_the_clusters(r):
    law = stats.multivariate_normal(cov=[[1, 0.99], [0.99, 1]])
    x = law.rvs(2000, random_state=r)
    seen = x[r.random(2000) < stats.norm.cdf(x[:, 0])][:1000]
    estimate = fit(seen, selection=lambda p: stats.norm.cdf(p[:, 0]), **PLANE)
    assert "sheared" in repr(estimate) and apart(estimate, law.pdf) < 0.25
    np.testing.assert_allclose(estimate.mean(), 0, atol=0.15)
    same = fit(x[:1000], selection=lambda p: 2.0, **PLANE)
    assert apart(same, fit(x[:1000], **PLANE)) < 2e-3


def test_errors_in_the_plane(r):
    x = two_blobs(1000, seed=2)
    y, errors = with_noise(x)
    estimate = fit(y, errors=errors, grid_size=24)
    np.testing.assert_allclose(estimate.variance(), x.var(axis=0), rtol=0.07)
    covariances = errors[:, :, None] * errors[:, None] * np.array([[1, -0.8], [-0.8, 1]])
    y = x + (np.linalg.cholesky(covariances) @ r.normal(size=(1000, 2, 1)))[..., 0]
    drawn = fit(y, errors=covariances, grid_size=24).sample(KEY, 20_000)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(x.T), rtol=0.1)
    with pytest.raises(DataError, match="positive semi-definite"):
        fit(y, errors=covariances * [[1, 2], [2, 1]], grid_size=24)


def test_noise_may_carry_samples_out_of_the_support(r):
    y = in_triangle(r, 3000) + 0.05 * r.normal(size=(3000, 2))
    estimate = fit(y, errors=0.05, support=TRIANGLE, grid_size=32)
    assert estimate.num_dropped == 0
    np.testing.assert_allclose(estimate.pdf(in_triangle(r, 500)), 2, rtol=0.15)
    y[0] = 0.95
    assert eager(y, errors=0.05, support=TRIANGLE, grid_size=32).num_dropped == 1


@pytest.mark.slow
def test_a_shared_error_in_space(r):
    estimate = fit(np.hypot(1, 0.6) * r.normal(size=(1000, 3)), errors=0.6, grid_size=14)
    np.testing.assert_allclose(estimate.variance(), 1, rtol=0.2)
    with pytest.raises(ValueError, match="cannot be correlated"):
        fit(r.normal(size=(9, 3)), errors=np.ones((3, 3)))


def test_draws_keep_to_the_support(r):
    y = in_triangle(r, 1000) + 0.05 * r.normal(size=(1000, 2))
    draws = fit(y, errors=0.05, support=TRIANGLE, **PLANE).posterior(KEY, 64)
    assert np.max(draws.densities[:, 0, -1]) < 1e-20
    assert np.all(np.abs(draws.mean().mean - TRIANGLE.mean(axis=0)) < 3 * draws.mean().std)
    assert np.all(draws.mean().std < 0.012)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(draws)).densities, draws.densities)
