"""Marginals and conditionals, against those of Gaussians and of the fit's own `pdf`."""

import pickle

import jax
import numpy as np
import pytest
from helpers import PLANE, approx, eager, two_blobs

import deftjax


def gaussian(correlation, n=3000):
    return np.random.default_rng(1).multivariate_normal(
        [0, 0], [[1, correlation], [correlation, 1]], n
    )


@pytest.fixture(scope="module")
def blobs():
    return eager(dict(zip("ab", two_blobs().T)), alpha=3, **PLANE)


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
def test_they_are_the_integral_and_the_slice_of_the_pdf(precision):
    fit = eager(two_blobs(), **PLANE)
    x, y = (np.linspace(*ends, 801) for ends in np.asarray(fit.grid.bounds))
    joint = np.asarray(fit.pdf(np.stack(np.meshgrid(x, y, indexing="ij"), -1)))
    marginal, cut = np.trapezoid(joint, x, axis=0), joint[300] / np.trapezoid(joint[300], y)
    np.testing.assert_allclose(fit.project(1).pdf(y), marginal, atol=0.02 * marginal.max())
    np.testing.assert_allclose(fit.given({0: x[300]}).pdf(y), cut, atol=0.002 * cut.max())
    np.testing.assert_allclose(fit.project(1, 0).pdf([0.5, -1]), fit.pdf([-1, 0.5]), rtol=0.05)
    assert fit.project(0).counts.sum() == approx(fit.counts.sum(), rel=1e-4)


@pytest.mark.parametrize("correlation", [0.6, 0.9999])
def test_quantile_curves_of_a_gaussian(correlation):
    fit, at = eager(gaussian(correlation) + [1.7e9, 0]), np.array([-1.0, 0, 1])
    width = np.sqrt(1 - correlation**2)
    curves = fit.given({0: 1.7e9 + at}).ppf([0.1587, 0.5, 0.8413])
    np.testing.assert_allclose(curves, correlation * at[:, None] + width * at, atol=0.08 * width)
    assert fit.given({1: 1.0}).mean() - 1.7e9 == approx(correlation, abs=0.08 * width)


def test_three_dimensions(r):
    covariance = np.array([[1, 0.5, 0.5], [0.5, 1, 0.7], [0.5, 0.7, 2]])
    fit = eager(r.multivariate_normal(np.zeros(3), covariance, 4000), alpha=3, grid_size=20)
    np.testing.assert_allclose(fit.project(2, 0).covariance(), [[2, 0.5], [0.5, 1]], atol=0.15)
    plane = fit.given({0: 1.0})
    np.testing.assert_allclose(plane.covariance(), covariance[1:, 1:] - 0.25, atol=0.15)
    assert plane.given({0: 0.3}).mean() == approx(fit.given({1: 0.3, 0: 1.0}).mean(), abs=2e-3)


def test_error_bars_are_those_of_the_source(blobs, tmp_path):
    whole, marginal = blobs.posterior(n=64), blobs.project("b").posterior(n=64)
    np.testing.assert_allclose(marginal.mean().draws, whole.mean().draws[:, 1], atol=2e-3)
    cuts = blobs.given({"a": blobs.grid.centers[0][6:9]})
    rows = np.asarray(whole.densities)[:, 6:9]
    means = (rows * blobs.grid.centers[1]).sum(-1) / rows.sum(-1)
    np.testing.assert_allclose(cuts.posterior(n=64).mean().draws, means.T, atol=0.03)
    deftjax.save(tmp_path / "cut.npz", cuts[1])
    for copy in (deftjax.load(tmp_path / "cut.npz"), pickle.loads(pickle.dumps(cuts[1]))):
        assert repr(copy) == repr(cuts[1]) and "given a = " in repr(copy)


def test_they_draw_after_a_file_or_a_transform(blobs):
    cut = blobs.given({"a": 0.5})
    expected = cut.posterior(n=64).mean()
    for copy in (
        pickle.loads(pickle.dumps(cut)),
        jax.jit(lambda fit: fit.given({"a": 0.5}))(blobs),
    ):
        assert copy.posterior(n=64).mean().std == approx(expected.std, rel=0.4)


def test_gradients_in_the_value_follow_a_polygon(r):
    points = r.random((3000, 2))
    fit = eager(np.sort(points, axis=1), support=[(0, 0), (1, 1), (0, 1)], alpha=3, **PLANE)

    def mean(value):
        return fit.given({0: value}).mean()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(np.array([0.2, 0.6]))
    np.testing.assert_allclose(values, [0.6, 0.8], atol=0.02)
    assert slopes[1] == approx((mean(0.61) - mean(0.59)) / 0.02, rel=0.01)
    assert slopes[1] == approx(0.5, abs=0.05) and fit.given({0: 0.6}).pdf(0.59) == 0


def test_a_value_without_density_is_refused_or_flagged(blobs):
    with pytest.raises(deftjax.DataError, match="inside the box"):
        blobs.given({"a": 99})
    with pytest.warns(deftjax.FitWarning, match="2 of 3 conditionals"):
        assert blobs.given({"a": [0, 99, np.nan]}).ok.tolist() == [True, False, False]
    with pytest.warns(deftjax.FitWarning, match="Raise `grid_size`"):
        blobs.given({"a": 0}, grid_size=4)
    for mistake in (blobs.project, lambda: blobs.given({0: 1, 1: 1}), blobs.project(0).path):
        with pytest.raises(ValueError):
            mistake()


def test_a_batch_gives_each_member_every_value(blobs):
    batch = deftjax.fit_many({"low": two_blobs(), "high": two_blobs() + [0, 3]}, alpha=3, **PLANE)
    means = blobs.given({0: [0, 1.0]}).mean()
    np.testing.assert_allclose(batch.given({0: [0, 1.0]}).mean(), [means, means + 3], atol=0.01)
    assert batch.project(1)["high"].mean() == approx(blobs.mean()[1] + 3, abs=0.01)
