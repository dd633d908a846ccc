"""Do 90% bands cover the truth 90% of the time?

    python -m bench.calibration [1] [2] [3] [4]

Truths from the prior are made here with NumPy. The length scale is not told to the fit.
"""

import dataclasses
import functools
import itertools
import sys
import warnings

import jax
import numpy as np
from scipy import signal, stats

import deftjax

from .densities import ONE, paper_mixture
from .hard_densities import HARD, random_mixture
from .timing import banner


def periodic_truth(rng, shape, alpha, length):
    laplacian = sum(
        np.meshgrid(*(4 * np.sin(np.pi * np.arange(g) / g) ** 2 for g in shape), indexing="ij")
    )
    precision = (length * shape[0]) ** (2 * alpha - len(shape)) * laplacian**alpha
    precision.flat[0] = np.inf
    return np.fft.ifftn(np.fft.fftn(rng.normal(size=shape)) / np.sqrt(precision)).real


def open_truth(rng, shape, alpha, length):
    """Summed white noise, about a polynomial of size 1 in place of the flat prior's."""
    field = rng.normal(size=shape) * (length * shape[0]) ** (0.5 - alpha)
    for _ in range(alpha):
        field = np.cumsum(field)
    x = np.linspace(-1, 1, shape[0])
    return field - np.polyval(np.polyfit(x, field, alpha - 1) + rng.normal(size=alpha), x)


def _report(name, results, weighted=False):
    by_cell, by_mass, whole, sizes = np.array(results).T
    covered = by_mass if weighted else by_cell
    error = 100 * covered.std() / np.sqrt(len(covered))
    print(
        f"| {name} | {100 * covered.mean():.1f} ± {error:.1f}% | {100 * whole.mean():.0f}% | "
        f"{np.median(sizes):.0f} |",
        flush=True,
    )


def _coverage(estimate, seed, truth, mass):
    posterior = estimate.posterior(jax.random.key(seed))
    lower, upper = map(np.asarray, posterior.band(0.9))
    inside = (lower <= truth) & (truth <= upper)
    lower, upper = map(np.asarray, posterior.band(0.9, simultaneous=True))
    whole = np.all((lower <= truth) & (truth <= upper))
    return inside.mean(), np.average(inside, weights=mass), whole, posterior.effective_sample_size


def from_prior(shape, alpha, periodic, lengths, n, trials, default=False):
    results = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        length = np.exp(rng.uniform(*np.log(lengths)))
        mass = np.exp(-(periodic_truth if periodic else open_truth)(rng, shape, alpha, length))
        mass /= mass.sum()
        counts = rng.multinomial(n, mass.ravel()).reshape(shape)
        options = {"alpha": None if default else alpha, "periodic": periodic}
        estimate = deftjax.fit_counts(counts, (0, 1), **options)
        results.append(_coverage(estimate, seed, mass * mass.size, mass))
    return results


def from_samples(truths, n, **options):
    results = []
    for seed, truth in enumerate(truths):
        estimate = deftjax.fit(truth.sample(np.random.default_rng(seed), n), **options)
        density = truth.unnormalised(np.asarray(estimate.grid.centers[0], float))
        results.append(_coverage(estimate, seed, density, density * estimate.grid.volumes))
    return results


def _of_a_chain(seed):
    noise = np.random.default_rng(seed).normal(size=4200)
    estimate = deftjax.fit(signal.lfilter([0.19**0.5], [1, -0.9], noise)[200:], chain=True)
    density = stats.norm.pdf(estimate.grid.centers[0])
    return _coverage(estimate, seed, density, density)


def chains(trials=400):
    """How often the 90% intervals of a chain's mean and of its median hold the truth."""
    for memory in (0.5, 0.9, 0.97):
        held = []
        for seed in range(trials):
            noise = np.random.default_rng(seed).normal(size=4200)
            x = signal.lfilter([1], [1, -memory], noise)[200:]
            posterior = deftjax.fit(x, chain=True).posterior(seed)
            ends = posterior.mean().interval(), posterior.median().interval()
            held.append([lower < 0 < upper for lower, upper in ends])
        mean, median = np.mean(held, axis=0)
        print(
            f"A chain of memory {memory}: its mean {mean:.0%}, its median {median:.0%}", flush=True
        )


