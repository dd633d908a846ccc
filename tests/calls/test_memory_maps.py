import subprocess
import sys

import pytest

CODE = """
import deftjax, numpy, pathlib
from deftjax import _memory_maps
maps = lambda: pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")
before = maps()
fit = deftjax.fit(numpy.random.default_rng(0).normal(size=300), alpha=3, grid_size=40)
fit.mean()
full, _memory_maps._FULL = maps(), 0
assert fit.ok and maps() - before < 0.7 * (full - before), (before, full, maps())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_near_the_limit():
    done = subprocess.run([sys.executable, "-c", CODE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
