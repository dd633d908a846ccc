"""Data, and a dense NumPy solve that shares no code with the library."""

import functools
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, signal, stats

import deftjax

FORMATS = Path(__file__).parent / "formats"
# Shared between test files, so that they share compilations.
LINE = {"alpha": 3, "grid_size": 40}
PLANE = {"grid_size": 16}


def approx(expected, **tolerances):
    return pytest.approx(float(expected), **tolerances)


def two_peaks(n=300, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(n) < 0.5, rng.normal(-2, 0.6, n), rng.normal(0.5, 1.0, n))


def two_blobs(n=400, seed=0, dim=2):
    x = np.random.default_rng(seed).normal(size=(n, dim))
    x[: n // 3] += 2.5
    return x


def rain(n, seed=0):
    """Against the temperature, which makes a dry day more likely."""
    rng = np.random.default_rng(seed)
    temperature = rng.normal(12, 6, n)
    wet = rng.logistic(15, 5, n) > temperature
    return np.c_[wet * rng.gamma(2, 2, n), temperature]


def modes(density):
    density = np.concatenate([[0], density, [0]])
    return len(signal.find_peaks(density, prominence=0.01 * density.max())[0])


def distance(p, q):
    p, q = (np.sqrt(np.ravel(x) / np.sum(x)) for x in (np.asarray(p, float), np.asarray(q, float)))
    return 4 * np.arcsin(np.linalg.norm(p - q) / 2)


class Dense:
    """The plain model on a unit box, with Δ as a matrix. `padded` is the periodic grid, if any."""

    def __init__(self, counts, alpha, padded=None):
        self.shape, self.alpha, self.total = counts.shape, alpha, counts.sum()
        if padded is None:
            difference = np.diff(np.eye(counts.size), alpha, axis=0) * counts.size**alpha
            self.delta, self.nullity = difference.T @ difference / counts.size, alpha
            self.inside = np.ones(counts.size, bool)
        else:
            laplacian = 0
            for axis, (size, cells) in enumerate(zip(padded, self.shape)):
                step = (np.roll(np.eye(size), 1, axis=0) - np.eye(size)) * cells
                factors = [step.T @ step if a == axis else np.eye(n) for a, n in enumerate(padded)]
                laplacian = laplacian + functools.reduce(np.kron, factors)
            self.delta, self.nullity = np.linalg.matrix_power(laplacian, alpha) / counts.size, 1
            inside = np.zeros(padded, bool)
            inside[tuple(slice(n) for n in self.shape)] = True
            self.inside = inside.ravel()
        self.counts = np.zeros(self.inside.size)
        self.counts[self.inside] = counts.ravel()

    def prior(self, length):
        return float(length) ** (2 * self.alpha - len(self.shape)) * self.delta

    def expected(self, field):
        return self.inside * np.exp(-field * self.inside) * self.total / self.inside.sum()

    def action(self, field, prior):
        return field @ prior @ field / 2 + self.counts @ field + self.expected(field).sum()

    def solve(self, length):
        """The best field, and the Hessian there."""
        prior, field = self.prior(length), np.zeros(self.inside.size)
        for _ in range(200):
            m = self.expected(field)
            hessian = prior + np.diag(m)
            step = np.linalg.solve(hessian, m - self.counts - prior @ field)
            with np.errstate(over="ignore"):
                while self.action(field + step, prior) > self.action(field, prior) + 1e-5:
                    step /= 2
            field = field + step
            if np.abs(step).max() < 1e-7:
                break
        return field, hessian

    def mass(self, length):
        return (self.expected(self.solve(length)[0]) / self.total)[self.inside].reshape(self.shape)

    def log_evidence(self, length):
        """Up to a constant."""
        field, hessian = self.solve(length)
        log_beta = (2 * self.alpha - len(self.shape)) * np.log(float(length))
        occam = np.linalg.slogdet(hessian)[1] - (field.size - self.nullity) * log_beta
        return -self.action(field, self.prior(length)) - occam / 2

    def best_length(self):
        def cost(log_length):
            return -self.log_evidence(np.exp(log_length))

        scan = np.linspace(np.log(0.02), np.log(0.3), 12)
        i = np.argmin([cost(x) for x in scan])
        return np.exp(optimize.minimize_scalar(cost, scan[i - 1 : i + 2], tol=1e-7).x)


ROWS = 10_000


@jax.jit
def _masked(x, mask, bounds):
    return deftjax.fit(x, bounds, weights=mask)


def jitted(x, bounds=(None, None)):
    """One compilation serves every case: padding is masked, and infinite bounds are automatic."""
    bounds = [infinite if end is None else end for end, infinite in zip(bounds, (-np.inf, np.inf))]
    return _masked(np.resize(x, ROWS), np.arange(ROWS) < len(x), np.array(bounds, float))


def eager(*args, **options):
    with warnings.catch_warnings(action="ignore", category=deftjax.FitWarning):
        return deftjax.fit(*args, **options)


def ask_everything(fit, x, key):
    """One answer of every kind that an estimate gives."""
    grid, posterior = fit.grid, fit.posterior(key)
    answers = [fit.pdf(x), fit.logpdf(x), fit.sample(key, 5), fit.counts, fit.ok, fit.path(4)]
    answers += [fit.entropy(), fit.mean(), fit.kurtosis(), fit.marginal(0), fit.contour_levels()]
    answers += [grid.centers, grid.edges, grid.bounds, grid.volumes, grid.warped]
    answers += [posterior.band(), posterior.mean().std, posterior.entropy().interval()]
    answers += [fit.summarize(lambda density, grid: density * density), posterior.densities]
    answers.append(deftjax.geodesic_distance(fit, fit))
    assert repr(fit) and repr(posterior) and repr(posterior.mean())
    if grid.ndim > 1:
        return [*answers, fit.mutual_information()]
    return [*answers, fit.cdf(x), fit.ppf(0.3), fit.maxent_log_ratio()]


def with_noise(x, seed=1):
    """And its standard deviations."""
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.2, 0.6, np.shape(x)) * np.std(x, axis=0)
    return x + errors * rng.normal(size=np.shape(x)), errors


