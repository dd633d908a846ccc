"""The default in 2D and 3D, against sums of its own pdf over a fine mesh, and closed forms."""

import pickle

import jax
import numpy as np
import pytest
from helpers import PLANE, approx, eager
from scipy import special, stats

import deftjax

KEY = jax.random.key(0)
FINE = 50
SQUARE = ((-1.5, 2.0), (-1.0, 1.5))


def ridge_and_town(n=900):
    """A skewed ridge that runs into the bounds, and a cluster smaller than a cell."""
    r = np.random.default_rng(0)
    t = r.normal(size=n)
    x = np.c_[t, t + 0.08 * r.gumbel(size=n)]
    x[: n // 5] = r.normal([0.5, 0.6], 0.025, (n // 5, 2))
    return x


def with_share(estimate, share):
    """With all, or none, of the mass in the clusters."""
    leaves, structure = jax.tree.flatten_with_path(estimate)
    return structure.unflatten(0 * x + share if str(p[-1]) == ".share" else x for p, x in leaves)


@pytest.fixture(scope="module", params=[None, 0, 1], ids=["both", "field", "clusters"])
def meshed(request):
    """An estimate whose bounds cut its frame, the points of a mesh, and the mass at each."""
    estimate = eager(ridge_and_town(), SQUARE, **PLANE)
    assert "frame" in repr(estimate) and "clusters" in repr(estimate)
    if request.param is not None:
        estimate = with_share(estimate, request.param)
    steps = np.arange(16 * FINE + 1) / FINE
    edges = [np.interp(steps, np.arange(17), np.asarray(e, float)) for e in estimate.grid.edges]
    points = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), axis=-1)
    density = np.asarray(estimate.pdf(points), float)
    return estimate, points, density, density * np.outer(*map(np.diff, edges))


def by_cell(mass):
    return mass.reshape(16, FINE, 16, FINE).sum(axis=(1, 3))


def test_pdf_integrates_to_one_and_stops_at_the_bounds(meshed):
    estimate, points, density, mass = meshed
    assert mass.sum() == approx(1, abs=3e-3)
    beyond = points + [0, 1.3]
    outside = beyond[..., 1] > SQUARE[1][1]
    log_density = np.asarray(estimate.logpdf(beyond))
    assert np.all(log_density[outside] == -np.inf) and np.all(np.isfinite(log_density[~outside]))


def test_density_holds_the_means_of_the_cells(meshed):
    estimate, _, _, mass = meshed
    cells = np.asarray(estimate.summarize(lambda density, grid: density * grid.volumes))
    assert cells.sum() == approx(1, abs=1e-5)
    assert np.abs(cells - by_cell(mass)).sum() < 0.03


def test_statistics_are_those_of_the_pdf(meshed):
    estimate, points, density, mass = meshed
    mass = mass / mass.sum()
    mean = np.einsum("ij,ijk->k", mass, points)
    np.testing.assert_allclose(estimate.mean(), mean, atol=5e-3)
    assert estimate.entropy() == approx(-special.xlogy(mass, density).sum(), abs=0.01)
    for share, level in zip((0.5, 0.9), estimate.contour_levels()):
        assert mass[density > level].sum() == approx(share, abs=0.015)
    information = special.rel_entr(mass, np.outer(mass.sum(1), mass.sum(0))).sum()
    assert estimate.mutual_information() == approx(information, abs=0.03)


def test_samples_follow_the_pdf(meshed):
    estimate, _, _, mass = meshed
    x = np.asarray(estimate.sample(KEY, 40_000))
    low, high = np.transpose(SQUARE)
    assert np.all((x > low) & (x < high))
    cells = np.histogram2d(*x.T, [np.asarray(e) for e in estimate.grid.edges])[0] / len(x)
    assert np.abs(cells - by_cell(mass)).sum() < 0.04


def test_distance_keeps_the_full_resolution(r):
    covariance = np.array([[1, 0.9999], [0.9999, 1]])
    estimate = deftjax.fit(r.multivariate_normal([0, 0], covariance, 800), **PLANE)
    for factor in (2, 2000):
        wider = covariance + (factor - 1) * 1e-4 * np.array([[1, -1], [-1, 1]]) / 2
        expected = 2 * np.arccos((2 * factor**0.5 / (1 + factor)) ** 0.5)
        found = deftjax.geodesic_distance(estimate, stats.multivariate_normal(cov=wider).pdf)
        assert found == approx(expected, abs=0.06)


def test_draws_keep_the_full_resolution_and_pickle():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9999], [0.9999, 1]], 800)
    estimate = deftjax.fit(x, **PLANE)
    posterior = pickle.loads(pickle.dumps(estimate.posterior(KEY, 120)))
    entropy = posterior.entropy()
    assert entropy.mean == approx(stats.multivariate_normal(cov=np.cov(x.T)).entropy(), abs=0.03)
    # A Gaussian's entropy in 2D has the standard error √(1/N).
    assert entropy.std == approx(800**-0.5, rel=0.3)
    lower, upper = posterior.band()
    full = estimate.density > 0.1 * estimate.density.max()
    assert np.all(((lower < estimate.density) & (estimate.density < upper))[full])


def test_files_and_pickles_keep_the_frame_and_the_clusters(tmp_path):
    x = ridge_and_town()
    estimate = eager(x, SQUARE, **PLANE)
    deftjax.save(tmp_path / "fit.npz", estimate)
    for copy in (deftjax.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(estimate))):
        assert repr(copy) == repr(estimate)
        jax.tree.map(np.testing.assert_array_equal, copy, estimate)


def test_information_in_a_thin_3d_cloud(r):
    covariance = np.full((3, 3), 0.999) + 0.001 * np.eye(3)
    estimate = deftjax.fit(r.multivariate_normal(np.zeros(3), covariance, 5000))
    assert np.sum(estimate.density * estimate.grid.volumes) == approx(1, abs=1e-4)
    for part in (with_share(estimate, 0), with_share(estimate, 1)):
        for pair in ((0, 2), (2, 1)):
            assert part.mutual_information(*pair) == approx(-np.log(1 - 0.999**2) / 2, abs=0.06)
        truth = stats.norm.pdf(estimate.grid.centers[2])
        np.testing.assert_allclose(part.marginal(2), truth, atol=0.02)
