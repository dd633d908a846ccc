"""Derivatives against finite differences, across precisions and transforms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, PLANE, approx, two_blobs, two_peaks

import deftjax

# Too many modes for the dense block alone.
ITERATIVE = {"alpha": 3, "grid_size": 20}


def outputs(fit, point):
    values = [fit.density.ravel()[fit.density.size // 2], fit.logpdf(point), fit.log_evidence / 100]
    values.append(jnp.log(fit.length_scale).sum())
    return jnp.stack(values + ([fit.cdf(point), fit.ppf(0.3)] if fit.grid.ndim == 1 else []))


def mixed(fit, point):
    values = outputs(fit, point)
    return jnp.sum(values * jnp.cos(jnp.arange(values.size)))


def check(value_and_grad, inputs, step=1e-6):
    """In a random direction for each input in turn."""
    _, gradients = value_and_grad(inputs)
    for name, x in inputs.items():
        direction = np.random.default_rng(0).normal(size=np.shape(x))
        up, down = (value_and_grad(inputs | {name: x + s * direction})[0] for s in (step, -step))
        expected = (up - down) / (2 * step)
        assert abs(expected) > 1e-6
        assert np.sum(gradients[name] * direction) == approx(expected, rel=1e-4), name


def line_inputs(x):
    weights = np.random.default_rng(1).uniform(0.5, 1.5, len(x))
    return {"x": x, "weights": weights, "low": np.array(x.min() - 1)}


@functools.cache
def line(**options):
    def loss(p, scale=1.0):
        fit = deftjax.fit(p["x"], (p["low"], None), weights=p["weights"], **options)
        return scale * mixed(fit, 0.3)

    return jax.jit(jax.value_and_grad(loss))


@functools.cache
def plane(**options):
    def loss(p, scale=1.0):
        return scale * mixed(deftjax.fit(p["x"], **options), jnp.zeros(2))

    return jax.jit(jax.value_and_grad(loss))


def test_plain_line(x64):
    check(line(**LINE), line_inputs(two_peaks()))


def test_default_line_with_and_without_a_warp(x64):
    check(line(), line_inputs(two_peaks()))
    check(line(), line_inputs(np.random.default_rng(0).standard_cauchy(300)), step=1e-7)


def test_plain_circle_in_a_batch(x64):
    def one(x):
        return mixed(deftjax.fit(x, (-4, 3), periodic=True, rounding=0, **LINE), 0.3)

    loss = jax.jit(jax.value_and_grad(lambda p: jax.vmap(one)(p["x"]).sum()))
    check(loss, {"x": two_peaks(600).reshape(2, 300)})


def test_plain_plane(x64):
    check(plane(**ITERATIVE), {"x": two_blobs()}, step=1e-5)


def test_default_plane(x64):
    """Through the clusters and their share, and frames that are straight, curved or cut."""

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        fit = deftjax.fit(p["x"], ((-np.inf, np.inf), (p["low"], np.inf)), atoms=False, **PLANE)
        return mixed(fit, jnp.zeros(2)) + fit.mean()[1]

    r = np.random.default_rng(0)
    towns = r.normal(size=(900, 2)) * np.repeat([1, 0.2, 0.3], 300)[:, None]
    towns += np.repeat([[0, 0], [3, 1], [-2, 3]], 300, axis=0)
    (u, v) = r.normal(size=(2, 900))
    for x in (two_blobs(900), two_blobs(900) @ [[1, 1], [0, 0.1]], towns, np.c_[u, u * u + v / 5]):
        check(loss, {"x": x, "low": np.quantile(x[:, 1], 0.02) + 1e-3}, step=1e-6)
    towns[10:] = np.nan
    few, failed = (
        loss({"x": x, "low": np.array(-9.0)})[1]["x"] for x in (towns, np.ones((900, 2)))
    )
    assert np.isfinite(few).all() and few[:10].all() and not few[10:].any() and not failed.any()


def test_default_cube(x64):
    """With more rows than frames are compared on."""
    u, v, w = np.random.default_rng(0).normal(size=(3, 1100))

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        fit = deftjax.fit(p["x"], weights=p["weights"], grid_size=8, rounding=0, warp=None)
        return fit.logpdf(np.zeros(3), tails=False) + fit.log_evidence / 100

    check(loss, {"x": np.c_[u, u * u + v / 3, u + w], "weights": 1 + np.tanh(v) / 2}, step=1e-8)


def test_counts_bounds_and_given_length_scale(x64):
    def loss(p):
        options = {"alpha": 2, "periodic": True, "length_scale": p["length"]}
        return mixed(deftjax.fit_counts(p["counts"], p["bounds"], **options), 0.3)

    counts = np.histogram(two_peaks(), 41)[0] + 0.1
    inputs = {"counts": counts, "bounds": np.array([-4.0, 4]), "length": np.array(0.7)}
    check(jax.jit(jax.value_and_grad(loss)), inputs)


def test_forward_over_reverse_inside_scan(x64):
    counts = np.histogram(two_peaks(), 40)[0] + 0.1
    direction = np.random.default_rng(0).normal(size=40)
    gradient = jax.grad(lambda n: jnp.log(deftjax.fit_counts(n, (0, 1), alpha=2).length_scale))

    def step(_, shift):
        return None, jax.jvp(gradient, (counts + shift * direction,), (direction,))

    _, (first, second) = jax.jit(lambda: jax.lax.scan(step, None, jnp.array([-1e-5, 0, 1e-5])))()
    expected = (first[2] - first[0]) / 2e-5
    assert np.linalg.norm(second[1] - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_float32_matches_float64_at_any_scale_of_loss(scale):
    inputs = line_inputs(two_peaks())
    _, single = line()(inputs, scale)
    with jax.enable_x64(True):
        double = jax.device_get(line()(inputs)[1])
    for name, expected in double.items():
        error = np.asarray(single[name], float) / scale - expected
        assert np.linalg.norm(error) < 1e-2 * np.linalg.norm(expected)


def test_float32_holds_in_second_order():
    x = np.random.default_rng(0).normal(size=300)
    counts = np.stack([np.histogram(one, 40, (-6, 6))[0] + 0.01 for one in (x, two_peaks())])

    @jax.jit
    def both(counts):
        gradient = jax.grad(lambda n: deftjax.fit_counts(n, (0, 1), alpha=2).entropy())
        return jax.jvp(gradient, (counts,), (jnp.cos(counts) * counts,))

    for one in counts:
        single = jax.device_get(both(one))
        with jax.enable_x64(True):
            double = jax.device_get(both(one))
        for ours, expected in zip(single, double):
            assert np.linalg.norm(ours - expected) < 1e-2 * np.linalg.norm(expected)


def test_float32_matches_float64_on_the_iterative_solver():
    inputs = {"x": two_blobs()}
    single = np.asarray(plane(**ITERATIVE)(inputs, 1e-12)[1]["x"], float)
    with jax.enable_x64(True):
        double = np.asarray(plane(**ITERATIVE)(inputs)[1]["x"])
    assert np.linalg.norm(1e12 * single - double) < 1e-2 * np.linalg.norm(double)


def test_at_the_smooth_end_of_the_range(x64):
    inputs = line_inputs(np.random.default_rng(0).normal(size=300))
    assert deftjax.fit(inputs["x"], (inputs["low"], None), **LINE).length_scale > 3
    check(line(**LINE), inputs)
    double = jax.device_get(line(**LINE)(inputs)[1]["x"])
    with jax.enable_x64(False):
        single = np.asarray(line(**LINE)(inputs)[1]["x"])
    assert np.linalg.norm(single - double) < 1e-2 * np.linalg.norm(double)


def test_padding_and_failures_get_exactly_zero():
    def loss(x, weights, shared):
        fits = deftjax.fit_many(x * shared, weights=weights, **LINE)
        return jnp.sum(jnp.where(fits.ok, fits.logpdf(shared) + fits.length_scale, 0))

    x, weights = np.stack([two_peaks(), np.full(300, 2.0), two_peaks(seed=1)]), np.ones((3, 300))
    weights[0, :5] = 0
    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    by_x, by_weights, by_shared = gradient(x, weights, 1.0)
    assert np.isfinite(by_shared) and np.isfinite(by_weights).all()
    assert not by_x[0, :5].any() and not by_x[1].any() and by_x[2].all()
    x[0, 5:9] = np.nan, np.nan, np.inf, -np.inf
    by_x_again = gradient(x, weights, 1.0)[0]
    assert np.isfinite(by_x_again).all() and not by_x_again[0, :9].any()
    np.testing.assert_array_equal(by_x_again[2], by_x[2])
