"""Comparing two samples: false alarms, power beside classic tests, and the divergence's error.

python -m bench.compare [null] [power] [planes] [divergence] [speed]
"""

import sys
import time
import warnings

import numpy as np
from scipy import signal, special, stats
from scipy.spatial.distance import cdist

import deftjax

from .losses import kde_js
from .tables import line
from .timing import banner

NORMAL, MESH = stats.norm.pdf, np.linspace(-12, 12, 24_001)
# Each is a pair of densities, up to a constant. The priors were chosen on the first five.
PAIRS = {
    "shift": (NORMAL, lambda x: NORMAL(x, 0.17)),
    "scale": (NORMAL, lambda x: NORMAL(x, 0, 1.13)),
    "bump": (NORMAL, lambda x: 0.95 * NORMAL(x) + 0.05 * NORMAL(x, 1, 0.15)),
    "tail": (NORMAL, lambda x: 0.975 * NORMAL(x) + 0.025 * NORMAL(x, 3, 0.7)),
    "ripple": (NORMAL, lambda x: NORMAL(x) * (1 + 0.35 * np.sin(6 * x))),
    "held out: skew": (NORMAL, lambda x: stats.skewnorm.pdf(x, 4, -1.22, 1.58)),
    "held out: heavy tails": (NORMAL, lambda x: stats.t.pdf(x, 6)),
    "held out: shifted Laplace": (stats.laplace.pdf, lambda x: stats.laplace.pdf(x, 0.18)),
    "held out: scaled exponential": (stats.expon.pdf, lambda x: stats.expon.pdf(x, 0, 1.17)),
    "held out: two peaks' shares": tuple(
        lambda x, s=s: s * NORMAL(x, -2, 0.6) + (1 - s) * NORMAL(x, 2, 0.6) for s in (0.5, 0.58)
    ),
    "held out: a hole": (NORMAL, lambda x: NORMAL(x) * (1 - 0.8 * np.exp(-((x / 0.12) ** 2)))),
}


def _draw(rng, pdf, n):
    return np.interp(rng.random(n), np.cumsum(pdf(MESH)) / pdf(MESH).sum(), MESH)


def _chain(rng, n, memory):
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=n + 200))[200:]


def _tilted(rng, n):
    x = rng.normal(0.5, 1.3, n)
    return x, NORMAL(x) / NORMAL(x, 0.5, 1.3)


def _weighted(rng, importance):
    b, weights = (
        _tilted(rng, 500) if importance else (rng.normal(size=500), rng.exponential(size=500))
    )
    return deftjax.compare(rng.normal(size=500), b, weights=(None, weights))


def _curved(rng, n):
    z = rng.normal(size=(n, 2))
    return z + np.outer(z[:, 0] ** 2, [0, 1])


def null(trials=600):
    def both(draw, m, n, **options):
        return lambda rng: deftjax.compare(draw(rng, m), draw(rng, n), **options)

    sizes = [(10, 10), (30, 30), (500, 500), (10**5, 10**5), (10, 1000), (50, 10**4)]
    cases = {f"{m} and {n}": both(lambda rng, n: rng.gamma(2, size=n), m, n) for m, n in sizes}
    cases |= {
        "Cauchy": both(lambda rng, n: rng.standard_cauchy(n), 300, 300),
        "rounded": both(lambda rng, n: np.round(3 * rng.normal(size=n)), 300, 500),
        "counts of mean 0.5": both(lambda rng, n: rng.poisson(0.5, n), 300, 300),
        "half zeros": both(lambda rng, n: np.maximum(rng.normal(size=n), 0), 300, 300),
        "each row five times": both(lambda rng, n: np.repeat(rng.gamma(2, size=n), 5), 200, 200),
        "30 rows five times": both(lambda rng, n: np.repeat(rng.gamma(2, size=n), 5), 30, 30),
        "resampled": both(lambda rng, n: rng.choice(rng.gamma(2, size=n), n), 500, 500),
        "rounded, five times": both(lambda rng, n: rng.normal(size=n).round(1).repeat(5), 200, 200),
        "rounded and resampled": both(
            lambda rng, n: rng.choice(rng.normal(size=n).round(2), n), 500, 500
        ),
        "coarsely rounded and resampled": both(
            lambda rng, n: rng.choice(rng.normal(size=n).round(1), n), 500, 500
        ),
        "half zeros, five times": both(
            lambda rng, n: rng.normal(size=n).clip(0).repeat(5), 200, 200
        ),
        "2D, three times": both(lambda rng, n: _curved(rng, n).repeat(3, axis=0), 300, 300),
        "random weights": lambda rng: _weighted(rng, False),
        "importance weights": lambda rng: _weighted(rng, True),
        "chains of memory 0.9": both(lambda rng, n: _chain(rng, n, 0.9), 4000, 4000, chain=True),
        "chains of memory 0.5": both(lambda rng, n: _chain(rng, n, 0.5), 1000, 300, chain=True),
        "2D, 20 and 20": both(_curved, 20, 20),
        "2D, 300 and 1000": both(_curved, 300, 1000),
    }
    line("equal truths", "p < 0.05", "any region", "the divergence's interval holds 0")
    for name, case in cases.items():
        results = [case(np.random.default_rng([seed, 7])) for seed in range(trials)]
        found = [
            (c.p_value < 0.05, np.any(c.signs()), c.divergence().interval()[0] == 0)
            for c in results
        ]
        line(name, *np.mean(found, axis=0))


