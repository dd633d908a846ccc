"""Families of related densities on a fine mesh, for `bench.pooling`."""

import numpy as np
from scipy import stats

NORMAL = stats.norm.pdf
MESH = X = np.linspace(-12, 12, 4801)
MEMBERS = 60


def _two(share=0.5, shift=0.0):
    return share * NORMAL(X, shift - 1.5, 0.5) + (1 - share) * NORMAL(X, shift + 1.3, 0.8)


def _any_mixture(rng):
    shares = rng.dirichlet([3] * rng.integers(1, 4))
    return sum(w * NORMAL(X, rng.uniform(-3, 3), rng.uniform(0.3, 1.2)) for w in shares)


# Each makes member g's density, up to a constant. No setting was chosen on those held out.
RELATED = {
    "identical": lambda rng, g: _two(),
    "shares": lambda rng, g: _two(rng.beta(3, 3)),
    "shifts": lambda rng, g: _two(shift=rng.normal(0, 0.6)),
    "scales": lambda rng, g: stats.t.pdf(X, 8, 0, rng.lognormal(0, 0.3)),
    "tilts": lambda rng, g: _two() * np.exp(rng.normal(0, 0.4) * X),
    "a bump in a few": lambda rng, g: NORMAL(X) + 0.25 * NORMAL(X, 2, 0.25) * (g % 8 == 0),
    "unrelated": lambda rng, g: _any_mixture(rng),
    "one odd member": lambda rng, g: _two(rng.beta(30, 30)) if g else NORMAL(X, 0, 0.3),
    "normals far apart": lambda rng, g: NORMAL(X, rng.normal(0, 1.5), rng.lognormal(-0.3, 0.2)),
    "held out: gammas": lambda rng, g: stats.gamma.pdf(X, rng.uniform(1.5, 5), -3, 0.7),
    "held out: two kinds": lambda rng, g: _two(0.3) if g % 2 else stats.skewnorm.pdf(X, 4, -1, 1.5),
    "held out: betas": lambda rng, g: stats.beta.pdf(X, *rng.uniform(1, 5, 2), -3, 6),
    "held out: a comb": lambda rng, g: sum(
        w * NORMAL(X, 1.2 * k, 0.25) for k, w in enumerate(rng.dirichlet([8] * 5), -2)
    ),
    "held out: Laplaces": lambda rng, g: stats.laplace.pdf(X, rng.normal(0, 0.5), 0.7),
}
# Each makes the density at s, from 0 to 1.
ORDERED = {
    "drift": lambda s: _two(shift=3 * s - 1.5),
    "split": lambda s: NORMAL(X, -2 * s, 0.6) + NORMAL(X, 2 * s, 0.6),
    "jump": lambda s: _two(0.25) if s < 0.55 else _two(0.6, 0.7),
    "seasons": lambda s: NORMAL(X, 1.5 * np.sin(12 * s), 0.8),
    "held out: a fading tail": lambda s: stats.skewnorm.pdf(X, 6 - 12 * s, 0, 1 + s),
    "held out: an episode": lambda s: NORMAL(X) + 0.6 * NORMAL(X, 2.2, 0.4) * (0.3 < s < 0.5),
}


def draw(name, rows, seed=0, members=MEMBERS):
    """Each member's masses on the mesh, and its samples."""
    rng = np.random.default_rng(seed)
    made = RELATED.get(name) or (lambda _, g: ORDERED[name](g / (members - 1)))
    masses = np.array([made(rng, g) for g in range(members)])
    masses /= masses.sum(axis=1, keepdims=True)
    ends = MESH + (MESH[1] - MESH[0]) / 2
    return masses, np.array([np.interp(rng.random(rows), one.cumsum(), ends) for one in masses])


def distances(masses, densities):
    """D_geo for each member."""
    densities = np.asarray(densities, float).reshape(masses.shape)
    overlap = np.sqrt(masses * densities / densities.sum(axis=1, keepdims=True)).sum(axis=1)
    return 2 * np.arccos(np.minimum(overlap, 1))
