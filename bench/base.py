"""What a base density gains if it is true, and costs if it is wrong: D_geo over the default's.

python -m bench.base [1] [2] [3]
"""

import sys
import warnings

import numpy as np
from scipy import stats

import deftjax

from .accuracy import error
from .densities import ONE, THREE, TWO
from .tables import line
from .timing import banner

# By dimension: the truths, and the datasets from each.
TRIALS = {1: (ONE, 12), 2: (TWO, 2), 3: (THREE, 1)}


def _bases(truth, other):
    """Log densities of points, of shape (n, D)."""
    mesh, mass = truth.mesh()
    mean = mass @ mesh
    spread = np.sqrt(mass @ (mesh - mean) ** 2)
    (low, high), (start, end) = np.array(truth.bounds).T, np.array(other.bounds).T

    def inside(x):
        return np.all((x >= low) & (x <= high), axis=1)

    def standard(x):
        return (x - mean) / spread

    return {
        "true": lambda x: np.log(truth.unnormalised(x) * inside(x)),
        "true, but shifted by σ/4": lambda x: np.log(truth.unnormalised(x - spread / 4)),
        "a narrow normal, 2σ off": lambda x: stats.norm.logpdf(standard(x), 2, 0.3).sum(1),
        "a comb": lambda x: 3 * np.cos(6 * standard(x)).sum(1),
        "another family": lambda x: np.log(
            other.unnormalised(start + (x - low) / (high - low) * (end - start))
        ),
    }


def _distance(truth, base, n, seeds):
    def method(x, bounds):
        on_rows = base and (lambda x: base(np.reshape(x, (-1, len(bounds))).astype(float)))
        estimate = deftjax.fit(x, base=on_rows)
        return lambda points: np.ravel(estimate.pdf(points))

    return np.mean([error(method, truth, n, seed)[0] for seed in range(seeds)])


def gains(dim):
    truths, seeds = TRIALS[dim]
    bases = [_bases(*pair) for pair in zip(truths, truths[3:] + truths[:3])]
    unseen = np.array([not truth.tuning for truth in truths])
    line(f"{dim}D base", "N", "ratio", "untuned families", "worst family")
    for n in (100, 1000):
        default = np.array([_distance(truth, None, n, seeds) for truth in truths])
        for name in bases[0]:
            found = [_distance(t, b[name], n, seeds) for t, b in zip(truths, bases)] / default
            worst = f"{found.max():.2f} ({truths[found.argmax()].name})"
            line(name, n, float(stats.gmean(found)), float(stats.gmean(found[unseen])), worst)


if __name__ == "__main__":
    warnings.simplefilter("ignore", deftjax.FitWarning)
    banner()
    for dim in sys.argv[1:] or "123":
        print()
        gains(int(dim))
