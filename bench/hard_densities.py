"""Thin, curved, heavy-tailed and many-scaled densities on the whole plane.

Each is normalised, and no method is told of any bounds. A third had no part in any tuning.
"""

import numpy as np
from scipy import stats

from .densities import Truth, mixture

PLANE = ((-np.inf, np.inf),) * 2


class Conditional:
    """x from `first`, and y = centre(x) + width(x) · noise."""

    def __init__(self, first, centre=np.zeros_like, width=np.ones_like, noise=stats.norm):
        self.first, self.centre, self.width, self.noise = first, centre, width, noise

    def pdf(self, points):
        x, y = points.T
        with np.errstate(all="ignore"):
            given = self.noise.pdf((y - self.centre(x)) / self.width(x)) / self.width(x)
        return np.nan_to_num(self.first.pdf(x) * given)

    def rvs(self, n, random_state):
        x = self.first.rvs(size=n, random_state=random_state)
        noise = self.noise.rvs(size=n, random_state=random_state)
        return np.column_stack([x, self.centre(x) + self.width(x) * noise])


class Mapped:
    """Another law, under x → matrix · x + shift."""

    def __init__(self, law, matrix, shift=0.0):
        self.law, self.matrix, self.shift = law, np.array(matrix, float), np.array(shift, float)

    def pdf(self, points):
        before = np.linalg.solve(self.matrix, (points - self.shift).T).T
        return self.law.pdf(before) / abs(np.linalg.det(self.matrix))

    def rvs(self, n, random_state):
        return (
            self.law.rvs(n, random_state=random_state).reshape(n, -1) @ self.matrix.T + self.shift
        )


class _Exponentiated:
    def __init__(self, law):
        self.law = law

    def pdf(self, points):
        safe = np.where(points > 0, points, 1)
        return np.all(points > 0, axis=1) * self.law.pdf(np.log(safe)) / np.prod(safe, axis=1)

    def rvs(self, n, random_state):
        return np.exp(self.law.rvs(n, random_state=random_state))


class _Ring:
    def __init__(self, width):
        self.radius = stats.norm(1, width)

    def pdf(self, points):
        r = np.linalg.norm(points, axis=1)
        return self.radius.pdf(r) / (2 * np.pi * r)

    def rvs(self, n, random_state):
        angle = random_state.uniform(0, 2 * np.pi, n)
        r = self.radius.rvs(n, random_state=random_state)
        return np.column_stack([r * np.cos(angle), r * np.sin(angle)])


def _turned(law, degrees, widths=(1, 1), shift=0.0):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return Mapped(law, np.array([[c, -s], [s, c]]) * widths, shift)


def _law(name, tuning, *parts):
    return mixture(name, tuning, PLANE, parts if isinstance(parts[0], tuple) else [(1, *parts)])


def _student(df):
    return stats.multivariate_t([0, 0], df=df)


def _towns(law, count, seed):
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(0.08, 1.2, count)
    return [
        (size**0.5, _turned(law, rng.uniform(0, 180), size * rng.uniform(0.6, 1.4, 2), place))
        for size, place in zip(sizes, rng.uniform(-6, 6, (count, 2)))
    ]


def random_mixture(seed):
    """Two to five Gaussians that may overlap, with widths over a factor of ten."""
    rng = np.random.default_rng(seed)
    parts = [
        (
            rng.uniform(0.2, 1),
            _turned(_NORMAL, rng.uniform(0, 180), 10 ** rng.uniform(-0.7, 0.3, 2), place),
        )
        for place in rng.uniform(-3, 3, (rng.integers(2, 6), 2))
    ]
    return _law(f"mixture {seed}", False, *parts)


def mapped(truth, matrix):
    """The same truth after a linear map."""
    inverse, volume = np.linalg.inv(matrix), abs(np.linalg.det(matrix))
    return Truth(
        truth.name,
        truth.tuning,
        truth.bounds,
        lambda x: truth.unnormalised(x @ inverse.T) / volume,
        lambda rng, n: truth.draw(rng, n) @ np.transpose(matrix),
    )


_NORMAL = stats.multivariate_normal([0, 0])
_SKEWED = Conditional(stats.gumbel_r(), noise=stats.skewnorm(4))

HARD = [
    _law("thin normal", True, _turned(_NORMAL, 45, (1, 0.007))),
    _law(
        "thin skewed",
        True,
        _turned(Conditional(stats.gamma(4), noise=stats.gumbel_r), 30, (1, 0.02)),
    ),
    _law(
        "wavy ridge",
        True,
        Conditional(stats.norm(0, 1.5), lambda x: np.sin(2 * x), lambda x: 0.2 + 0 * x),
    ),
    _law("funnel", True, Conditional(stats.norm(), width=lambda x: np.exp(0.9 * x))),
    _law("Student t(3)", True, _turned(_student(3), 40, (1, 0.2))),
    _law(
        "core and halo",
        True,
        (1, _turned(_NORMAL, 0, (0.1, 0.1), (0.5, 0))),
        (1, _turned(_NORMAL, 20, (2, 1.5))),
    ),
    _law("many clusters", True, *_towns(_NORMAL, 9, 0)),
    _law("far pair", True, (1, _NORMAL), (1, _turned(_NORMAL, 70, (1, 0.5), (60, 40)))),
    _law("log-normal pair", True, _Exponentiated(_turned(_NORMAL, 45, (1.3, 0.25)))),
    _law("thin ring", True, _Ring(0.07)),
    _law("heavy-tailed clusters", True, *_towns(_student(4), 4, 1)),
    _law(
        "ridge in a cloud",
        True,
        (2, _turned(Conditional(stats.logistic()), 35, (1, 0.05))),
        (1, _turned(_student(8), 0, (2, 2))),
    ),
    _law(
        "tilted arc",
        True,
        _turned(Conditional(stats.norm(), lambda x: 0.6 * x * x, lambda x: 0.15 + 0 * x), 35),
    ),
    _law(
        "thin Laplace",
        False,
        _turned(Conditional(stats.logistic(), noise=stats.laplace), -60, (1, 0.01)),
    ),
    _law(
        "tilted step",
        False,
        _turned(
            Conditional(stats.norm(), lambda x: 2 * np.tanh(2 * x), lambda x: 0.25 + 0 * x), 65
        ),
    ),
    _law("fan", False, Conditional(stats.gamma(3), lambda x: 2 * x, lambda x: 0.2 * np.abs(x))),
    _law(
        "thin cross",
        False,
        (1, _turned(_NORMAL, 30, (1, 0.05))),
        (1, _turned(_NORMAL, -50, (1, 0.1))),
    ),
    _law("skewed clusters", False, *_towns(_SKEWED, 5, 2)),
    _law("Student t(1.5)", False, _turned(_student(1.5), -20, (1, 0.4))),
]
