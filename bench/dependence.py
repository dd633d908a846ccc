"""Pairs whose mutual information is known, and Kraskov's estimator of it."""

import numpy as np
from scipy import spatial, special, stats


def _normal(rng, n, rho):
    x, noise = rng.normal(size=(2, n))
    return x, rho * x + np.sqrt(1 - rho**2) * noise


def _gaussian(rho, first=np.positive, second=np.positive):
    def draw(rng, n):
        x, y = _normal(rng, n, rho)
        return first(x), second(y)

    return draw, -np.log(1 - rho**2) / 2


def _student(rho, df):
    def draw(rng, n):
        return np.array(_normal(rng, n, rho)) / np.sqrt(rng.chisquare(df, n) / df)

    joint = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=df)
    return draw, 2 * stats.t(df).entropy() - joint.entropy()


def additive(signal, noise, curve=np.positive):
    """y = curve(x) + noise. `signal` is an even mixture of laws."""

    def draw(rng, n):
        x = np.choose(rng.integers(len(signal), size=n), [law.rvs(n, rng) for law in signal])
        return x, curve(x) + noise.rvs(n, rng)

    levels = (np.arange(4000) + 0.5) / 4000
    centres = curve(np.concatenate([law.ppf(levels) for law in signal]))
    edges = np.linspace(centres.min() + noise.ppf(1e-7), centres.max() + noise.isf(1e-7), 1001)
    mass = np.diff(noise.cdf(edges[:, None] - centres).mean(axis=1))
    return draw, np.sum(special.entr(mass)) + np.log(edges[1] - edges[0]) - noise.entropy()


def _stretched(x):
    return np.sign(x) * np.abs(x) ** 1.5


TWO_PEAKS = [stats.norm(-2, 0.6), stats.norm(2, 0.6)]
# Each is a way to draw n pairs, and their information.
TUNING = {
    "independent": _gaussian(0),
    "normal 0.5": _gaussian(0.5),
    "normal 0.9": _gaussian(0.9),
    "normal 0.99": _gaussian(0.99),
    "log-normal and normal": _gaussian(0.8, np.exp),
    "uniform margins": _gaussian(0.75, special.ndtr, special.ndtr),
    "Student 3": _student(0.6, 3),
    "uniform plus uniform": additive([stats.uniform()], stats.uniform(-0.1, 0.2)),
    "bimodal plus normal": additive(TWO_PEAKS, stats.norm(0, 0.7)),
    "parabola": additive([stats.norm()], stats.norm(0, 0.5), np.square),
}
HELD_OUT = {
    "two warped margins": _gaussian(0.9, lambda x: np.exp(1.5 * x), _stretched),
    "Student 1.5": _student(0.3, 1.5),
    "normal plus uniform": additive([stats.norm()], stats.uniform(-0.75, 1.5)),
    "uniform plus wide uniform": additive([stats.uniform()], stats.uniform(-0.75, 1.5)),
    "bimodal plus Laplace": additive(TWO_PEAKS, stats.laplace(0, 0.3)),
    "sine": additive([stats.uniform(-4, 8)], stats.norm(0, 0.4), np.sin),
}


def kraskov(x, y, k):
    """The first estimator of Kraskov, Stögbauer and Grassberger, on standardised columns."""
    columns = [one / np.std(one) for one in (x, y)]
    points = np.column_stack(columns)
    reach = spatial.KDTree(points).query(points, k + 1, p=np.inf)[0][:, -1] * (1 - 1e-10)
    near = [
        np.searchsorted(np.sort(one), one + reach) - np.searchsorted(np.sort(one), one - reach)
        for one in columns
    ]
    return special.digamma(k) + special.digamma(len(x)) - np.mean(special.digamma(near).sum(0))