def families(*names):
    """The benchmark's laws without their boxes, 300 datasets in all."""
    chosen = [dataclasses.replace(t, bounds=((-np.inf, np.inf),)) for t in ONE if t.name in names]
    return chosen * (300 // len(names))


def in_the_plane(truths, n):
    """`density` holds the cells' means there, and so does the truth, from 36 points in each."""
    results = []
    for seed, truth in enumerate(truths):
        estimate = deftjax.fit(truth.sample(np.random.default_rng(seed), n))
        edges = [np.asarray(e, float) for e in estimate.grid.edges]
        fine = [
            (e[:-1, None] + np.diff(e)[:, None] * np.arange(1, 12, 2) / 12).ravel() for e in edges
        ]
        values = truth.unnormalised(np.stack(np.meshgrid(*fine, indexing="ij"), -1).reshape(-1, 2))
        mass = values.reshape(64, 6, 64, 6).mean(axis=(1, 3)) * np.outer(*map(np.diff, edges))
        results.append(_coverage(estimate, seed, mass / estimate.grid.volumes, mass))
    return results


def planes():
    for n, first in ((300, 0), (3000, 100)):
        results = in_the_plane([random_mixture(first + seed) for seed in range(24)], n)
        _report(f"2D mixtures, N = {n}, default", results, weighted=True)
    shapes = [t for t in HARD if t.name in ("funnel", "Student t(3)", "thin ring", "fan")]
    _report("2D funnel, Student, ring and fan, N = 1000", in_the_plane(shapes * 10, 1000), True)
    plane = from_prior((32, 32), 3, True, (0.05, 0.1), 1000, 50)
    _report("prior, periodic 32×32, α = 3, N = 1000", plane)


def lines():
    # The path starts at ℓ = 1.3 here, so the first range is the prior's own, bar its rough end.
    # Below 0.08 the data leave the polynomial loose, and `open_truth` is no draw from the prior.
    line = functools.partial(from_prior, (100,), 3, False)
    _report("prior, open 1D, α = 3, ℓ from 0.08 to 1.3", line((0.08, 1.3), 200, 600))
    _report("the same, ℓ from 0.08 to 0.2 only", line((0.08, 0.2), 200, 400))
    rough = line((0.03, 0.08), 200, 200)
    _report("the same, ℓ from 0.03 to 0.08", rough)
    _report("that, weighted by the truth", rough, weighted=True)
    rough = line((0.03, 0.08), 200, 200, default=True)
    _report("those truths with the default", rough)
    _report("that, weighted by the truth", rough, weighted=True)
    mixtures = [paper_mixture(100 + seed) for seed in range(300)]
    groups = {
        "the paper's mixtures": mixtures,
        "skewed": families("gamma(3)", "log-normal(0.6)", "log-normal(1)", "Gumbel"),
        "heavy-tailed": families("Student t(3)", "Cauchy", "Laplace", "Pareto(2)"),
        "hard-edged": families("exponential", "uniform", "half-normal"),
        "narrow peaks": families("claw", "asymmetric claw", "smooth comb", "discrete comb"),
    }
    for (name, truths), n in itertools.product(groups.items(), (200, 1000)):
        _report(f"{name}, N = {n}, default", from_samples(truths, n), weighted=True)
    for alpha in (2, 3):
        results = from_samples(mixtures, 200, alpha=alpha)
        _report(f"the paper's mixtures, N = 200, α = {alpha}", results, weighted=True)
    chains = [_of_a_chain(seed) for seed in range(200)]
    _report("AR(1) of 0.9, N = 4000, `chain=True`", chains, weighted=True)
    _report("prior, periodic 1D, α = 2", from_prior((100,), 2, True, (0.04, 0.12), 200, 200))


def _observed(kind, rng, mass, n, **options):
    """A fit to n points from `mass` on the unit interval, seen in one of four ways."""
    size, edges = mass.size, np.linspace(0, 1, mass.size + 1)
    x, other = (rng.choice(size, (2, n), p=mass) + rng.random((2, n))) / size
    if kind == "response":
        matrix = np.diff(stats.norm.cdf(edges[:, None], edges[1:] - 0.5 / size, 0.1), axis=0)
        seen = matrix @ mass
        counts = rng.multinomial(n, seen / seen.sum())
        return deftjax.fit_counts(counts, (0, 1), response=matrix, **options)
    options |= {"bounds": (0, 1), "grid_size": size, "warp": "none"}
    if kind == "selection":
        kept = rng.random(n) < np.maximum(1 - 1.25 * x, 0)
        return deftjax.fit(x[kept], selection=lambda x: np.maximum(1 - 1.25 * x, 0), **options)
    if kind == "errors":
        errors = rng.uniform(0.2, 0.6, n) * x.std()
        return deftjax.fit(x + errors * rng.normal(size=n), errors=errors, **options)
    # Nothing is seen past 0.8, and every other row is only known to a tenth.
    limit, step = np.minimum(other + 0.3, 0.8), np.arange(n) % 2 / 10
    lower = np.where(step > 0, np.floor(10 * x) / 10, x)
    ends = np.where(x > limit, limit, lower), np.where(x > limit, np.inf, lower + step)
    return deftjax.fit_intervals(*ends, **options)


def indirect(trials=60, alphas=(3, None)):
    for alpha, kind in itertools.product(alphas, ("errors", "intervals", "response", "selection")):
        results = []
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            mass = np.exp(-open_truth(rng, (100,), 3, np.exp(rng.uniform(*np.log([0.08, 1.3])))))
            mass /= mass.sum()
            estimate = _observed(kind, rng, mass, 1000, alpha=alpha)
            results.append(_coverage(estimate, seed, mass * mass.size, mass))
        _report(f"prior, {kind}, N = 1000, {f'α = {alpha}' if alpha else 'default'}", results)


if __name__ == "__main__":
    warnings.simplefilter("ignore", deftjax.FitWarning)
    banner()
    print("| truth | coverage of 90% bands | simultaneous | median effective size of 400 draws |")
    print("|---|---|---|---|")
    for part in sys.argv[1:] or "1234":
        {"1": lines, "2": planes, "3": indirect, "4": chains}[part]()
