"""Fit thousands of random, awkward problems in both precisions, and count what goes wrong.

    python -m bench.sweep [problems in 1D] [problems in 2D]

A result marked `ok` is wrong if it is not finite and normalised, if a plain open 1D fit misses the
mean that it must match, or if the precisions disagree on both density and evidence. One marked `OK`
is also wrong if a marginal cdf is off the truth's by more than 0.04 + 2/√N. Every twentieth plain
problem is scanned densely over the whole range of ℓ for a higher peak.
"""

import collections
import sys
import time
import warnings

import jax
import numpy as np

import deftjax


def _mixture(rng, n, widths):
    k = rng.integers(1, 8)
    part = rng.choice(k, n, p=rng.dirichlet(np.ones(k)))
    return rng.uniform(0, 20, k)[part] + np.exp(rng.uniform(*widths, k))[part] * rng.normal(size=n)


def _column(rng, kind, n):
    """Samples, and their natural bounds."""
    if kind == "smooth":
        return _mixture(rng, n, (0, 2)), (None, None)
    if kind == "spiky":
        return _mixture(rng, n, (-4, 1)), (None, None)
    if kind == "skewed":
        return rng.gamma(np.exp(rng.uniform(-1, 2)), size=n), (
            0 if rng.random() < 0.5 else None,
            None,
        )
    if kind == "heavy":
        heavy = rng.standard_t(rng.uniform(1, 4), n), rng.lognormal(0, rng.uniform(1, 3), n)
        return heavy[rng.integers(2)], (None, None)
    if kind == "bounded":
        return rng.beta(*np.exp(rng.uniform(-1, 2, 2)), n), (0, 1)
    step = np.exp(rng.uniform(-2, 1))
    return np.round(_mixture(rng, n, (0, 2)) / step) * step, (None, None)


KINDS = ("smooth", "spiky", "skewed", "heavy", "bounded", "rounded")
# The truth is known by this many further samples.
TRUTH = 20_000


def problem(dim, seed):
    rng = np.random.default_rng([dim, seed])
    n = int(5 * (2e5) ** (rng.random() ** 1.5))
    kind = KINDS[seed % len(KINDS)]
    columns, bounds = zip(*(_column(rng, kind, n + TRUTH) for _ in range(dim)))
    x = np.column_stack(columns)
    if dim == 2 and kind in ("smooth", "spiky"):
        x[:, 1] += rng.normal() * x[:, 0]
    alphas = [None, *range(dim, 7)]
    options = {"bounds": list(bounds), "alpha": alphas[rng.integers(len(alphas))]}
    if dim == 1 and rng.random() < 0.1:
        options |= {"periodic": True, "grid_size": 128}
    return kind, x[:n], x[n:], options


def _off_the_truth(estimate, truth, n):
    """Halfway between neighbouring values, where a rounded truth has a cdf too."""
    drawn = np.asarray(estimate.sample(jax.random.key(0), TRUTH)).reshape(truth.shape)
    for ours, theirs in zip(drawn.T, truth.T):
        values, counts = np.unique(theirs, return_counts=True)
        below = np.searchsorted(np.sort(ours), (values[1:] + values[:-1]) / 2)
        if np.any(np.abs(below - np.cumsum(counts)[:-1]) / TRUTH > 0.04 + 2 / np.sqrt(n)):
            return True
    return False


def _faults(estimate, options):
    density, volumes = np.asarray(estimate.density, float), np.asarray(estimate.grid.volumes, float)
    numbers = [density, estimate.length_scale, estimate.log_evidence]
    if not all(np.isfinite(x).all() for x in numbers) or abs(np.sum(density * volumes) - 1) > 1e-3:
        return ["not finite and normalised"]
    if density.ndim == 1 and (options["alpha"] or 0) > 1 and "periodic" not in options:
        cells, counts = np.arange(density.size), np.asarray(estimate.counts, float)
        mean = np.average(cells, weights=counts)
        spread = np.sqrt(np.average((cells - mean) ** 2, weights=counts) + 1)
        if abs(np.sum(cells * density * volumes) - mean) > 0.01 * spread:
            return ["mean not matched"]
    return []


def _missed_peak(estimate):
    """By how many nats a dense scan beats ℓ*."""
    width, cells = float(np.ptp(estimate.grid.bounds[0])), estimate.grid.shape[0]
    longest = float(np.ravel(estimate.path(2).length_scales)[0])
    steps = 300 if estimate.grid.ndim == 1 else 40
    shortest = width / cells / (3 if estimate.grid.ndim == 1 else 1)
    path = estimate.path(length_scales=np.geomspace(longest, shortest, steps))
    return np.nanmax(path.log_evidence) - estimate.log_evidence


def run(dim, count):
    tally, slowest, troubles = collections.Counter(), 0.0, []
    for seed in range(count):
        kind, x, truth, options = problem(dim, seed)
        fits, faults = [], []
        for x64 in (False, True):
            with jax.enable_x64(x64):
                start = time.perf_counter()
                try:
                    estimate = deftjax.fit(x, **options)
                except deftjax.DataError:
                    tally["ill-posed"] += 1
                    continue
                seconds = time.perf_counter() - start
                slowest = max(slowest, seconds)
                precision = "float64" if x64 else "float32"
                tally[precision, estimate.status.name] += 1
                if not estimate.ok:
                    faults.append(f"not fitted in {precision}")
                    continue
                fits.append(jax.device_get(estimate))
                faults += _faults(estimate, options)
                if not x64 and _off_the_truth(estimate, truth, len(x)):
                    silent = estimate.status == deftjax.Status.OK
                    model = "plain" if options["alpha"] else "default"
                    faults += [f"off the truth and OK, {model}"] * silent
                    tally[f"off the truth and flagged, {model}"] += not silent
                if x64 and options["alpha"] and seed % 120 < 6:
                    tally["scanned"] += 1
                    faults += ["higher peak"] * bool(_missed_peak(estimate) > 0.5)
        if len(fits) == 2:
            p, q = (f.density / f.density.sum() for f in fits)
            apart = 2 * np.arccos(min(1, np.sum(np.sqrt(p * q))))
            gap = abs(fits[0].log_evidence - fits[1].log_evidence)
            faults += ["precisions disagree"] * bool(apart > 0.05 and gap > 1)
        tally.update(faults)
        troubles += [
            (seed, kind, len(x), options["alpha"], "periodic" in options, f) for f in faults
        ]
    print(f"\n{dim}D: {count} problems; slowest call, compilation included, {slowest:.1f} s")
    for key, n in sorted(tally.items(), key=str):
        print(f"  {n:6d}  {key if isinstance(key, str) else ' '.join(key)}")
    print("  seed, kind, N, alpha, periodic, fault", *troubles[:60], sep="\n  ")


if __name__ == "__main__":
    warnings.simplefilter("ignore", deftjax.FitWarning)
    counts = [int(argument) for argument in sys.argv[1:]] or [10_000, 300]
    for dim, count in enumerate(counts, start=1):
        if count:
            run(dim, count)
        # Both sweeps' compilations together would pass Linux's limit on memory maps.
        jax.clear_caches()