def as_intervals(x, seed=1):
    """A third exact, a third open to censoring from the right, and a third in brackets."""
    rng, kind = np.random.default_rng(seed), np.arange(len(x)) % 3
    limits, width = rng.permutation(x), rng.uniform(0.3, 1, len(x)) * np.std(x)
    start = x - width * rng.random(len(x))
    lower = np.choose(kind, [x, np.minimum(x, limits), start])
    return lower, np.choose(kind, [x, np.where(x > limits, np.inf, x), start + width])


def two_peaks_pdf(x):
    return (stats.norm.pdf(x, -2, 0.6) + stats.norm.pdf(x, 0.5, 1.0)) / 2


def metropolis(r, n, step=2.4):
    """A random walk on a standard normal, which stays put when it refuses a move."""
    x, moves, thresholds = np.zeros(n), step * r.normal(size=n), np.log(r.random(n))
    for i in range(1, n):
        there = x[i - 1] + moves[i]
        x[i] = there if thresholds[i] < (x[i - 1] ** 2 - there**2) / 2 else x[i - 1]
    return x


def atoms_of(estimate):
    locations, masses, _ = (np.asarray(x).tolist() for x in estimate.atoms)
    return {location: mass for location, mass in zip(locations, masses) if mass > 0}


def mesh(low, high, inside, outside):
    """Edges, from far before a box to far past it."""
    far = (high - low) * np.geomspace(1e-7, 1e4, outside)
    return np.r_[low - far[::-1], np.linspace(low, high, inside), high + far]


def check_the_whole_space(fit, cells, tolerance):
    """Its mass, the share of that past the box, its samples and their p-values."""
    box = np.asarray(fit.grid.bounds, float)
    edges = [mesh(*ends, cells, cells) for ends in box]
    points = np.stack(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in edges), indexing="ij"), -1)
    masses = np.asarray(fit.pdf(points)) * np.prod(
        np.meshgrid(*map(np.diff, edges), indexing="ij"), 0
    )
    drawn = np.asarray(fit.sample(0, 100_000))
    past = [np.any((x < box[:, 0]) | (x > box[:, 1]), axis=-1) for x in (points, drawn)]
    assert masses.sum() == approx(1, abs=tolerance)
    assert past[1].mean() == approx(masses[past[0]].sum(), rel=0.15, abs=1e-4)
    levels = np.array([0.01, 0.1, 0.5])
    shares = np.mean(np.asarray(fit.p_value(drawn[:20_000]))[:, None] <= levels, axis=0)
    np.testing.assert_allclose(shares, levels, rtol=0.2)
