"""Seeded test densities. Defaults were chosen on those marked `tuning`; the rest are held out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Truth:
    """A density restricted to a box, with points of shape (n, D)."""

    name: str
    tuning: bool
    bounds: tuple[tuple[float, float], ...]
    unnormalised: Callable
    draw: Callable

    def sample(self, rng, n):
        low, high = np.array(self.bounds).T
        kept = np.empty((0, len(low)))
        while len(kept) < n:
            x = rng.permutation(self.draw(rng, 2 * n)).reshape(2 * n, -1)
            kept = np.vstack([kept, x[np.all((x > low) & (x < high), axis=1)]])
        return kept[:n]

    def mesh(self):
        """Midpoints of a fine grid, and the true mass at each."""
        n = {1: 4000, 2: 140, 3: 40}[len(self.bounds)]
        axes = [low + (np.arange(n) + 0.5) * (high - low) / n for low, high in self.bounds]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        mass = self.unnormalised(points)
        return points, mass / mass.sum()


def mixture(name, tuning, bounds, parts):
    """`parts` holds pairs of a weight and a frozen SciPy distribution."""
    weights = np.array([w for w, _ in parts], float)
    weights /= weights.sum()

    def pdf(x):
        return sum(w * np.ravel(part.pdf(x)) for w, (_, part) in zip(weights, parts))

    def draw(rng, n):
        sizes = rng.multinomial(n, weights)
        return np.vstack(
            [p.rvs(k, random_state=rng).reshape(k, -1) for k, (_, p) in zip(sizes, parts) if k]
        )

    return Truth(name, tuning, tuple(map(tuple, np.reshape(bounds, (-1, 2)).tolist())), pdf, draw)


def _normals(name, tuning, bounds, parts):
    return mixture(name, tuning, bounds, [(w, stats.norm(m, s)) for w, m, s in parts])


# Marron and Wand, Ann. Statist. 20, 712 (1992), as (weight, mean, width).
_MARRON_WAND = {
    "gaussian": [(1, 0, 1)],
    "skewed": [(1, 0, 1), (1, 1 / 2, 2 / 3), (3, 13 / 12, 5 / 9)],
    "strongly skewed": [(1, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8)],
    "kurtotic": [(2, 0, 1), (1, 0, 0.1)],
    "outlier": [(1, 0, 1), (9, 0, 0.1)],
    "bimodal": [(1, -1, 2 / 3), (1, 1, 2 / 3)],
    "separated": [(1, -1.5, 0.5), (1, 1.5, 0.5)],
    "skewed bimodal": [(3, 0, 1), (1, 1.5, 1 / 3)],
    "trimodal": [(9, -1.2, 0.6), (9, 1.2, 0.6), (2, 0, 0.25)],
    "claw": [(5, 0, 1)] + [(1, k / 2 - 1, 0.1) for k in range(5)],
    "double claw": [(0.49, -1, 2 / 3), (0.49, 1, 2 / 3)]
    + [(1 / 350, (k - 3) / 2, 0.01) for k in range(7)],
    "asymmetric claw": [(0.5, 0, 1)]
    + [(2.0 ** (1 - k) / 31, k + 0.5, 2.0**-k / 10) for k in range(-2, 3)],
    "asymmetric double claw": [(0.46, 2 * k - 1, 2 / 3) for k in range(2)]
    + [(1 / 300, -k / 2, 0.01) for k in (1, 2, 3)]
    + [(7 / 300, k / 2, 0.07) for k in (1, 2, 3)],
    "smooth comb": [(2 ** (5 - k), (65 - 96 / 2**k) / 21, 32 / 63 / 2**k) for k in range(6)],
    "discrete comb": [(6, (12 * k - 15) / 7, 2 / 7) for k in range(3)]
    + [(1, 2 * k / 7, 1 / 21) for k in (8, 9, 10)],
}


def paper_mixture(seed, tuning=False):
    """Five Gaussians, drawn as for Fig. 3 of the paper."""
    rng = np.random.default_rng(seed)
    means, widths = rng.uniform(0, 20, 5), np.exp(rng.uniform(0, 2, 5))
    bounds = (np.min(means - 4 * widths), np.max(means + 4 * widths))
    return _normals(f"paper mixture {seed}", tuning, bounds, zip(rng.random(5), means, widths))


ONE = [
    *(_normals(k, i % 2 == 0, (-4, 4), v) for i, (k, v) in enumerate(_MARRON_WAND.items())),
    *(paper_mixture(seed, seed % 2 == 0) for seed in range(4)),
    *(
        mixture(name, tuning, bounds, [(1, law)])
        for name, tuning, bounds, law in [
            ("gamma(3)", True, (0, 16), stats.gamma(3)),
            ("log-normal(0.6)", False, (0, 10), stats.lognorm(0.6)),
            ("log-normal(1)", True, (0, 30), stats.lognorm(1)),
            ("Gumbel", False, (-4, 10), stats.gumbel_r()),
            ("Student t(3)", True, (-20, 20), stats.t(3)),
            ("Cauchy", False, (-50, 50), stats.cauchy()),
            ("Laplace", False, (-9, 9), stats.laplace()),
            ("Pareto(2)", False, (1, 40), stats.pareto(2)),
            ("exponential", True, (0, 9), stats.expon()),
            ("beta(2, 5)", True, (0, 1), stats.beta(2, 5)),
            ("beta(0.7, 0.7)", False, (0, 1), stats.beta(0.7, 0.7)),
            ("uniform", True, (0, 1), stats.uniform()),
            ("half-normal", False, (0, 4.5), stats.halfnorm()),
            ("triangle", False, (0, 1), stats.triang(0.3)),
        ]
    ),
]


def _blob(mean, widths, correlation=0.0):
    shape = np.full((len(mean),) * 2, float(correlation))
    np.fill_diagonal(shape, 1)
    return stats.multivariate_normal(mean, shape * np.outer(widths, widths))


def _blobs(name, tuning, half, parts):
    bounds = [(-half, half)] * len(parts[0][1])
    return mixture(name, tuning, bounds, [(w, _blob(*rest)) for w, *rest in parts])


def _product(name, tuning, bounds, *laws):
    def pdf(x):
        return np.prod([law.pdf(column) for law, column in zip(laws, x.T)], axis=0)

    def draw(rng, n):
        return np.column_stack([law.rvs(n, random_state=rng) for law in laws])

    return Truth(name, tuning, bounds, pdf, draw)


def _banana(name, tuning, bounds, bend, width):
    def pdf(x):
        return stats.norm.pdf(x[:, 0]) * stats.norm.pdf(x[:, 1], bend * x[:, 0] ** 2, width)

    def draw(rng, n):
        x = rng.normal(size=n)
        return np.column_stack([x, rng.normal(bend * x**2, width)])

    return Truth(name, tuning, bounds, pdf, draw)


def _shell(name, tuning, dim, radius, width):
    def pdf(x):
        r = np.linalg.norm(x, axis=1)
        return stats.norm.pdf(r, radius, width) / r ** (dim - 1)

    def draw(rng, n):
        x = rng.normal(size=(n, dim))
        return x / np.linalg.norm(x, axis=1, keepdims=True) * rng.normal(radius, width, (n, 1))

    return Truth(name, tuning, ((-4.0, 4.0),) * dim, pdf, draw)


TWO = [
    _blobs("paper Fig. 4", True, 7, [(1, (-2, -2), (1, 1)), (2, (1, 2), (2, 1))]),
    _blobs("correlated 0.95", True, 4.5, [(1, (0, 0), (1, 1), 0.95)]),
    _banana("banana", True, ((-4, 4), (-2, 8)), 0.5, 0.5),
    _shell("ring", True, 2, 2.0, 0.3),
    _blobs(
        "unequal clusters",
        True,
        6,
        [(6, (-1.5, 0), (1.2, 1.2)), (3, (2.5, 2), (0.4, 0.4)), (1, (2, -3), (0.2, 0.2))],
    ),
    _product("corner", True, ((0, 7), (0, 7)), stats.expon(), stats.expon()),
    _blobs("cross", False, 5, [(1, (0, 0), (1.2, 1.2), 0.85), (1, (0, 0), (1.2, 1.2), -0.85)]),
    _blobs("parallel ridges", False, 5, [(1, (-1, 1), (1, 1), 0.9), (1, (0.5, -0.5), (1, 1), 0.9)]),
    _blobs("four modes", False, 5, [(1, (x, y), (0.7, 0.7)) for x in (-2, 2) for y in (-1, 2)]),
    _banana("thin banana", False, ((-4, 4), (-2, 12)), 1.0, 0.35),
    mixture("Student t(4)", False, [(-10, 10)] * 2, [(1, stats.multivariate_t([0, 0], df=4))]),
    _product("gamma × beta", True, ((0, 12), (0, 1)), stats.gamma(2), stats.beta(2, 2)),
]

THREE = [
    _blobs("two clusters", True, 6, [(1, (-2, -2, 0), (1, 1, 1)), (2, (1, 1, 1), (1.4, 1, 0.8))]),
    _blobs("correlated 0.8", False, 4.5, [(1, (0, 0, 0), (1, 1, 1), 0.8)]),
    _shell("shell", False, 3, 2.0, 0.4),
    _product(
        "corner", False, ((0, 7),) * 3, stats.expon(), stats.gamma(2, scale=0.6), stats.expon()
    ),
]
