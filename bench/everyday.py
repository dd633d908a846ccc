"""Calls that should have no cliff: new lengths, summaries of large batches, and a long CSV.

python -m bench.everyday [lengths] [summaries] [command]
"""

import contextlib
import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import deftjax

from .peers import quiet
from .timing import banner, in_new_process, race

RNG = np.random.default_rng(0)
_GROWTH = """
from bench.everyday import run
from bench.peers import quiet
from bench.timing import peak_megabytes
with quiet():
    run({short!r})
    open("/proc/self/clear_refs", "w").write("5")  # forgets the peak so far
    before = peak_megabytes()
    run({long!r})
print(peak_megabytes() - before)
"""


def seconds(call, *args):
    start = time.perf_counter()
    jax.block_until_ready(call(*args))
    return time.perf_counter() - start


def lengths():
    print("\n| query | a new length over a known one: median | worst |\n|---|---|---|")
    line, plane = deftjax.fit(RNG.normal(size=500)), deftjax.fit(RNG.normal(size=(500, 2)))
    queries = {"`pdf`": (line.pdf, ()), "`ppf`": (line.ppf, ()), "`pdf` in 2D": (plane.pdf, (2,))}
    for name, (query, point) in queries.items():
        query(RNG.random((5, *point)))
        points = [RNG.random((n, *point)) for n in np.geomspace(6, 10**5, 20).astype(int)]
        ratios = [seconds(query, x) / seconds(query, x) for x in points]
        print(f"| {name} | {np.median(ratios):.1f} | {max(ratios):.1f} |", flush=True)


def summaries():
    print("\n| members | `median`, µs each | `to_frame`, µs each | over the default fits' time |")
    print("|---|---|---|---|")
    for count in (100, 1000, 10_000, 100_000):
        x = RNG.standard_normal((count, 1000), np.float32)
        fits = deftjax.fit_many(x[: min(count, 20_000)])
        fits.median(), fits.to_frame()
        start = time.perf_counter()
        fits = deftjax.fit_many(x)
        fitting = time.perf_counter() - start
        median, frame = seconds(fits.median), seconds(fits.to_frame)
        each = f"{1e6 * median / count:.0f} | {1e6 * frame / count:.0f}"
        print(f"| {count} | {each} | {frame / fitting:.2f} |", flush=True)


def run(path):
    """The command, in this process."""
    with mock.patch("sys.argv", ["deftjax", path, "-c", "x"]), contextlib.suppress(SystemExit):
        runpy.run_module("deftjax", run_name="__main__")


def command():
    import pyarrow
    from pyarrow import csv

    print("\n| a million rows | over Arrow's reader and the fit | memory over the file's size |")
    print("|---|---|---|")
    x, y = RNG.normal(size=(2, 10**6))
    tables = {"one column of six decimals": {"x": x.round(6)}}
    tables["three columns"] = {"kind": np.where(y > 0, "high", "low"), "x": x, "y": y}
    with tempfile.TemporaryDirectory() as folder:
        short, long = (str(Path(folder, name)) for name in ("short.csv", "long.csv"))
        for name, columns in tables.items():
            csv.write_csv(whole := pyarrow.table(columns), long)
            csv.write_csv(whole[:70_000], short)
            with quiet():
                _, ours, theirs = race(
                    lambda: run(long),
                    lambda: deftjax.fit(csv.read_csv(long)["x"].to_numpy()),
                    5,
                )
            (growth,) = in_new_process(_GROWTH.format(short=short, long=long))
            share = growth * 2**20 / Path(long).stat().st_size
            print(f"| {name} | {ours / theirs:.1f} ({ours:.2f} s) | {share:.1f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    banner()
    for part in sys.argv[1:] or ["lengths", "summaries", "command"]:
        globals()[part]()
