"""Other estimators for indirect data. Each returns a density, as a function of points (n, D)."""

import numpy as np
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

from . import r_peers
from .peers import Gaussians, quiet


def _deconvolve(y, noise, count, steps=500):
    """EM for one number of components, from a mixture fitted to the noisy points."""
    with quiet():
        start = GaussianMixture(count, random_state=0, max_iter=10).fit(y)
    weights, means, shapes = start.weights_, start.means_, start.covariances_
    dim, last, floor = y.shape[1], -np.inf, 1e-6 * np.diag(y.var(axis=0))
    for _ in range(steps):
        total = shapes + noise[:, None]
        if dim == 1:
            inverse, det = 1 / total, total[..., 0, 0]
        elif dim == 2:
            det = total[..., 0, 0] * total[..., 1, 1] - total[..., 0, 1] ** 2
            inverse = total[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / det[..., None, None]
        else:
            inverse, det = np.linalg.inv(total), np.linalg.det(total)
        apart = y[:, None] - means
        pull = np.einsum("nkab,nkb->nka", inverse, apart)
        log = np.log(weights) - (np.sum(apart * pull, -1) + np.log(det * (2 * np.pi) ** dim)) / 2
        each = logsumexp(log, axis=1, keepdims=True)
        if each.mean() - last < 1e-5:
            break
        last, shares = each.mean(), np.exp(log - each) + 1e-300
        weights, shares = shares.mean(axis=0), shares / shares.sum(axis=0)
        mean_pull = np.einsum("nk,nka->ka", shares, pull)
        pull = pull - mean_pull
        change = np.einsum("nk,nkab->kab", shares, pull[..., None] * pull[..., None, :] - inverse)
        means = means + np.einsum("kab,kb->ka", shapes, mean_pull)
        shapes = shapes + shapes @ change @ shapes + floor
    free = count * (dim + 1) * (dim + 2) / 2 - 1
    return free * np.log(len(y)) - 2 * each.sum(), Gaussians(weights, means, shapes)


def extreme_deconvolution(y, noise, most=8):
    """Bovy, Hogg and Roweis (2011), in NumPy, with up to `most` components chosen by BIC.

    `noise` holds the covariances, of shape (N, D, D).
    """
    return min((_deconvolve(y, noise, k) for k in range(1, most + 1)), key=lambda fit: fit[0])[1]


def logspline(lower, upper, bounds):
    """R's `oldlogspline`, which is the one that takes censored data."""
    low, high = bounds
    exact, right, left = lower == upper, np.isinf(upper), np.isinf(lower)
    kinds = np.select([exact, right, left], [0, 1, 2], 3)
    parts = ["x[x[, 3] == 0, 1]", "x[x[, 3] == 1, 1]", "x[x[, 3] == 2, 2]", "x[x[, 3] == 3, 1:2]"]
    names = "uncensored", "right", "left", "interval"
    given = ", ".join(f"{names[k]}={parts[k]}" for k in np.unique(kinds))
    fit = f"logspline::oldlogspline({given}, lbound={low!s}, ubound={high!s})"
    places = f"seq({low!s}, {high!s}, length.out=8000)"
    code = f"m <- {places}; capture.output(f <- {fit}); c(m, logspline::doldlogspline(m, f))"
    table = np.column_stack([np.maximum(lower, low), np.minimum(upper, high), kinds])
    mesh, values = r_peers.evaluate(code, table).reshape(2, -1)
    return lambda points: np.interp(points[:, 0], mesh, values, 0, 0)


def iterative_unfolding(counts, response, steps):
    """D'Agostini's (1995), from a flat start. Returns the cells' masses after each step."""
    mass, found = np.ones(response.shape[1]), []
    for _ in range(steps):
        mass = mass * (counts / (response @ mass + 1e-300) @ response) / response.sum(axis=0)
        found.append(mass / mass.sum())
    return np.array(found)
