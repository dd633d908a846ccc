"""The losses: a warm step beside a KDE's, and their values and gradients beside the truth.

python -m bench.losses [steps] [gradients] [information] [same]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import deftjax

from . import dependence
from .build import PROGRAMS
from .tables import line
from .timing import banner


def steps(rows=512, rounds=100):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(rows, 2)).astype("f")
    shapes = {
        "normal": normal,
        "skewed": np.exp(normal),
        "curved": normal + np.outer(normal[:, 0] ** 2, [0, 1]).astype("f"),
        "clusters": (0.4 * normal + rng.choice([-2, 2], (rows, 2))).astype("f"),
    }
    line("value and gradient, over the KDE's", *shapes)
    for name, peer in {"entropy 1D": 1, "entropy 2D": 2, "information": 2}.items():
        both = [jax.jit(jax.value_and_grad(PROGRAMS[k][1])) for k in (name, f"KDE {peer}D")]
        cells = []
        for x in shapes.values():
            x, laps = jnp.asarray(x if peer == 2 else x[:, 1]), []
            for function in both * rounds:
                start = time.perf_counter()
                jax.block_until_ready(function(x))
                laps.append(time.perf_counter() - start)
            ours, theirs = np.median(np.reshape(laps, (rounds, 2)), axis=0)
            cells.append(f"{ours / theirs:.2g} ({1e3 * ours:.2g} ms)")
        line(name, *cells)


def _slope(function, at):
    return (function(at + 1e-3) - function(at - 1e-3)) / 2e-3


def _between_normals(kind, shift, width):
    x = np.linspace(-20, 20, 20_001)
    q, p = stats.norm.pdf(x, shift, width), stats.norm.pdf(x)
    terms = {
        "kl": special.rel_entr(q, p),
        "js": (special.rel_entr(q, (p + q) / 2) + special.rel_entr(p, (p + q) / 2)) / 2,
        "hellinger": (np.sqrt(q) - np.sqrt(p)) ** 2 / 2,
        "wasserstein": np.abs(stats.norm.cdf(x, shift, width) - stats.norm.cdf(x)),
    }
    return np.trapezoid(terms[kind], x)


def gradients(rows=2000, seeds=40):
    """The mean over datasets, over the true derivative."""
    noise = jnp.asarray(np.random.default_rng(0).normal(size=(seeds, 3, rows)))

    def report(name, loss, truths):
        slope = jax.jit(jax.grad(loss))
        for at, truth in truths.items():
            shares = np.array([slope(at, z) for z in noise]) / truth
            line(name, at, f"{shares.mean():.3f} ± {stats.sem(shares):.3f}")

    def correlated(rho, z):
        return deftjax.mutual_information(z[0], rho * z[0] + jnp.sqrt(1 - rho**2) * z[1])

    def warped(rho, z):
        y = rho * z[0] + jnp.sqrt(1 - rho**2) * z[1]
        return deftjax.mutual_information(jnp.exp(z[0]), norm.cdf(y))

    def bimodal(width, z):
        x = 2 * jnp.sign(z[2]) + 0.6 * z[0]
        return deftjax.mutual_information(x, x + width * z[1])

    def of_bimodal(width):
        return dependence.additive(dependence.TWO_PEAKS, stats.norm(0, width))[1]

    line("derivative of", "at", "over the truth")
    by_rho = {rho: rho / (1 - rho**2) for rho in (0.3, 0.9, 0.99)}
    report("information, in ρ", correlated, by_rho)
    report("the same with warped margins", warped, by_rho)
    report("bimodal, in the noise", bimodal, {w: _slope(of_bimodal, w) for w in (0.3, 1.0)})
    for kind in ("kl", "js", "hellinger", "wasserstein"):
        for target in ("function", "samples"):

            def loss(step, z, kind=kind, target=target):
                other = z[1] if target == "samples" else norm.logpdf
                return deftjax.divergence(step + (1 + step / 2) * z[0], other, kind)

            def truth(step, kind=kind):
                return _between_normals(kind, step, 1 + step / 2)

            report(f"{kind} from {target}", loss, {s: _slope(truth, s) for s in (-1.0, 0.5)})


def information(rows=2000, seeds=40, neighbours=(3, 5, 10), cases=None):
    """Root mean square errors. Kraskov's estimator gets its best k over all pairs."""
    cases, errors = cases or dependence.TUNING | dependence.HELD_OUT, []
    line("pair", "truth", "deftjax", *(f"Kraskov, k = {k}" for k in neighbours))
    for name, (draw, truth) in cases.items():
        pairs = [draw(np.random.default_rng([seed, len(errors)]), rows) for seed in range(seeds)]
        found = [
            [deftjax.mutual_information(*pair), *(dependence.kraskov(*pair, k) for k in neighbours)]
            for pair in pairs
        ]
        errors.append(np.sqrt(np.mean((np.array(found, float) - truth) ** 2, axis=0)))
        line(name, float(truth), *errors[-1])
    errors, held = np.array(errors), np.array([name in dependence.HELD_OUT for name in cases])
    for name, part in (("all", errors), ("held out", errors[held])):
        for mean in (np.mean, stats.gmean):
            ours, *theirs = mean(part, axis=0)
            line(f"{name}, by {mean.__name__}", ours / min(theirs))


def kde_js(x, y):
    both = np.r_[x, y]
    mesh = np.linspace(both.min() - both.std(), both.max() + both.std(), 2000)
    p, q = (stats.gaussian_kde(one)(mesh) for one in (x, y))
    return np.trapezoid(special.rel_entr([p, q], (p + q) / 2).mean(axis=0), mesh)


def same(rows=1000, seeds=40):
    """The Jensen-Shannon divergence of two samples of one truth, which is zero."""
    rng, ratios = np.random.default_rng(0), []
    truths = {
        "normal": lambda: rng.normal(size=rows),
        "bimodal": lambda: rng.normal(rng.choice([-2, 2], rows), 0.6),
        "gamma": lambda: rng.gamma(3, size=rows),
        "Student 3": lambda: rng.standard_t(3, rows),
        "exponential": lambda: rng.exponential(size=rows),
        "uniform": lambda: rng.random(rows),
    }
    line("truth", "deftjax × 1000", "a KDE × 1000", "ratio")
    for name, draw in truths.items():
        pairs = [(draw(), draw()) for _ in range(seeds)]
        ours, theirs = np.mean([(deftjax.divergence(*p, "js"), kde_js(*p)) for p in pairs], 0)
        ratios.append(ours / theirs)
        line(name, 1e3 * ours, 1e3 * theirs, ratios[-1])
    line("geometric mean", float(stats.gmean(ratios)))


if __name__ == "__main__":
    banner()
    for part in sys.argv[1:] or ["steps", "gradients", "information", "same"]:
        print()
        globals()[part]()
