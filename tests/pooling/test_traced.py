"""Pooling in 2D, under transforms, and against independent solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import deftjax
from deftjax import Status
from deftjax._pooling import Borrowed, draw_exactly, modes_for
from deftjax._pooling.member import posed, settle

SMALL = {"grid_size": 24, "warp": "none", "rounding": 0}


def test_one_members_mode_evidence_and_draws(x64, r):
    counts = np.bincount(r.binomial(7, 0.3, 6), minlength=8).astype(float)
    modes = modes_for(jnp.ones(8), (False,))
    table, widths = np.asarray(modes.table), r.uniform(0.3, 1, modes.size)

    def log_masses(z):
        return special.log_softmax(z * widths @ table.T, axis=-1)

    best = optimize.minimize(lambda z: z @ z / 2 - log_masses(z) @ counts, 0 * widths, tol=1e-9)
    found = settle(posed(counts, modes, 0 * widths, np.diag(widths)), jnp.zeros(modes.size))
    np.testing.assert_allclose(found.z, best.x, atol=1e-4)
    before = log_masses(r.normal(size=(400_000, modes.size)))
    weights = np.exp(before @ counts)
    assert found.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.1)

    prior = Borrowed(
        0 * widths, np.diag(widths), jnp.ones(()), jnp.ones(()), jnp.zeros((2, modes.size))
    )
    drawn = np.exp(
        jax.jit(draw_exactly, static_argnums=4)(counts, modes, prior, jax.random.key(0), 4000)[0]
    )
    mean = np.average(np.exp(before), 0, weights)
    np.testing.assert_allclose(drawn.mean(0), mean, rtol=0.08)
    np.testing.assert_allclose(
        drawn.var(0), np.average((np.exp(before) - mean) ** 2, 0, weights), rtol=0.3
    )


def test_jit_of_vmap_equals_eager_calls(r):
    x = r.normal(r.normal(0, 0.5, (2, 6, 1)), 1, (2, 6, 30)) * (r.random((2, 6, 30)) > 0.3)
    x[1] += r.normal(0, 0.1, (6, 30))
    places = np.array([np.arange(6.0), [0, 1, 2, 3, 4, np.nan]])

    def ask(x, along):
        fits = deftjax.fit_many(x, along=along, **SMALL)
        return fits.density, fits.status, fits.at(2.5).density

    density, status, between = jax.jit(jax.vmap(ask))(x, places)
    assert not status[0].any() and np.isfinite(between).all()
    eager = ask(x[0], places[0])
    np.testing.assert_allclose(density[0], eager[0], atol=5e-3)
    np.testing.assert_allclose(between[0], eager[2], atol=5e-3)
    assert status[1, 5] == Status.BAD_ALONG and np.isfinite(density[1, :5]).all()


@pytest.mark.parametrize("dim", [1, 2])
def test_gradients_pass_through_what_is_learned(dim, x64, r):
    x = r.normal(r.normal(0, 0.5, (5, 1, dim)), 1, (5, 30, dim))
    options = SMALL | {"bounds": (-6, 6), "atoms": False} | ({"grid_size": 8} if dim == 2 else {})

    def loss(x):
        return deftjax.fit_many(x, pool=True, **options)[0].logpdf(np.full(dim, 0.4)).sum()

    both, step = jax.jit(jax.value_and_grad(loss)), r.normal(size=x.shape)
    # The first member's rows stay, so all that it feels comes from the others.
    step[0] = 0
    slope = (both(x + 1e-5 * step)[0] - both(x - 1e-5 * step)[0]) / 2e-5
    assert abs(slope) > 1e-3 and np.sum(both(x)[1] * step) == pytest.approx(float(slope), rel=0.02)


def test_planes(r, tmp_path):
    tilts = np.linspace(-0.7, 0.7, 16)
    truths = [stats.multivariate_normal([0, 0], [[1, t], [t, 1]], seed=r) for t in tilts]
    x, points = np.array([truth.rvs(30) for truth in truths]), r.normal(size=(500, 2))

    def error(fits):
        return np.mean(
            [np.abs(q - truth.pdf(points)) for q, truth in zip(fits.pdf(points), truths)]
        )

    fits, ordered = (
        deftjax.fit_many(x, pool=True, along=along, grid_size=24) for along in (None, tilts)
    )
    own = np.mean(
        [np.abs(stats.gaussian_kde(one.T)(points.T) - t.pdf(points)) for one, t in zip(x, truths)]
    )
    assert error(ordered) < error(fits) < 0.6 * own
    covariance = ordered.at(0.5).covariance()
    assert covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) == pytest.approx(
        0.5, abs=0.15
    )
    deftjax.save(tmp_path / "marginal.npz", fits[0].project(0))
    low, high = deftjax.load(tmp_path / "marginal.npz").posterior(0, 400).mean().interval(0.99)
    assert low < 0 < high < 0.5


def test_a_new_members_gradient_in_float32(r):
    x = r.normal(size=8)
    fits = deftjax.fit_many(
        r.normal(r.normal(0, 0.5, (40, 1)), 1, (40, 20)), pool=True, grid_size=64
    )
    both = jax.jit(jax.value_and_grad(lambda shift: fits.update(x + shift).mean()))
    slope = float(both(0.1)[0] - both(-0.1)[0]) / 0.2
    assert 0.4 < slope < 0.9 and both(0.0)[1] == pytest.approx(slope, rel=0.1)


def test_the_default_under_jit_with_no_point_masses(r):
    x = r.normal(r.normal(0, 0.5, (40, 1)), 1, (40, 20))

    def ask(x):
        fits = deftjax.fit_many(x, pool=True, grid_size=64)
        return fits.mean(), fits.typical.std()

    (means, spread), eager = jax.jit(ask)(x), ask(x)
    np.testing.assert_allclose([*means, spread], [*eager[0], eager[1]], atol=2e-3)
