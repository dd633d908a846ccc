"""Indirect fits under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, as_intervals, distance, two_blobs, two_peaks, with_noise

import deftjax
from deftjax import Status

X = two_peaks()
Y, ERRORS = with_noise(X)
LOWER, UPPER = as_intervals(X)
FIXED = {"length_scale": 1.0, "alpha": 2, "grid_size": 24}
slow = pytest.mark.slow


def check_gradient(function, arguments, r, tolerance=1e-5, step=1e-6):
    both = jax.jit(jax.value_and_grad(function))
    gradients = both(arguments)[1]
    for i, gradient in enumerate(gradients):
        direction = r.normal(size=gradient.shape)
        ahead, behind = (
            both([x + h * direction if j == i else x for j, x in enumerate(arguments)])[0]
            for h in (step, -step)
        )
        assert np.sum(gradient * direction) == approx((ahead - behind) / (2 * step), rel=tolerance)
        assert np.any(gradient != 0)


@pytest.mark.parametrize(
    "options",
    [FIXED, pytest.param({"alpha": 3, "grid_size": 40}, marks=slow), pytest.param({}, marks=slow)],
    ids=["fixed", "chosen", "default"],
)
def test_gradients_reach_ends_errors_and_selection(options, x64, r):
    def entropy(arguments):
        places, widths, errors, slope = arguments
        lower, upper = LOWER + places, UPPER + places + widths * (UPPER > LOWER)
        more = {"errors": errors, "selection": lambda x: jax.nn.sigmoid(slope * x)}
        return deftjax.fit_intervals(lower, upper, **more, **options).entropy()

    # On the coarse grid, a step of 1e-6 would cross a kink.
    step = 1e-7 if options is FIXED else 1e-6
    check_gradient(entropy, [0 * X, 0 * X, ERRORS / 2, np.array(0.5)], r, step=step)


def test_gradients_reach_entries_in_a_batch(x64, r):
    def entropy(x, entry):
        return deftjax.fit_intervals(x, x + (UPPER - LOWER), entry=entry, **FIXED).entropy()

    lower = np.stack([LOWER, LOWER[::-1]])
    arguments = [lower, lower - r.uniform(0.1, 3, lower.shape)]
    check_gradient(lambda a: jax.vmap(entropy)(*a).sum(), arguments, r, step=1e-7)


@slow
@pytest.mark.parametrize("options", [FIXED, {}], ids=["fixed", "default"])
def test_gradients_reach_ends_where_no_row_is_exact(options, x64, r):
    ends = [X - r.uniform(0.1, 1, X.shape), X + r.uniform(0.1, 1, X.shape)]
    check_gradient(lambda a: deftjax.fit_intervals(*a, **options).entropy(), ends, r)


@pytest.mark.parametrize("options", [FIXED, pytest.param({}, marks=slow)], ids=["fixed", "default"])
def test_gradients_reach_noisy_samples(options, x64, r):
    check_gradient(lambda a: deftjax.fit(a[0], errors=a[1], **options).entropy(), [Y, ERRORS], r)


@slow
def test_gradients_in_float32_follow_float64():
    def gradient():
        def entropy(y, errors):
            return deftjax.fit(y, errors=errors, alpha=3, grid_size=40).entropy()

        return np.ravel(jax.jit(jax.grad(entropy, (0, 1)))(Y, ERRORS))

    single = gradient()
    with jax.enable_x64(True):
        double = gradient()
    assert np.linalg.norm(single - double) < 0.02 * np.linalg.norm(double)


def test_gradients_reach_a_response(x64, r):
    counts = np.histogram(Y, 20)[0] + 1.0

    def entropy(a):
        matrix = jnp.exp(-(((np.arange(20) - np.arange(20)[:, None]) / a[1]) ** 2))
        return deftjax.fit_counts(a[0], (0, 1), response=matrix, alpha=2).entropy()

    check_gradient(entropy, [counts, np.array(1.5)], r)


def test_gradients_in_the_plane(x64, r):
    y, errors = with_noise(two_blobs())

    def entropy(a):
        covariances = a[1][:, :, None] * a[1][:, None] * (np.eye(2) + a[2] * (1 - np.eye(2)))
        more = {"selection": lambda p: jnp.exp(a[3] * p[:, 0]), "support": lambda p: p.sum(1) < 9}
        options = {"alpha": 3, "grid_size": 10, "bounds": (-6, 8)}
        return deftjax.fit(a[0], errors=covariances, **more, **options).entropy()

    check_gradient(entropy, [y, errors, np.array(0.3), np.array(0.1)], r, 1e-4)


def test_a_traced_batch_flags_only_its_bad_members():
    fits = jax.jit(lambda y, errors: deftjax.fit_many(y, errors=errors, **FIXED))(
        np.stack([Y, X, Y]), np.stack([ERRORS, 0 * ERRORS, -ERRORS])
    )
    assert fits.status.tolist() == [0, 0, Status.BAD_ERRORS] and np.isnan(fits.density[2]).all()
    assert distance(fits.density[0], deftjax.fit(Y, errors=ERRORS, **FIXED).density) < 1e-3
    assert distance(fits.density[1], deftjax.fit(X, **FIXED).density) < 1e-3


def test_polygons_can_be_mapped_over(r):
    x, square = r.random((300, 2)), np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    each = jax.vmap(lambda p: deftjax.fit(x, support=p, alpha=2, grid_size=10))
    fits = jax.jit(each)(np.stack([square, square[[0, 2, 1, 3]]]))
    assert fits.status.tolist() == [0, Status.BAD_SUPPORT]
    alone = deftjax.fit(x, (0, 1), alpha=2, grid_size=10)
    np.testing.assert_allclose(fits[0].pdf(x), alone.pdf(x), rtol=1e-2)
