"""Past the data: are held-out rows of real columns possible, and are the last quantiles right?

python -m bench.tails [possible] [negative] [quantiles] [spread]
"""

import sys
import warnings

import numpy as np
from scipy import stats

import deftjax

from .columns import load, one_per_table
from .tables import line
from .timing import banner

LAWS = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(1),
    "Student t(3)": stats.t(3),
}


def possible():
    """One column of each table, with up to 4000 rows, of which a third are left out."""
    columns, shares = load(), []
    for name in one_per_table(columns, len(columns)):
        x = np.random.default_rng(0).permutation(columns[name])[:4000]
        held, kept = np.split(x, [len(x) // 3])
        if np.ptp(kept) > 0:
            fit = deftjax.fit(kept)
            scores = fit.logpdf(held), fit.logpdf(held, tails=False)
            shares.append([*np.mean(np.isinf(scores), 1), np.mean(fit.p_value(held) <= 0.01)])
    line("columns", "rows that score −inf", "with tails=False", "with a p-value up to 1%")
    line(len(shares), *(f"{share:.2%}" for share in np.mean(shares, axis=0)))


def negative(count=5000):
    """Where the first rows show an edge or a level at zero, how often the others pass it."""
    columns, rng, found = load(), np.random.default_rng(0), []
    for name in rng.permutation(sorted(columns))[:count]:
        x = rng.permutation(columns[name])
        kept, held = np.split(x, [min(rng.choice([30, 60, 200, 1000]), 2 * len(x) // 3)])
        if kept.min() >= 0 and np.ptp(kept) > 0 and (fit := deftjax.fit(kept)).ok:
            below = -1e-6 * kept.max()
            if kept.min() == 0 or below <= fit.grid.bounds[0, 0] <= -below:
                found.append([len(kept) * np.mean(held < 0), len(kept) * fit.cdf(below)])
    line("columns", "negative rows, times N", "their chance, times N")
    line(len(found), *np.mean(found, axis=0))


def quantiles(trials=200, sizes=(30, 100, 1000, 10_000)):
    line("the chance past ppf(1 − 1/N), times N", *sizes)
    for name, law in LAWS.items():

        def chance(n, seed, law=law):
            return n * law.sf(deftjax.fit(law.rvs(n, np.random.default_rng(seed))).ppf(1 - 1 / n))

        line(name, *(np.mean([chance(n, seed) for seed in range(trials)]) for n in sizes))


def spread(trials=200):
    line("the fit's spread over the rows'", "least", "median", "greatest")
    for width in (1, 2, 3):
        samples = np.random.default_rng(0).lognormal(0, width, (trials, 1000))
        ratios = [deftjax.fit(x).std() / x.std() for x in samples]
        line(f"lognormal, σ = {width}", *np.quantile(np.array(ratios, float), [0, 0.5, 1]))
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(trials // 5, 1000, 2))
    planes = {f"lognormal pairs, σ = {width}": np.exp(width * normal) for width in (1, 2, 3)}
    planes["Student t(1.5) in 2D"] = normal * rng.gamma(0.75, size=(len(normal), 1000, 1)) ** -0.5
    for name, samples in planes.items():
        ratios = [deftjax.fit(x).std() / x.std(0) for x in samples]
        line(name, *np.quantile(np.array(ratios, float), [0, 0.5, 1]))
        if name.startswith("lognormal"):
            variance = np.exp(int(name[-1]) ** 2)
            own = samples.std(1) / np.sqrt(variance * (variance - 1))
            errors = (np.sqrt(np.mean(np.log(x) ** 2)) for x in (np.array(ratios) * own, own))
            line("the error of its ln, of the fit's and of the rows'", *map(float, errors))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    banner()
    for part in sys.argv[1:] or ["possible", "negative", "quantiles", "spread"]:
        print()
        globals()[part]()
