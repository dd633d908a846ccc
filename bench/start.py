"""What a user waits for in a new process, and on a machine that is busy."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .timing import in_new_process

_NOTEBOOK = """
import os, time
start = time.perf_counter()
import jax, diffrax
bare = time.perf_counter()
import numpy as np, deftjax
if os.environ["CACHED"]:
    deftjax.use_cache()
rng = np.random.default_rng(0)
x = np.where(rng.random(1000) < 0.5, rng.normal(-2, 0.5, 1000), rng.normal(0, 1.2, 1000))
xy = rng.normal(size=(3000, 2)) + 3 * (np.arange(3000) < 1000)[:, None]
fit = deftjax.fit(x)
fit.pdf(np.linspace(-3, 3, 50)), fit.ppf([0.1, 0.5, 0.9]), fit.plot()
deftjax.fit(x.round(1))
deftjax.fit(xy).plot()
deftjax.fit_many([x[:300], x[:600], x])
print(bare - start, time.perf_counter() - bare)
"""

_FIRST = """
import time
start = time.perf_counter()
import jax, diffrax
bare = time.perf_counter()
import numpy as np, deftjax
deftjax.fit(np.random.default_rng(0).gamma(3.0, size={shape}))
print(bare - start, time.perf_counter() - bare)
"""

_BUSY = """
import os, time, numpy as np, deftjax
deftjax.use_cache()
xy = np.random.default_rng(0).normal(size=(3000, 2)) + 3 * (np.arange(3000) < 1000)[:, None]
laps = []
for _ in range(8):
    start = time.perf_counter()
    deftjax.fit(xy)
    laps.append(time.perf_counter() - start)
print(np.median(laps[2:-1]))
"""


def _seconds(*arguments, **environment):
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - start


def _row(work, peer, runs):
    """Each run gives the peer's seconds and ours."""
    theirs, ours = np.median(runs, axis=0)
    ratios = np.sort([b / a for a, b in runs])
    spread = f"{np.median(ratios):.3g} ({ratios[0]:.3g} to {ratios[-1]:.3g})"
    print(
        f"| {work} | {spread} times {peer} | {1e3 * ours:.0f} | {1e3 * theirs:.0f} | |", flush=True
    )


def report(rounds=3):
    for work, shape in [("a first fit in 1D", 1000), ("a first fit in 2D", (1000, 2))]:
        _row(
            work, "the import", [in_new_process(_FIRST.format(shape=shape)) for _ in range(rounds)]
        )

    with tempfile.TemporaryDirectory() as folder:
        settings = {"DEFTJAX_CACHE": folder, "MPLBACKEND": "agg"}
        in_new_process(_NOTEBOOK, CACHED="1", **settings)
        for work, cached in [("a first notebook", ""), ("the same after `use_cache()`", "1")]:
            runs = [in_new_process(_NOTEBOOK, CACHED=cached, **settings) for _ in range(rounds)]
            _row(work, "the import", runs)

        table = Path(folder, "table.csv")
        np.savetxt(table, np.random.default_rng(0).gamma(4, size=1000), "%.1f")
        command, bare = ("-m", "deftjax", table), ("-c", "import jax, diffrax")
        _seconds(*command, **settings)
        runs = [(_seconds(*bare), _seconds(*command, **settings)) for _ in range(rounds)]
        _row("the command's second run", "the import", runs)

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with ThreadPoolExecutor(cores) as pool:
            (alone,) = in_new_process(_BUSY, **settings)
            busy = pool.map(lambda _: in_new_process(_BUSY, **settings), range(cores))
            _row("2D default, one process per core", "one alone", [(alone, t) for (t,) in busy])
