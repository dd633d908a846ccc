"""The default on thin, curved, heavy-tailed and many-scaled truths, with no options.

    python -m bench.hard [peers] [maps] [information]

No mesh resolves these, so D_geo comes from samples of both densities:
1 − ∫√(pq) is the mean of (√p − √q)² / (p + q) under their average.
"""

import sys
import warnings

import jax
import numpy as np

import deftjax

from . import peers, r_peers
from .hard_densities import HARD, mapped
from .tables import geometric, line, ratio
from .timing import banner

POINTS = 4000
# Datasets from each truth, by N. The seeds are not those of the tuning.
DRAWS = {300: range(100, 106), 3000: range(100, 103)}
MAP = np.array([[1.0, 0.8], [3.0, 2.1]])


def ours(x, _):
    estimate = deftjax.fit(x)

    def pdf(points):
        return np.asarray(estimate.pdf(points), float)

    pdf.sample = lambda rng, n: estimate.sample(jax.random.key(rng.integers(2**31)), n)
    return pdf


def error(method, truth, n, seed):
    rng = np.random.default_rng([seed, n, 1])
    try:
        with peers.quiet():
            pdf = method(truth.sample(rng, n), None)
    except RuntimeError:
        if method is ours:
            raise
        return np.nan
    points = np.vstack([truth.sample(rng, POINTS), pdf.sample(rng, POINTS)])
    p, q = truth.unnormalised(points), pdf(points)
    return 2 * np.arccos(1 - np.mean((np.sqrt(p) - np.sqrt(q)) ** 2 / (p + q)))


def _errors(method, truths, n):
    return np.array([[error(method, truth, n, seed) for seed in DRAWS[n]] for truth in truths])


def against_peers():
    methods = {"mixture, BIC": peers.gaussian_mixture, "SciPy KDE": peers.scipy_kde}
    methods |= r_peers.available(r_peers.ks, r_peers.mclust)
    unseen = np.array([not truth.tuning for truth in HARD])
    for n in DRAWS:
        own, others = _errors(ours, HARD, n), [_errors(m, HARD, n) for m in methods.values()]
        print(f"\nN = {n}: deftjax's D_geo, and its ratio to each peer's")
        line("truth", "D_geo", *methods)
        groups = [(truth.name, [i]) for i, truth in enumerate(HARD)]
        for name, rows in [*groups, ("all", slice(None)), ("untuned", unseen)]:
            line(name, geometric(own[rows]), *(ratio(own[rows], other[rows]) for other in others))


def maps():
    """The same samples, before and after a linear map that leaves them nearly collinear."""
    for n in DRAWS:
        before, after = _errors(ours, HARD, n), _errors(ours, [mapped(t, MAP) for t in HARD], n)
        print(f"\nN = {n}: D_geo after the map, over that before")
        for i, truth in enumerate(HARD):
            line(truth.name, ratio(after[[i]], before[[i]]))
        line("all", ratio(after, before))


def information():
    covariance = np.full((3, 3), 0.999) + 0.001 * np.eye(3)
    errors = []
    for seed in range(4):
        x = np.random.default_rng(seed).multivariate_normal(np.zeros(3), covariance, 5000)
        estimate, truth = deftjax.fit(x), -np.log(1 - 0.999**2) / 2
        errors += [estimate.mutual_information(*pair) - truth for pair in ((0, 1), (0, 2), (1, 2))]
    worst = np.max(np.abs(errors))
    print(f"\n3D normal, correlations 0.999, N = 5000: information off by {worst:.3f} at most")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    banner()
    parts = {"peers": against_peers, "maps": maps, "information": information}
    for part in sys.argv[1:] or parts:
        parts[part]()
