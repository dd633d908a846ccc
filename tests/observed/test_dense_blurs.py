"""Indirect fits against a dense NumPy solve, with one row of the kernel for each datum."""

import numpy as np
import pytest
from helpers import Dense, approx, distance, eager, two_blobs, two_peaks
from scipy import stats

import deftjax

pytestmark = pytest.mark.usefixtures("x64")
CELLS = 40
EDGES = np.linspace(0, 1, CELLS + 1)
OPTIONS = {"bounds": (0, 1), "alpha": 2, "grid_size": CELLS}
# Twenty points across each cell.
FINE = (np.arange(20 * CELLS) + 0.5) / (20 * CELLS)


class DenseBlurred(Dense):
    """S = ½ φ·βΔφ + Σ E m − Σ n ln (R m), minimised by EM steps."""

    def __init__(self, counts, kernel, exposure, alpha=2, padded=None):
        super().__init__(np.full(exposure.shape, counts.sum() / exposure.size), alpha, padded)
        self.data, self.exposure = counts[counts != 0], np.zeros(self.inside.size)
        self.kernel = np.zeros((self.data.size, self.inside.size))
        self.kernel[:, self.inside], self.exposure[self.inside] = (
            kernel[counts != 0],
            exposure.ravel(),
        )

    def action(self, field, prior):
        m = self.expected(field)
        return field @ prior @ field / 2 + self.exposure @ m - self.data @ np.log(self.kernel @ m)

    def solve(self, length):
        prior, field = self.prior(length), np.zeros(self.inside.size)
        for _ in range(3000):
            m = self.expected(field)
            shares = self.kernel * m / (self.kernel @ m)[:, None]
            seen, imputed = self.exposure * m, self.data @ shares
            step = np.linalg.solve(prior + np.diag(seen), seen - imputed - prior @ field)
            field = field + step / max(1, np.abs(step).max())
            if np.abs(step).max() < 1e-8:
                break
        return field, prior + np.diag(seen - imputed) + shares.T * self.data @ shares


def agrees(estimate, dense, tolerance):
    length = float(estimate.length_scale)
    assert distance(estimate.density, dense.mass(length)) < tolerance
    # The true determinant has its peak there.
    before, at, after = (dense.log_evidence(length * np.exp(h)) for h in (-0.02, 0, 0.02))
    assert abs(0.01 * (after - before) / (after - 2 * at + before)) < 10 * tolerance + 1e-3


def by_cell(values):
    return values.reshape(len(values), CELLS, -1).mean(axis=2)


def unit_samples(n=400):
    return np.clip((two_peaks(n) + 4) / 8, 0.01, 0.99)


def test_a_response_with_losses_and_other_bins(r):
    matrix = np.diff(
        stats.norm.cdf(np.linspace(-0.1, 1.1, 26)[:, None], FINE[10::20], 0.06), axis=0
    )
    matrix *= np.linspace(0.3, 1, CELLS)
    counts = r.poisson(matrix @ np.histogram(unit_samples(2000), EDGES)[0]).astype(float)
    estimate = deftjax.fit_counts(counts, (0, 1), response=matrix, alpha=2)
    # The scale of the efficiency is free, and the prior counts the events that were seen.
    agrees(estimate, DenseBlurred(counts, matrix, matrix.sum(axis=0)), 1e-5)


def test_errors_that_differ_by_row(r):
    errors = r.uniform(0.03, 0.09, 400)
    y = unit_samples() + errors * r.normal(size=400)
    # Linear binning collects from a cell either way.
    places, tent = FINE[10::20, None] + np.linspace(-1, 1, 21) / CELLS, np.bartlett(21) / 10
    kernel = (
        stats.norm.pdf(y[:, None, None], places - 0.5 / (20 * CELLS), errors[:, None, None]) @ tent
    )
    dense = DenseBlurred(np.ones(400), kernel, np.ones(CELLS))
    agrees(deftjax.fit(y, errors=errors, **OPTIONS), dense, 3e-3)