def power(trials=300, rows=500):
    """Anderson and Darling's level is set from null draws. Ours is the p-value as it is."""
    rng = np.random.default_rng(0)

    def anderson(a, b):
        return stats.anderson_ksamp([a, b]).statistic

    critical = np.quantile([anderson(*rng.random((2, rows))) for _ in range(4000)], 0.95)
    line("difference", "deftjax", "Anderson–Darling")
    powers = []
    for name, pdfs in PAIRS.items():
        pairs = [[_draw(rng, pdf, rows) for pdf in pdfs] for _ in range(trials)]
        found = [(deftjax.compare(*x).p_value < 0.05, anderson(*x) > critical) for x in pairs]
        powers.append(np.mean(found, axis=0))
        line(name, *powers[-1])
    line("mean of the first five", *np.mean(powers[:5], axis=0))
    line("mean of those held out", *np.mean(powers[5:], axis=0))


def _energy_p(rng, a, b, shuffles=199):
    both, signs = np.r_[a, b], np.r_[np.full(len(a), 1 / len(a)), np.full(len(b), -1 / len(b))]
    labels = np.array([signs, *(rng.permutation(signs) for _ in range(shuffles))])
    energy = -np.sum(labels @ cdist(both, both) * labels, axis=1)
    return np.mean(energy >= energy[0])


def planes(trials=150, rows=300):
    rng = np.random.default_rng(0)
    changes = {
        "shift": lambda z: z + 0.16,
        "scale": lambda z: z * 1.13,
        "correlation": lambda z: z @ [[1, 0.22], [0, 0.975]],
        "a clump": lambda z: np.where(rng.random((rows, 1)) < 0.07, 1 + z / 5, z),
        "a bend": lambda z: z + np.outer(z[:, 0] ** 2 - 1, [0, 0.2]),
        "a split": lambda z: z * [0.55, 1] + np.outer(rng.choice([-0.83, 0.83], rows), [1, 0]),
    }
    line("difference in 2D", "deftjax", "the energy test")
    powers = []
    for name, change in changes.items():
        pairs = [(a, change(b)) for a, b in rng.normal(size=(trials, 2, rows, 2))]
        found = [(deftjax.compare(*x).p_value, _energy_p(rng, *x)) for x in pairs]
        powers.append(np.mean(np.array(found) <= 0.05, axis=0))
        line(name, *powers[-1])
    line("mean", *np.mean(powers, axis=0))


def divergence(trials=100, rows=500):
    """Root mean square errors of Jensen and Shannon's, and the coverage of its 90% interval."""
    large = {f"shift by {d}": (NORMAL, lambda x, d=d: NORMAL(x, d)) for d in (0, 0.5, 2)}
    large["twice as wide"] = NORMAL, lambda x: NORMAL(x, 0, 2)
    large["a split"] = NORMAL, lambda x: NORMAL(x, -1, 0.5) + NORMAL(x, 1, 0.5)
    rng, results = np.random.default_rng(0), []
    line("difference", "truth × 1000", "error over a KDE's", "coverage")
    for name, pdfs in (large | PAIRS).items():
        p, q = (pdf(MESH) / pdf(MESH).sum() for pdf in pdfs)
        truth = special.rel_entr([p, q], (p + q) / 2).sum() / 2
        pairs = [[_draw(rng, pdf, rows) for pdf in pdfs] for _ in range(trials)]
        ours = [deftjax.compare(*x).divergence() for x in pairs]
        found = np.array([(js.mean, kde_js(*x)) for js, x in zip(ours, pairs)])
        lower, upper = np.transpose([js.interval() for js in ours])
        errors = np.sqrt(np.mean((found - truth) ** 2, axis=0))
        results.append((errors[0] / errors[1], np.mean((lower <= truth) & (truth <= upper))))
        line(name, 1e3 * truth, *results[-1])
    line("all", "", float(stats.gmean(results)[0]), np.mean(results, axis=0)[1])


def speed(rounds=30):
    a, b = np.random.default_rng(0).gamma(3, size=(2, 1000))
    calls, laps = (lambda: deftjax.compare(a, 1.2 * b).p_value, lambda: deftjax.fit(a).density), []
    for call in calls * rounds:
        start = time.perf_counter()
        call().block_until_ready()
        laps.append(time.perf_counter() - start)
    ours, theirs = np.median(np.reshape(laps, (rounds, 2)), axis=0)
    line("a comparison, over a default fit", f"{ours / theirs:.2g} ({1e3 * ours:.0f} ms)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    banner()
    for part in sys.argv[1:] or ["null", "power", "planes", "divergence", "speed"]:
        print()
        globals()[part]()
