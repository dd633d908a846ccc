"""The user's own likelihood: against counts, a dense solve, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, distance, two_blobs, two_peaks, two_peaks_pdf
from scipy import optimize, stats

import deftjax
from deftjax import core

BOX, CELLS = (-5, 5), 40
CENTRES = -5 + (np.arange(CELLS) + 0.5) / 4


def direct(log_density, counts):
    return jnp.sum(counts * log_density)


def blurred(log_density, kernel, counts):
    return jnp.sum(counts * jnp.log(kernel @ jnp.exp(log_density)))


def noisy(n=2000, width=0.5):
    seen = two_peaks(n) + width * np.random.default_rng(1).normal(size=n)
    counts = np.histogram(seen, CELLS, BOX)[0].astype(float)
    return stats.norm.pdf(CENTRES[:, None], CENTRES, width) / 4, counts


@pytest.mark.parametrize("n", [30, 1000, 10**6])
@pytest.mark.parametrize("periodic", [False, True])
def test_direct_counts_agree_with_fit(n, periodic):
    prior = core.Prior(CELLS, BOX, periodic=periodic)
    counts = prior.count(two_peaks(n))
    best = core.solve(prior, core.Likelihood(direct, (counts,)))
    fit = deftjax.fit_counts(counts, BOX, alpha=3, periodic=periodic)
    assert best.log_evidence == approx(fit.log_evidence, abs=0.01, rel=1e-6)
    assert distance(best.density, fit.density) < 1e-3
    assert best.length_scale == approx(fit.length_scale, rel=0.01) or fit.length_scale > 10


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_planes_and_spaces(dim):
    prior = core.Prior(10 if dim == 2 else 5, [(-3, 6)] * dim, 2)
    counts = prior.count(two_blobs(dim=dim))
    best, known = (core.solve(prior, data) for data in (core.Likelihood(direct, (counts,)), counts))
    assert distance(best.density, known.density) < 1e-3
    assert best.log_evidence == approx(known.log_evidence, abs=0.02)


def test_one_that_is_not_concave_agrees_with_a_dense_solve(x64):
    (kernel, counts), length = noisy(), 0.6
    difference = np.diff(np.eye(CELLS), 3, axis=0) * 4**3

    def action(field, length):
        level = jax.nn.logsumexp(-field) - np.log(CELLS)
        energy = length**5 * jnp.sum((difference @ field) ** 2) / 8
        return energy + level**2 - blurred(-field - level - np.log(10), kernel, counts)

    def dense(length):
        value, slope, bend = map(jax.jit, (action, jax.grad(action), jax.hessian(action)))
        start = CENTRES**2 / 4
        field = optimize.minimize(value, start, (length,), "trust-exact", slope, bend, tol=1e-9).x
        occam = np.linalg.slogdet(bend(field, length))[1] - (CELLS - 3) * 5 * np.log(length)
        return field, -value(field, length) - occam / 2

    best = core.solve(core.Prior(CELLS, BOX), core.Likelihood(blurred, (kernel, counts)))
    length = float(best.length_scale)
    (_, below), (field, peak), (_, above) = (dense(length * f) for f in (1 / 1.02, 1, 1.02))
    assert distance(best.density, np.exp(-field)) < 1e-6
    assert peak > above and peak - above == approx(peak - below, rel=0.05)
    assert distance(best.density, two_peaks_pdf(CENTRES)) < 0.12


def test_gradients_reach_what_it_closes_over(x64):
    counts, prior = noisy()[1], core.Prior(CELLS, BOX, 2)

    def loss(width, order):
        kernel = jax.scipy.stats.norm.pdf(CENTRES[:, None], CENTRES, width)
        likelihood = core.Likelihood(lambda q: blurred(q[order], kernel[:, order], counts))
        best = core.solve(prior, likelihood, base=-width * jnp.abs(CENTRES))
        return best.log_evidence / 1000 + best.density[12] + best.length_scale

    orders = np.tile(np.arange(CELLS)[::-1], (3, 1))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
        0.5 + np.array([-1e-5, 0, 1e-5]), orders
    )
    assert slopes[1] == approx((values[2] - values[0]) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("periodic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_draws_match_those_for_counts_and_cover_the_truth(periodic):
    prior, key = core.Prior(CELLS, BOX, periodic=periodic), jax.random.key(0)
    counts = np.histogram(two_peaks(1000), CELLS, BOX)[0].astype("f")
    draws = core.draw(key, prior, core.Likelihood(direct, (counts,)))
    known = deftjax.fit_counts(counts, BOX, alpha=3, periodic=periodic).posterior(1)
    assert draws.densities.shape == (400, CELLS) and draws.effective_sample_size > 150
    np.testing.assert_allclose(draws.densities.sum(1) / 4, 1, rtol=1e-5)
    np.testing.assert_allclose(
        draws.densities.std(0)[8:30], known.densities.std(0)[8:30], rtol=0.25
    )
    assert np.median(draws.length_scales) == approx(np.median(known.length_scales), rel=0.1)
    lower, upper = np.quantile(draws.densities, [0.025, 0.975], axis=0)
    assert np.mean((lower < two_peaks_pdf(CENTRES)) & (two_peaks_pdf(CENTRES) < upper)) > 0.75


def test_draws_for_counts_at_one_length():
    prior = core.Prior(CELLS, BOX)
    counts = prior.count(two_peaks())
    draw = jax.vmap(lambda counts: core.draw(jax.random.key(0), prior, counts, 0.7, n=50))
    draws = draw(jnp.stack([counts, -counts]))
    assert distance(draws.densities[0].mean(0), core.solve(prior, counts, 0.7).density) < 0.08
    assert np.all(draws.length_scales[0] == np.float32(0.7)) and np.all(
        np.isnan(draws.densities[1])
    )


@pytest.mark.parametrize("counts", [np.zeros(CELLS, "f"), np.full(CELLS, np.nan, "f")])
def test_one_that_says_nothing_has_not_converged(counts):
    best = core.solve(core.Prior(CELLS, BOX), core.Likelihood(direct, (jnp.asarray(counts),)))
    assert not best.converged and np.all(np.isnan(best.density))


@pytest.mark.parametrize(
    ("size", "data", "message"),
    [
        (1025, core.Likelihood(jnp.sum), "limit of 1,024 cells"),
        (CELLS, core.Likelihood(jnp.exp), "must return one float32 number"),
        (CELLS, jnp.sum, "Pass it as `core.Likelihood"),
    ],
)
def test_wrong_arguments(size, data, message):
    with pytest.raises(ValueError, match=message):
        core.solve(core.Prior(size, BOX), data)
