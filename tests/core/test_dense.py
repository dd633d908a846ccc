"""Field, evidence and ℓ* against a dense solve, closed forms and SUFTware."""

import jax
import numpy as np
import pytest
import suftware
from helpers import LINE, Dense, approx, distance, two_blobs, two_peaks

import deftjax

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")


def counts_on(*shape):
    x = two_peaks() if len(shape) == 1 else two_blobs() - 1
    return np.histogramdd(x.reshape(len(x), -1), shape, [(-4, 4)] * len(shape))[0]


@pytest.mark.parametrize(
    ("shape", "alpha", "periodic", "padded", "double"),
    [
        ((40,), 1, False, None, False),
        ((40,), 2, False, None, True),
        ((40,), 3, False, None, False),
        ((40,), 3, False, None, True),
        ((40,), 4, False, None, False),
        ((41,), 2, True, (41,), False),
        ((41,), 3, True, (41,), True),
        ((12, 9), 3, (False, True), (18, 9), True),
    ],
)
def test_field_evidence_and_peak(shape, alpha, periodic, padded, double):
    counts = counts_on(*shape)
    dense = Dense(counts, alpha, padded)
    with jax.enable_x64(double):
        fit = deftjax.fit_counts(counts, (0, 1), alpha=alpha, periodic=periodic)
        path = jax.device_get(fit.path())
    length = np.ravel(fit.length_scale)[0]
    assert fit.density.dtype == (np.float64 if double else np.float32)
    assert length == approx(dense.best_length(), rel=1e-4 if double else 2e-3)
    assert distance(fit.density, dense.mass(length)) < (1e-7 if double else 1e-4)

    lengths = path.length_scales.reshape(64, -1)[:, 0]
    near = np.flatnonzero(lengths < 4 * length)[::4]
    expected = [dense.log_evidence(x) - dense.log_evidence(length) for x in lengths[near]]
    found = path.log_evidence[near] - float(fit.log_evidence)
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=0 if double else 1e-3)
    assert path.log_evidence.max() == approx(float(fit.log_evidence), abs=1e-3)
    assert distance(path.densities[near[-1]], dense.mass(lengths[near[-1]])) < 1e-3


def test_iterative_solver_beyond_its_dense_block():
    counts = counts_on(20, 20)
    dense, fit = Dense(counts, 3, (30, 30)), deftjax.fit_counts(counts, (0, 1), alpha=3)
    length = float(fit.length_scale[0])
    assert distance(fit.density, dense.mass(length)) < 1e-4
    below, at, above = (dense.log_evidence(length * factor) for factor in (0.96, 1, 1.04))
    assert at > max(below, above)


def test_float32_holds_on_concentrated_periodic_data():
    counts = np.zeros(41)
    counts[[9, 10, 11, 12, 13, 16, 17]] = 3, 40, 90, 30, 2, 25, 9
    single = deftjax.fit_counts(counts, (0, 1), alpha=4, periodic=True)
    dense, length = Dense(counts, 4, (41,)), float(single.length_scale)
    below, at, above = (dense.log_evidence(length * factor) for factor in (0.99, 1, 1.01))
    assert at > max(below, above)


@pytest.mark.parametrize("alpha", [1, 4])
def test_a_periodic_line_has_one_answer_by_either_solver_wherever_its_seam_lies(alpha):
    counts = counts_on(41)
    with jax.enable_x64():
        by_fft = deftjax.fit_counts(counts, (0, 1), alpha=alpha, periodic=True, solver="spectral")
        density, length = np.asarray(by_fft.density), float(by_fft.length_scale)
    for shift in (0, 17, -10):
        fit = deftjax.fit_counts(np.roll(counts, shift), (0, 1), alpha=alpha, periodic=True)
        assert distance(np.roll(fit.density, -shift), density) < 1e-3
        assert fit.length_scale == approx(length, rel=2e-3)
        assert fit.log_evidence == approx(by_fft.log_evidence, abs=1e-2)


def test_infinite_length_scale_is_the_maximum_entropy_density():
    counts, x = counts_on(40), np.linspace(-1, 1, 40)
    fit = deftjax.fit_counts(counts, (0, 1), alpha=3, length_scale=np.inf)
    log_density = np.log(np.asarray(fit.density, float))
    np.testing.assert_allclose(np.polyval(np.polyfit(x, log_density, 2), x), log_density, atol=1e-4)
    for moment in (x, x * x):
        matched = np.average(moment, weights=np.asarray(fit.density))
        assert matched == approx(np.average(moment, weights=counts), abs=1e-5)
    chosen = deftjax.fit_counts(counts, (0, 1), alpha=3)
    assert chosen.maxent_log_ratio() == approx(chosen.log_evidence - fit.log_evidence, abs=1e-2)


def test_flat_counts_have_the_evidence_of_a_uniform_density():
    fit = deftjax.fit_counts(np.full(41, 10.0), (0, 3), alpha=2, periodic=True)
    assert fit.ok
    assert fit.log_evidence == approx(-410 * np.log(3), abs=0.01)
    np.testing.assert_allclose(fit.density, 1 / 3, rtol=1e-5)


def test_a_dip_in_the_evidence_does_not_end_the_search():
    x = (np.arange(192) + 0.5) / 192
    counts = np.random.default_rng(0).poisson(30 * (1 + 0.6 * np.sin(2 * np.pi * 24 * x)))
    fit = deftjax.fit_counts(counts, (0, 1), alpha=3)
    evidence = np.asarray(fit.path().log_evidence)
    assert evidence[: evidence.argmax()].min() < evidence[0] - 20 < fit.log_evidence - 100


@pytest.mark.parametrize(
    "x", [[2.635, 7.817, 15.406, 7.889, 7.785], [6.357, 19.333, 1.993, 6.379, 1.795]]
)
def test_a_handful_of_samples_reach_the_highest_peak(x):
    fit = deftjax.fit(x, alpha=3)
    scan = fit.path(length_scales=np.geomspace(5, 0.04, 64))
    assert scan.log_evidence.max() < fit.log_evidence + 0.05


def test_the_grid_sets_the_resolution_and_not_the_prior():
    coarse, fine = (deftjax.fit(two_peaks(), (-5, 5), alpha=3, grid_size=g) for g in (192, 20_000))
    assert coarse.length_scale == approx(fine.length_scale, rel=0.01)
    assert deftjax.geodesic_distance(coarse, fine) < 0.005


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_open_fit_agrees_with_suftware():
    x = two_peaks()
    theirs = suftware.DensityEstimator(
        x, num_grid_points=40, bounding_box=[-5, 5], num_posterior_samples=0, resolution=0.02
    )
    ours = deftjax.fit(x, (-5, 5), binning="nearest", **LINE)
    np.testing.assert_allclose(ours.grid.centers[0], theirs.grid, atol=1e-5)
    assert distance(ours.density, theirs.values) < 0.01
