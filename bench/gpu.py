"""Check an accelerator's answers against the CPU's, and time both beside JAX's KDE.

    python -m bench.gpu [row names]

It needs only deftjax's own dependencies. After eight minutes it stops, and names the rows that are
left. With no accelerator it counts the loops, and runs only the rows that are named.
"""

import functools
import os
import re
import sys
import threading
import traceback
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gaussian_kde

import deftjax

from .peers import quiet
from .speed import BOX, KEY, PLAIN, two_blobs, two_peaks
from .timing import banner, seconds

# The largest difference that counts as agreement, relative to the largest value.
TOLERANCE = 0.01
MOST_SECONDS = 470


class Row(NamedTuple):
    work: str
    function: Callable
    data: Callable  # makes its argument
    kde: Callable | None = None  # the like work by JAX's KDE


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


@jax.jit
def kde_on_line(x):
    return gaussian_kde(x)(jnp.linspace(*BOX, 100))


@jax.jit
def kde_on_plane(x):
    return gaussian_kde(x.T)(jnp.stack(jnp.meshgrid(*[jnp.linspace(*BOX, 64)] * 2)).reshape(2, -1))


@jax.jit
def kde_of_each(many):
    return jax.lax.map(kde_on_line, many, batch_size=min(len(many), 1024))


@jax.jit
@jax.grad
def kde_gradient(x):
    return -jnp.mean(gaussian_kde(x.T).logpdf(x.T))


def cases():
    """By name, those that are quickest to compile first."""
    line, plane = functools.partial(two_peaks, 1000), functools.partial(two_blobs, 3000, 2)

    def fit(**options):
        return lambda x: deftjax.fit(x, **options).density

    def draws(x):
        return deftjax.fit(x, **PLAIN).sample_densities(KEY, 100, method="laplace").mean(axis=0)

    def batch(size, solver="auto"):
        def fit_many(x):
            return deftjax.fit_many(x, **PLAIN, solver=solver).density

        work = f"`fit_many` on {size:,}, `solver={solver!r}`"
        return Row(work, fit_many, functools.partial(two_peaks, size, 1000), kde_of_each)

    def gradient(work, loss, data):
        return Row(f"gradient of {work}", jax.jit(jax.grad(loss)), data, kde_gradient)

    on_device = jax.jit(jax.vmap(fit(**PLAIN)))
    return {
        "plain": Row("1D, α = 3", fit(**PLAIN), line, kde_on_line),
        **{f"batch-{size}": batch(size) for size in (1, 256, 4096, 65_536)},
        "loss": gradient("the loss `entropy` in 1D", deftjax.entropy, line),
        "gradient": gradient("a fit, α = 3", lambda x: deftjax.fit(x, **PLAIN).entropy(), line),
        "plain-plane": Row("2D, α = 3", fit(alpha=3), plane, kde_on_plane),
        "loss-plane": gradient("the loss `entropy` in 2D", deftjax.entropy, plane),
        "default": Row("1D, default", fit(), line, kde_on_line),
        "plane": Row("2D, default", fit(), plane, kde_on_plane),
        "vmap": Row("`vmap` over 4096", on_device, lambda: two_peaks(4096, 1000), kde_of_each),
        "banded": batch(4096, "banded"),
        "periodic": Row("periodic, α = 3", fit(periodic=True, **PLAIN), line),
        "draws": Row("100 draws", draws, line),
    }


def measure(function, x):
    """The answer, the first call's seconds, and the median of up to a second of further calls."""
    answers, laps = [], []
    with quiet():
        first = seconds(lambda: answers.append(np.asarray(function(x))))
        while sum(laps) < 1 and len(laps) < 20:
            laps.append(seconds(lambda: function(x)))
    return answers[0], first, np.median(laps)


def compare(device, cpu, row):
    """Print the row, and say whether the two devices agree."""
    there, here = jax.device_put([row.data()] * 2, [device, cpu])
    (found, first, lap), (expected, _, cpu_lap) = (measure(row.function, x) for x in (there, here))
    difference = np.abs(found - expected).max() / np.abs(expected).max()
    kde = f"{lap / measure(row.kde, there)[2]:.3g}" if row.kde else ""
    figures = f"{difference:.1e} | {1e3 * lap:.3g} | {lap / cpu_lap:.3g} | {kde} | {first:.1f}"
    print(f"| {row.work} | {figures} |", flush=True)
    return bool(difference < TOLERANCE)


def run(rows, left):
    """The names of the rows that fail. One that raises does not stop the others."""
    device, cpu, failed = jax.devices()[0], jax.devices("cpu")[0], []

    def stop():
        print(f"\nOut of time. For the rest: python -m bench.gpu {' '.join(left)}", flush=True)
        os._exit(1 if failed else 0)  # a compilation cannot be interrupted

    timer = threading.Timer(MOST_SECONDS, stop)
    timer.daemon = True
    timer.start()
    times = f"{device.device_kind}, ms | over the CPU's | over the KDE's | first call, s"
    print(f"| work | difference | {times} |\n{'|---' * 6}|", flush=True)
    while left:
        try:
            agrees = compare(device, cpu, rows[left[0]])
        except Exception:
            agrees = False
            traceback.print_exc()
        failed += [] if agrees else left[:1]
        del left[0]
    timer.cancel()
    return failed


if __name__ == "__main__":
    rows, names = cases(), sys.argv[1:]
    if unknown := set(names) - set(rows):
        sys.exit(f"There is no row {min(unknown)!r}. Choose from: {' '.join(rows)}")
    banner()
    if jax.default_backend() == "cpu" and not names:
        count_loops()
        print("\nJAX finds no accelerator here, so nothing was compared or timed.")
    elif failed := run(rows, names or list(rows)):
        sys.exit(f"These raised, or differ by more than {TOLERANCE}: {' '.join(failed)}")
