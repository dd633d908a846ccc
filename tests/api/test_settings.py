"""Inside programs that change JAX's settings, take estimates apart, or export them."""

import contextlib

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import LINE, PLANE, ask_everything, distance, two_blobs, two_peaks

import deftjax

KEY = jax.random.key(0)


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


@pytest.mark.parametrize(
    ("x", "options"),
    [(two_peaks(), {}), pytest.param(two_blobs(), PLANE, marks=pytest.mark.slow)],
    ids=["1D", "2D"],
)
def test_strict_checks_change_no_answer(x, options):
    expected = ask_everything(deftjax.fit(x, **options), x[:5], KEY)
    with strict():
        found = ask_everything(deftjax.fit(x, **options), x[:5], KEY)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (two_peaks(), {}),
        pytest.param(two_blobs(), {"alpha": 3, "grid_size": 8}, marks=pytest.mark.slow),
    ],
    ids=["1D", "2D"],
)
def test_strict_checks_under_grad_and_vmap(x, options):
    def entropy(x):
        return deftjax.fit(x, **options).entropy()

    stack = np.stack([x, 2 * x]).astype("f")
    stack[1, -20:] = np.nan
    with strict():
        gradient = jax.jit(jax.grad(lambda x: jax.vmap(entropy)(x).sum()))(stack)
    # Stretching an axis by a factor adds its logarithm to the entropy.
    np.testing.assert_allclose(np.nansum(gradient * stack, axis=1), 1, atol=0.01)


@pytest.mark.slow
def test_strict_checks_on_ragged_data():
    datasets = [two_peaks(n, n) for n in (50, 1500, 300)]
    expected = deftjax.fit_many(datasets, **LINE)
    with strict():
        found = deftjax.fit_many(datasets, **LINE)
        assert np.isfinite(jax.tree.leaves(ask_everything(found, np.zeros(2), KEY))[0]).all()
    np.testing.assert_array_equal(found.density, expected.density)


def test_a_failed_dataset_under_an_eager_gradient():
    def evidence(x):
        return deftjax.fit(x, **LINE).log_evidence

    with pytest.raises(deftjax.DataError, match="constant"):
        jax.grad(evidence)(np.ones(300))


def test_parts_of_a_result_can_be_printed():
    fit = deftjax.fit(two_peaks(), **LINE)
    posterior = fit.posterior(KEY)
    for result in (fit, posterior, posterior.mean()):
        parts = eqx.partition(result, eqx.is_inexact_array)
        assert "abstract" in repr(parts[1]) and repr(parts[0])
        assert "abstract" in repr(jax.eval_shape(lambda x: x, result))
        assert repr(eqx.combine(*parts)) == repr(result)


def test_exported_marginals_and_draws_keep_their_structure():
    plane = deftjax.fit(two_blobs(), **PLANE)
    results = plane.project(0), plane.posterior(KEY, 2, method="laplace")
    stored = jax.export.export(jax.jit(lambda x: x))(results).serialize()
    found = jax.export.deserialize(stored).call(results)
    assert jax.tree.structure(found) == jax.tree.structure(results)
    assert found[0].mean() == results[0].mean()


def test_an_exported_fit_can_be_serialised():
    def fit(x):
        estimate = deftjax.fit(x, **LINE)
        return estimate, estimate.path(4), deftjax.Summary(x, 0)

    x = two_peaks().astype("f")
    stored = jax.export.export(jax.jit(fit))(x).serialize()
    found, expected = jax.export.deserialize(stored).call(x), fit(x)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert distance(found[0].density, expected[0].density) < 1e-3


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_precision_may_change_after_the_fit(double):
    x = two_peaks()
    with jax.enable_x64(double):
        fit = deftjax.fit(x, **LINE)
        band, mean = jax.device_get((fit.band(KEY), fit.mean()))
    with jax.enable_x64(not double):
        ask_everything(fit, x[:5], KEY)
        np.testing.assert_allclose(fit.band(KEY), band, atol=0.02)
        np.testing.assert_allclose(fit.mean(), mean, rtol=1e-5)
