"""Rows beyond the bounds, with `outside="keep"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, PLANE, approx, eager, two_blobs, two_peaks

import deftjax

BOX = (-5, 5)


def kept(x, bounds=BOX, **options):
    return eager(x, bounds, outside="keep", **(LINE | options))


def test_rows_inside_are_untouched():
    np.testing.assert_array_equal(
        kept(two_peaks()).density, eager(two_peaks(), BOX, **LINE).density
    )


def test_a_regression_cannot_gain_by_losing_rows(r):
    x = r.normal(size=300)
    y = 2 * x + r.gamma(2, 0.4, size=300)

    def evidence(slope):
        return deftjax.fit(y - slope * x, BOX, outside="keep", rounding=0, **LINE).log_evidence

    slopes = jnp.array([-1e4, -100, -10, -2, 0, 1, 2, 3, 6, 100])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(evidence)))(slopes)
    assert np.all(np.diff(values[:7]) > 0) and np.all(np.diff(values[6:]) < 0)
    assert np.all((gradients * (2 - slopes) > 0) | (slopes == 2))


def test_the_tail_is_continuous_and_holds_half_a_cell(r):
    x, far = r.uniform(-5, 5, 2000), np.r_[0, np.geomspace(1e-3, 1e30, 200)]
    values = np.array([kept(np.r_[x, 5 + d]).log_evidence for d in far], float)
    assert values[1] == approx(values[0], abs=0.03) and np.all(np.diff(values) < 0)
    mass = np.trapezoid(np.exp(values - values[0])[1:] * far[1:], np.log(far[1:]))
    # Past the half cell, a row has the mean density in place of the edge's.
    assert mass * kept(x).pdf(5.0) == approx(1 / 40 / 2, rel=0.04)


@pytest.mark.parametrize("bounds", [BOX, (-5, None)])
def test_no_finite_row_is_dropped(bounds):
    fit = eager(np.r_[two_peaks(), -8, -1e9, np.nan], bounds, outside="keep")
    assert fit.ok and fit.num_dropped == 1 and fit.counts.sum() == approx(302)
    assert np.isfinite(kept(two_peaks() - 1e3, bounds).log_evidence)


def test_kept_rows_raise_no_spike(r):
    fit = deftjax.fit(r.normal(size=1000), (-1, 1), alpha=3, outside="keep")
    assert fit.pdf(0.99) == approx(0.24 + 0.32 / 2, abs=0.08) and fit.status == deftjax.Status.OK


@pytest.mark.parametrize("bounds", [(-4, 4), (None, 4)])
def test_dropped_rows_are_charged_too(bounds, r):
    x, moved = r.normal(size=500), np.arange(500) < 400

    def evidence(shift):
        return deftjax.fit(x + shift * moved, bounds, rounding=0, **LINE).log_evidence

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(evidence)))(jnp.array([0.0, 20, 1e3]))
    assert np.all(np.diff(values) < -1000) and np.all(slopes[1:] < 0)
    once, often = (eager(np.tile(x + 20 * moved, n), bounds, **LINE).log_evidence for n in (1, 200))
    assert once == approx(values[1], rel=1e-3) and often < 200 * once
    if bounds[0] is not None:
        streamed = (
            deftjax.Accumulator(bounds, grid_size=40).add(x[:250] + 20).add((x + 20 * moved)[250:])
        )
        assert streamed.fit(alpha=3).log_evidence == approx(once, rel=1e-3)


def test_repeats_weights_and_batches():
    x, times = np.r_[two_peaks(), 9], np.r_[np.ones(300), 2]
    twice = kept(np.r_[x, 9], rounding=0).log_evidence
    assert kept(x, repeats=times, rounding=0).log_evidence == approx(twice, rel=1e-5)
    assert kept(x, weights=2 - times).log_evidence == approx(kept(x[:-1]).log_evidence, rel=1e-5)
    fits = deftjax.fit_many([x, x[:-1]], BOX, outside="keep", **LINE)
    assert fits.log_evidence[0] == approx(kept(x).log_evidence)


@pytest.mark.parametrize("dim", [2, 3])
def test_every_axis_is_charged(dim):
    x, options = two_blobs(dim=dim), PLANE if dim == 2 else {"grid_size": 8}
    near, far = (kept(np.r_[x, [[d] * dim]], (-4, 7), **options) for d in (1e3, 1e6))
    assert near.num_dropped == 0
    assert 1 < (near.log_evidence - far.log_evidence) / (dim * np.log(1e3)) < 1.3


def test_wrong_arguments():
    with pytest.raises(ValueError, match="`outside` must be one of"):
        deftjax.fit(two_peaks(), BOX, outside="clip")
    with pytest.raises(ValueError, match="cannot be combined with errors"):
        kept(two_peaks(), errors=0.1)
