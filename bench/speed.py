"""Speed, as ratios to a peer in the same run. Set JAX_ENABLE_X64=1 for float64.

python -m bench.speed [first] [line] [plane] [shapes] [gradient] [precision] [memory]
"""

import functools
import sys

import jax
import numpy as np
from scipy.interpolate import RectBivariateSpline

import deftjax

from . import start
from .peers import quiet
from .timing import banner, in_new_process, race

BOX = (-6, 6)
PLAIN = {"bounds": BOX, "alpha": 3, "grid_size": 100}
KEY = jax.random.key(0)


def two_peaks(*shape):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(shape) < 0.5, rng.normal(-2, 0.5, shape), rng.normal(0, 1.2, shape))
    return np.clip(x, -5.999, 5.999) if x.size > 10_000 else x


def two_blobs(n, dim):
    x = np.random.default_rng(0).normal(size=(n, dim))
    x[: n // 3] += 3
    return x


def row(work, ours, peer, name, *, datasets=1, faster=True, rounds=7):
    with quiet():
        first, mine, theirs = race(ours, peer, rounds)
    mine /= datasets
    ratio = f"{theirs / mine:.3g} times faster than" if faster else f"{mine / theirs:.3g} times"
    print(
        f"| {work} | {ratio} {name} | {1e3 * mine:.3g} | {1e3 * theirs:.3g} | {first:.1f} |",
        flush=True,
    )


def first():
    start.report()


def line():
    from KDEpy import FFTKDE
    from suftware import DensityEstimator

    x, many, huge = two_peaks(1000), two_peaks(4096, 1000), two_peaks(10**7)

    suftware = functools.partial(
        DensityEstimator, x, num_grid_points=100, bounding_box=BOX, num_posterior_samples=0
    )

    def fit(samples=x, **options):
        return lambda: deftjax.fit(samples, **(PLAIN | options))

    row("open 1D, N = 1000, G = 100, α = 3", fit(), suftware, "SUFTware")
    row("the same", fit(), lambda: FFTKDE(bw="ISJ").fit(x).evaluate(), "FFTKDE (ISJ)")
    mapped = jax.jit(jax.vmap(lambda x: deftjax.fit(x, **PLAIN)))
    row(
        "`vmap` over 1024",
        lambda: mapped(many[:1024]),
        suftware,
        "SUFTware",
        datasets=1024,
        rounds=5,
    )
    batch = functools.partial(deftjax.fit_many, many, **PLAIN)
    row("`fit_many` on 4096", batch, suftware, "SUFTware", datasets=4096, rounds=5)
    row("periodic", fit(periodic=True), suftware, "SUFTware")
    row("default `fit(samples)`", lambda: deftjax.fit(x), suftware, "SUFTware")
    rounded = functools.partial(deftjax.fit, x.round(1))
    row("default, rounded to 0.1", rounded, suftware, "SUFTware")
    for n in (1000, 50_000):
        calls = (functools.partial(deftjax.fit, y) for y in (two_peaks(n).round(1), two_peaks(n)))
        row(f"the same, N = {n}", *calls, "unrounded", faster=False, rounds=21)
    default = functools.partial(DensityEstimator, x)
    row(
        "α = 3 and 100 draws",
        lambda: fit()().sample_densities(KEY, 100),
        default,
        "SUFTware's default",
    )
    row(
        "default and 100 draws",
        lambda: deftjax.fit(x).sample_densities(KEY, 100),
        default,
        "SUFTware's default",
    )
    # SUFTware's solver gives up on the two peaks at this size.
    bell = np.random.default_rng(0).normal(size=1000)
    fine = functools.partial(DensityEstimator, bell, num_grid_points=1000, num_posterior_samples=0)
    row("G = 1000", fit(bell, grid_size=1000, bounds=None), fine, "SUFTware", rounds=2)
    row(
        "G = 100,000",
        fit(grid_size=100_000),
        fit(grid_size=1000),
        "G = 1000",
        faster=False,
        rounds=3,
    )
    histogram = functools.partial(np.histogram, huge, 100, BOX)
    row("N = 10⁷", fit(huge), histogram, "`np.histogram`", faster=False, rounds=5)
    row(
        "N = 10⁷, default",
        lambda: deftjax.fit(huge),
        histogram,
        "`np.histogram`",
        faster=False,
        rounds=5,
    )


def _getdist(x):
    from getdist import MCSamples

    return lambda: MCSamples(samples=x, names=["a", "b"]).get2DDensity("a", "b")


def plane():
    x, cube = two_blobs(3000, 2), two_blobs(10_000, 3)
    slower, getdist = functools.partial(row, faster=False, rounds=3), _getdist(x)
    small = functools.partial(deftjax.fit, x, alpha=3)
    slower("64×64, N = 3000, α = 3", small, getdist, "GetDist 2D", rounds=7)
    slower("256×256", lambda: small(grid_size=256), small, "64×64")
    slower("32³, N = 10,000, α = 3", lambda: deftjax.fit(cube, alpha=3), getdist, "GetDist 2D")
    estimate, points = small(), np.random.default_rng(1).normal(size=(10**6, 2))
    spline = RectBivariateSpline(*estimate.grid.centers, np.log(estimate.density + 1e-30))
    slower(
        "`logpdf` at 10⁶ points",
        lambda: estimate.logpdf(points),
        lambda: spline.ev(*points.T),
        "`RectBivariateSpline.ev`",
    )


def _shapes(n=3000):
    rng = np.random.default_rng(0)
    (u, v), towns, angle = (
        rng.normal(size=(2, n)),
        rng.integers(5, size=n),
        rng.uniform(0, 2 * np.pi, n),
    )
    sizes, skewed = np.array([0.2, 0.35, 0.5, 0.7, 1])[towns], rng.gamma(4, size=n)
    return {
        "two blobs": two_blobs(n, 2),
        "five clusters": rng.uniform(-8, 8, (5, 2))[towns] + np.c_[sizes * u, sizes * v],
        "a banana": np.c_[u, u * u + 0.3 * v],
        "a ring": np.c_[(1 + 0.1 * u) * np.cos(angle), (1 + 0.1 * u) * np.sin(angle)],
        "a tilted cloud": np.c_[skewed, 2 * skewed + 0.3 * v],
    }


def shapes():
    """The peer always has the two blobs, since it is five times slower on the tilted cloud."""
    blobs, slower = two_blobs(3000, 2), functools.partial(row, faster=False, rounds=5)
    getdist = _getdist(blobs)
    for name, x in _shapes().items():
        slower(f"default, {name}", functools.partial(deftjax.fit, x), getdist, "GetDist 2D")
    slower("a band, two blobs", deftjax.fit(blobs).band, getdist, "GetDist 2D", rounds=3)
    u, v, w = np.random.default_rng(0).normal(size=(3, 5000))
    curved = np.c_[u, u * u + 0.4 * v, np.sin(1.5 * u) + 0.4 * w]
    slower("default 3D, curved", lambda: deftjax.fit(curved), getdist, "GetDist 2D", rounds=3)
    many = two_blobs(256 * 300, 2).reshape(300, 256, 2).swapaxes(0, 1)
    alone = functools.partial(deftjax.fit, many[0])
    slower(
        "`fit_many`, 256 of 300",
        lambda: deftjax.fit_many(many),
        alone,
        "`fit`",
        datasets=256,
        rounds=1,
    )


def gradient():
    for work, x, options in [
        ("1D, α = 3", two_peaks(1000), PLAIN),
        ("1D, default", two_peaks(1000), {}),
        ("64×64, α = 3", two_blobs(3000, 2), {"alpha": 3}),
    ]:

        def loss(x, options=options):
            return deftjax.fit(x, **options).logpdf(x[:10]).sum()

        both, value = (functools.partial(jax.jit(f), x) for f in (jax.value_and_grad(loss), loss))
        row(f"value and gradient, {work}", both, value, "the value", faster=False, rounds=5)


def precision():
    x, many = two_peaks(1000), two_peaks(1024, 1000)
    fit = functools.partial(deftjax.fit, x)
    square, cube = (
        functools.partial(deftjax.fit, two_blobs(*shape)) for shape in [(3000, 2), (10_000, 3)]
    )
    for work, call in [
        ("1D, α = 3", lambda: fit(**PLAIN)),
        ("`fit_many`", lambda: deftjax.fit_many(many, **PLAIN)),
        ("periodic", lambda: fit(periodic=True, **PLAIN)),
        ("1D, default", fit),
        ("default and 100 draws", lambda: fit().sample_densities(KEY, 100)),
        ("N = 10⁷", functools.partial(deftjax.fit, two_peaks(10**7), **PLAIN)),
        ("64×64, α = 3", lambda: square(alpha=3)),
        ("64×64, default", square),
        ("256×256", lambda: square(alpha=3, grid_size=256)),
        ("32³", lambda: cube(alpha=3)),
    ]:

        def run(x64, call=call):
            with jax.enable_x64(x64):
                return call()

        double, single = (functools.partial(run, x64) for x64 in (True, False))
        row(f"float64, {work}", double, single, "float32", faster=False, rounds=5)


_MEMORY = """
import time, warnings, jax, numpy as np, deftjax
from bench.timing import peak_megabytes
warnings.simplefilter("ignore")
x = np.random.default_rng(0).standard_normal({shape}, np.float32)
x[..., ::3{columns}] += 3
call = lambda x: deftjax.{call}
jax.block_until_ready(call(x[:{warm}]))
start = time.perf_counter()
result = jax.block_until_ready(call(x))
held = (x.nbytes + sum(leaf.nbytes for leaf in jax.tree.leaves(result))) / 2**20
print(time.perf_counter() - start, peak_megabytes() - held)
"""


_LONG = """
import time, numpy as np, deftjax
from bench.timing import peak_megabytes
x = np.random.default_rng(0).standard_normal({shape}, np.float32)
deftjax.fit(x[:1000])
for _ in range(2):
    open("/proc/self/clear_refs", "w").write("5")  # forgets the peak so far
    before, start = peak_megabytes(), time.perf_counter()
    deftjax.fit(x)
    print(time.perf_counter() - start, (peak_megabytes() - before) / (x.nbytes / 2**20))
"""


def memory():
    print("\n| default fit | seconds | growth over the input's size | on the first call |")
    print("|---|---|---|---|")
    for work, shape in [("N = 10⁷", (10**7,)), ("N = 10⁷ in 2D", (10**7, 2))]:
        _, first, seconds, growth = in_new_process(_LONG.format(shape=shape))
        print(f"| {work} | {seconds:.2f} | {growth:.2f} | {first:.2f} |", flush=True)
    print("\n| work | seconds | peak MB of the process, beyond input and output |\n|---|---|---|")
    many = "fit_many(x, (-6, 9), alpha=3, grid_size=100)"
    for work, shape, call, warm in [
        ("100,000 datasets of 1000", (100_000, 1000), many, 2000),
        ("256×256", (3000, 2), "fit(x, alpha=3, grid_size=256)", None),
        ("32³", (10_000, 3), "fit(x, alpha=3)", None),
        ("64³", (10_000, 3), "fit(x, alpha=3, grid_size=64)", None),
    ]:
        columns = ", :" if shape[-1] <= 3 else ""
        code = _MEMORY.format(shape=shape, call=call, warm=warm, columns=columns)
        print("| {} | {:.2f} | {:.0f} |".format(work, *in_new_process(code)), flush=True)


if __name__ == "__main__":
    banner()
    print("| work | ratio | ours, ms | peer, ms | first call, s |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or [
        "first",
        "line",
        "plane",
        "shapes",
        "gradient",
        "precision",
        "memory",
    ]:
        globals()[name]()
