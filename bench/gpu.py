"""Check an accelerator against the CPU, and time both. Without one, only the loops are counted.

python -m bench.gpu [row names]
"""

import re
import sys

import jax
import numpy as np

import deftjax

from .peers import quiet
from .speed import KEY, PLAIN, two_blobs, two_peaks
from .timing import banner, seconds

# The largest difference that counts as agreement, relative to the largest value.
TOLERANCE = 0.01


def sweeps(text):
    """The length of each loop in a lowered program that has a fixed one."""
    constant = r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i32>"
    condition = r"cond \{\n.*compare +LT, %\w+, (%\w+).*\n +stablehlo.return"
    values, lengths = {}, []
    for name, value, limit in re.findall(f"{constant}|{condition}", text):
        values[name] = value
        lengths += [int(values[limit])] if limit and limit in values else []
    return lengths


def count_loops():
    print("| default 1D fit of 192 counts, lowered for CUDA | sweeps | steps |\n|---|---|---|")
    for solver in ("banded", "auto"):
        fit = jax.jit(lambda counts, s=solver: deftjax.fit_counts(counts, (0, 1), solver=s))
        export = jax.export.export(fit, platforms=["cuda"])(jax.ShapeDtypeStruct((192,), "float32"))
        # The one loop of three turns is that over the priors.
        lengths = [n for n in sweeps(export.mlir_module()) if n != 3]
        print(f"| `solver={solver!r}` | {len(lengths)} | {sum(lengths)} |")


def cases():
    x, many, plane = two_peaks(1000), two_peaks(4096, 1000), two_blobs(3000, 2)

    def fit(**options):
        return lambda x: deftjax.fit(x, **options).density

    def batch(**options):
        return lambda x: deftjax.fit_many(x, **PLAIN, **options).density

    def draws(x):
        return deftjax.fit(x, **PLAIN).sample_densities(KEY, 100, method="laplace").mean(axis=0)

    gradient = jax.jit(jax.grad(lambda x: deftjax.fit(x, **PLAIN).entropy()))
    return {
        "plain": ("1D, α = 3", fit(**PLAIN), x),
        "default": ("1D, default", fit(), x),
        "banded": ('the same, `solver="banded"`', fit(solver="banded"), x),
        "periodic": ("periodic", fit(periodic=True, **PLAIN), x),
        "draws": ("100 draws", draws, x),
        "gradient": ("gradient", gradient, x),
        "batch": ("`fit_many` on 4096", batch(), many),
        "batch-banded": ('the same, `solver="banded"`', batch(solver="banded"), many),
        "plain-plane": ("2D, α = 3", fit(alpha=3), plane),
        "plane": ("2D, default", fit(), plane),
    }


def compare(device, cpu, rows):
    """Print a row for each case, and say whether all agree."""
    print(f"\n| work | difference | {device.device_kind}, ms | CPU, ms | first call, s |")
    print("|---|---|---|---|---|")
    worst = []
    for work, function, data in rows:
        results, times = [], []
        for x in (jax.device_put(data, place) for place in (device, cpu)):
            with quiet():
                times.append([seconds(lambda f=function, x=x: f(x)) for _ in range(4)])
                results.append(np.asarray(function(x)))
        worst.append(np.abs(results[0] - results[1]).max() / np.abs(results[1]).max())
        there, here = (1e3 * np.median(laps[1:]) for laps in times)
        figures = f"{worst[-1]:.1e} | {there:.3g} | {here:.3g} | {times[0][0]:.1f}"
        print(f"| {work} | {figures} |", flush=True)
    return bool(np.max(worst) < TOLERANCE)


if __name__ == "__main__":
    banner()
    rows = cases()
    chosen = [rows[name] for name in sys.argv[1:] or rows]
    if jax.default_backend() == "cpu":
        count_loops()
        print("\nJAX finds no accelerator here, so nothing was compared or timed.")
    elif not compare(jax.devices()[0], jax.devices("cpu")[0], chosen):
        sys.exit(f"The devices disagree by more than {TOLERANCE}.")
