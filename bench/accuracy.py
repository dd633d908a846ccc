"""The default's accuracy beside its peers', on the same samples.

    python -m bench.accuracy [1] [2] [3]

Tables give geometric means over families of the mean D_geo, and the median over families of the
held-out log likelihood less the truth's. Densities are normalised over the box, and a held-out
point counts as at least a millionth of a uniform density, so that one zero does not decide.
"""

import sys
import warnings

import numpy as np

import deftjax

from . import densities, peers, r_peers
from .tables import geometric, line, ratio
from .timing import banner


def ours(x, bounds):
    estimate = deftjax.fit(x, bounds)
    return lambda points: np.asarray(estimate.pdf(points), float)


def methods(dim):
    """The first peer is the one to beat."""
    general = {"SciPy KDE": peers.scipy_kde, "mixture, BIC": peers.gaussian_mixture}
    planar = {"GetDist": peers.getdist, "kde-diffusion": peers.kde_diffusion} if dim < 3 else {}
    first = {"SUFTware": peers.suftware} if dim == 1 else {}
    in_r = [r_peers.logspline] * (dim == 1) + [r_peers.ks, r_peers.mclust] * (dim < 3)
    return {"deftjax": ours, **first, **planar, **general, **r_peers.available(*in_r)}


# Families, and the number of datasets from each at every N.
TRIALS = {
    1: (densities.ONE, {100: 5, 1000: 4, 10_000: 2}),
    2: (densities.TWO, {30: 4, 300: 5, 3000: 2}),
    3: (densities.THREE, {1000: 3, 10_000: 2}),
}


def _score(method, x, bounds, mesh, held_out):
    """The mass on the mesh, and the held-out log likelihood relative to a uniform density."""
    try:
        with peers.quiet():
            pdf = method(x, bounds)
            values = np.nan_to_num(pdf(np.vstack([mesh, held_out])))
    except (Exception, SystemExit):
        if method is ours:
            raise
        return np.full(len(mesh), np.nan), np.nan
    mass, held = np.split(values / values[: len(mesh)].mean(), [len(mesh)])
    return mass / len(mesh), np.mean(np.log(np.maximum(held, 1e-6)))


def error(method, truth, n, seed):
    """D_geo, and the held-out log likelihood less the truth's."""
    mesh, mass = truth.mesh()
    held_out = truth.sample(np.random.default_rng(1), 1000)
    _, best = _score(lambda *_: truth.unnormalised, None, None, mesh, held_out)
    x = truth.sample(np.random.default_rng([seed, n, 1]), n)
    fitted, likelihood = _score(method, x, truth.bounds, mesh, held_out)
    return 2 * np.arccos(np.minimum(1, np.sum(np.sqrt(fitted * mass)))), likelihood - best


def synthetic(dim):
    (truths, sizes), chosen = TRIALS[dim], methods(dim)
    names, unseen = list(chosen), np.array([not truth.tuning for truth in truths])
    for n, seeds in sizes.items():
        results = [
            [[error(method, truth, n, seed) for method in chosen.values()] for seed in range(seeds)]
            for truth in truths
        ]
        distance, likelihood = np.moveaxis(np.array(results), -1, 0)
        means = np.nanmean(distance, axis=1)
        print(f"\n{dim}D, N = {n}")
        line("", "D_geo", "ratio", "untuned families", "worst family", "held out", "failed")
        for m, name in enumerate(names):
            first, other, each = distance[..., 0], distance[..., m], means[:, 0] / means[:, m]
            worst = f"{np.nanmax(each):.2f}, {truths[np.nanargmax(each)].name}"
            ratios = ratio(first, other), ratio(first[unseen], other[unseen]), worst
            held = np.nanmedian(np.nanmean(likelihood[..., m], axis=1))
            line(name, geometric(other), *ratios, held, np.isnan(other).sum())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    banner()
    for part in sys.argv[1:] or "123":
        synthetic(int(part))
