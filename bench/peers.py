"""Other estimators, each as `(samples, bounds) -> pdf`. Those that take bounds get them.

Where a pdf has `sample(rng, n)`, it can be compared with a truth on the whole plane.
"""

import contextlib
import io
import logging
import warnings

import numpy as np
from scipy import stats
from scipy.interpolate import RegularGridInterpolator


@contextlib.contextmanager
def quiet():
    logging.disable(logging.WARNING)
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)


class Gaussians:
    """A mixture. One covariance may serve all components, as in a kernel estimate."""

    def __init__(self, weights, means, covariances):
        self.weights, self.means = weights / np.sum(weights), means
        self.roots = np.broadcast_to(
            np.linalg.cholesky(covariances), (*means.shape, means.shape[1])
        )

    def __call__(self, points):
        total, columns = np.zeros(len(points)), np.ascontiguousarray(points.T)
        for weight, mean, inverse in zip(self.weights, self.means, np.linalg.inv(self.roots)):
            white = inverse @ (columns - mean[:, None])
            total += weight * np.prod(np.diag(inverse)) * np.exp(-np.sum(white**2, axis=0) / 2)
        return total / (2 * np.pi) ** (len(columns) / 2)

    def sample(self, rng, n):
        k = rng.choice(len(self.weights), n, p=self.weights)
        return self.means[k] + np.einsum(
            "nij,nj->ni", self.roots[k], rng.normal(size=self.means[k].shape)
        )


def _interpolated(axes, values):
    total = values
    for axis in axes:
        total = np.trapezoid(total, axis, axis=0)
    values = values / total
    table = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
    low, high = [a[0] for a in axes], [a[-1] for a in axes]
    return lambda points: np.maximum(table(np.clip(points, low, high)), 0)


def suftware(x, bounds, cells=192):
    from suftware import DensityEstimator

    fitted = DensityEstimator(
        x[:, 0], bounding_box=list(bounds[0]), num_grid_points=cells, num_posterior_samples=0
    )
    return lambda points: fitted.evaluate(points[:, 0])


def getdist(x, bounds):
    from getdist import MCSamples

    names = list("ab"[: x.shape[1]])
    samples = MCSamples(samples=x, names=names, ranges=dict(zip(names, bounds)))
    if len(names) == 1:
        fitted = samples.get1DDensity("a")
        axes, values = [fitted.x], fitted.P
    else:
        fitted = samples.get2DDensity("a", "b")
        axes, values = [fitted.x, fitted.y], fitted.P.T
    pdf = _interpolated(axes, values)
    low, high = [a[0] for a in axes], [a[-1] for a in axes]
    return lambda points: pdf(points) * np.all((points >= low) & (points <= high), axis=1)


def kde_diffusion(x, bounds):
    from kde_diffusion import kde1d, kde2d

    if x.shape[1] == 1:
        values, *axes, _ = kde1d(x[:, 0], 1024, bounds[0])
    else:
        values, axes, _ = kde2d(*x.T, 256, bounds)
    return _interpolated([a + (a[1] - a[0]) / 2 for a in axes], values)


def scipy_kde(x, bounds):
    fitted = stats.gaussian_kde(x.T)

    def pdf(points):
        return fitted(points.T)

    pdf.sample = lambda rng, n: fitted.resample(n, rng).T
    return pdf


def gaussian_mixture(x, bounds):
    """By BIC, on whitened data, with up to 16 components."""
    from sklearn.mixture import GaussianMixture

    middle, root = x.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))
    z = np.linalg.solve(root, (x - middle).T).T
    # The default tolerance stops EM far too early on large samples.
    options = {"tol": min(1e-3, 0.1 / len(x)), "max_iter": 300, "random_state": 0}
    best = GaussianMixture(1, **options).fit(z)
    for k in range(2, min(16, len(x) // 5) + 1):
        if k <= best.n_components + 3:
            best = min(best, GaussianMixture(k, **options).fit(z), key=lambda f: f.bic(z))
    return Gaussians(
        best.weights_, middle + best.means_ @ root.T, root @ best.covariances_ @ root.T
    )