def test_uneven_and_open_bins():
    edges = np.array([-np.inf, 0.14, 0.21, 0.283, 0.35, 0.47, 0.55, 0.66, 0.8, np.inf])
    counts = np.histogram(unit_samples(2000), edges)[0].astype(float)
    kernel = np.diff(np.clip((edges[:, None] - EDGES[:-1]) * CELLS, 0, 1), axis=0)
    estimate = deftjax.fit_intervals(
        edges[:-1], edges[1:], repeats=counts, binning="nearest", **OPTIONS
    )
    agrees(estimate, DenseBlurred(counts, kernel, np.ones(CELLS)), 1e-4)


def test_noisy_intervals_with_a_selection():
    edges, chance = np.r_[-np.inf, np.linspace(0.1, 0.8, 9), np.inf], 0.2 + EDGES[1:] - 0.5 / CELLS
    counts = np.histogram(unit_samples(2000), edges)[0].astype(float)
    kernel = by_cell(np.diff(stats.norm.cdf(edges[:, None], FINE, 0.04), axis=0)) * chance
    options = OPTIONS | {"errors": 0.04, "selection": lambda x: 0.2 + x, "binning": "nearest"}
    estimate = deftjax.fit_intervals(edges[:-1], edges[1:], repeats=counts, **options)
    agrees(estimate, DenseBlurred(counts, kernel, chance), 1e-4)


def test_delayed_entry(r):
    x, entry = unit_samples(1000), r.choice(EDGES[[0, 0, 8, 14]], 1000)
    x, entry = (np.floor(x[x > entry] * CELLS) + 0.5) / CELLS, entry[x > entry]
    starts, entered = np.unique(entry, return_counts=True)
    # Each row's chance is over that of exceeding its entry, and no longer over the whole.
    kernel = np.vstack([np.eye(CELLS), FINE[10::20] > starts[:, None], np.ones(CELLS)])
    counts = np.r_[np.histogram(x, EDGES)[0], -entered, len(x)].astype(float)
    estimate = deftjax.fit_intervals(x, x, entry=entry, binning="nearest", **OPTIONS)
    agrees(estimate, DenseBlurred(counts, kernel, np.ones(CELLS)), 1e-4)


def test_the_evidence_is_the_probability_of_the_intervals(r):
    x = unit_samples()
    exact = deftjax.fit(x, errors=1e-9, **OPTIONS)
    narrow = deftjax.fit_intervals(x - 1e-6, x + 1e-6, **OPTIONS)
    assert narrow.log_evidence - 400 * np.log(2e-6) == approx(exact.log_evidence, abs=0.01)
    wide = [deftjax.fit_intervals(x - h, x + h, **OPTIONS).log_evidence for h in (0.02, 0.025)]
    assert wide[1] - wide[0] == approx(400 * np.log(0.025 / 0.02), abs=0.5)


def test_correlated_noise_in_the_plane():
    x, size = np.clip((two_blobs(3000) + 3) / 9, 0.01, 0.99), 10
    covariance = 0.1**2 * np.array([[1, 0.6], [0.6, 1.2]])
    options = {"grid_size": size, "length_scale": 0.1, "alpha": 2, "binning": "nearest"}
    estimate = eager(x, (0, 1), errors=covariance, **options)
    edges = np.r_[-5, np.arange(1, size) / size, 5]
    corners = np.stack(np.meshgrid(edges, edges, indexing="ij"), axis=-1)
    middles = (np.indices((size, size)).reshape(2, -1).T + 0.5) / size
    below = stats.multivariate_normal(cov=covariance).cdf(corners[:, :, None] - middles)
    kernel = np.maximum(np.diff(np.diff(below, axis=0), axis=1), 0).reshape(size**2, -1)
    counts = np.histogram2d(*x.T, [edges, edges])[0].ravel()
    dense = DenseBlurred(counts, kernel, np.ones((size, size)), padded=(15, 15))
    assert distance(estimate.density, dense.mass(0.1)) < 2e-3
