"""Other estimators, each as `(samples, bounds) -> pdf`. Those that take bounds get them."""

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
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _interpolated(axes, values):
    table = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
    low, high = [a[0] for a in axes], [a[-1] for a in axes]
    return lambda points: np.maximum(table(np.clip(points, low, high)), 0)


def suftware(x, bounds, cells=100):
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
    return lambda points: fitted(points.T)


def gaussian_mixture(x, bounds):
    from sklearn.mixture import GaussianMixture

    # The default tolerance stops EM far too early on large samples.
    options = {"tol": min(1e-3, 0.1 / len(x)), "max_iter": 300, "random_state": 0}
    best = GaussianMixture(1, **options).fit(x)
    for k in range(2, min(10, len(x) // 5) + 1):
        if k <= best.n_components + 3:
            best = min(best, GaussianMixture(k, **options).fit(x), key=lambda f: f.bic(x))
    return lambda points: np.exp(best.score_samples(points))
