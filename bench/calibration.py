"""Do 90% bands cover the truth 90% of the time?

    python -m bench.calibration

Truths from the prior are made here with NumPy. The length scale is not told to the fit.
"""

import functools
import warnings

import jax
import numpy as np

import deftjax

from .densities import paper_mixture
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
    by_cell, by_mass, sizes = np.array(results).T
    covered = by_mass if weighted else by_cell
    error = 100 * covered.std() / np.sqrt(len(covered))
    print(
        f"| {name} | {100 * covered.mean():.1f} ± {error:.1f}% | {np.median(sizes):.0f} |",
        flush=True,
    )


def _coverage(estimate, seed, truth, mass):
    posterior = estimate.posterior(jax.random.key(seed))
    lower, upper = map(np.asarray, posterior.band(0.9))
    inside = (lower <= truth) & (truth <= upper)
    return inside.mean(), np.average(inside, weights=mass), posterior.effective_sample_size


def from_prior(shape, alpha, periodic, lengths, n, trials):
    results = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        length = np.exp(rng.uniform(*np.log(lengths)))
        mass = np.exp(-(periodic_truth if periodic else open_truth)(rng, shape, alpha, length))
        mass /= mass.sum()
        counts = rng.multinomial(n, mass.ravel()).reshape(shape)
        estimate = deftjax.fit_counts(counts, (0, 1), alpha=alpha, periodic=periodic)
        results.append(_coverage(estimate, seed, mass * mass.size, mass))
    return results


def paper_mixtures(name, trials, **options):
    results = []
    for seed in range(trials):
        truth = paper_mixture(100 + seed)
        estimate = deftjax.fit(truth.sample(np.random.default_rng(seed), 200), **options)
        density = truth.unnormalised(np.asarray(estimate.grid.centers[0], float))
        results.append(_coverage(estimate, seed, density, density * estimate.grid.volumes))
    _report(name, results, weighted=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", deftjax.FitWarning)
    banner()
    print("| truth | coverage of 90% bands | median effective size of 400 draws |\n|---|---|---|")
    # The path starts at ℓ = 1.3 here, so the first range is the prior's own, bar its rough end.
    # Below 0.08 the data leave the polynomial loose, and `open_truth` is no draw from the prior.
    line = functools.partial(from_prior, (100,), 3, False)
    _report("prior, open 1D, α = 3, ℓ from 0.08 to 1.3", line((0.08, 1.3), 200, 600))
    _report("the same, ℓ from 0.08 to 0.2 only", line((0.08, 0.2), 200, 400))
    rough = line((0.03, 0.08), 200, 200)
    _report("the same, ℓ from 0.03 to 0.08", rough)
    _report("that, weighted by the truth", rough, weighted=True)
    _report("prior, periodic 1D, α = 2", from_prior((100,), 2, True, (0.04, 0.12), 200, 200))
    paper_mixtures("the paper's mixtures, N = 200, default", 300)
    paper_mixtures("the paper's mixtures, N = 200, α = 3", 300, alpha=3)
    paper_mixtures("the paper's mixtures, N = 200, α = 2", 300, alpha=2)
    plane = from_prior((32, 32), 3, True, (0.05, 0.1), 1000, 50)
    _report("prior, periodic 32×32, α = 3, N = 1000", plane)
