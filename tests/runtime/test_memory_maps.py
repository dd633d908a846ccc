import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")

START = """
import jax, numpy, pathlib, deftjax
maps = lambda: pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")
x = numpy.random.default_rng(0).normal(size=300)
"""

NEAR_THE_LIMIT = """
from deftjax._runtime import memory_maps
before, traces = maps(), []
theirs = jax.jit(lambda x: traces.append(0) or x + 1)
theirs(x)
fit = deftjax.fit(x, alpha=3, grid_size=40)
jax.vmap(lambda x: deftjax.fit(x, alpha=3, grid_size=40).ok)(x[None])
full, memory_maps._FULL = maps(), 0
assert abs({call}(fit) - x.mean()) < 0.01
assert maps() - before < 0.3 * (full - before), (before, full, maps())
assert theirs(x)[0] == x.astype("f")[0] + 1 and len(traces) == 1
"""

LONG_NOTEBOOK = """
for i in range(100):
    options = [{}, {"alpha": 2}, {"alpha": 3, "periodic": True}, {"warp": "asinh"}][i % 4]
    fit = lambda x: deftjax.fit(x, grid_size=40 + i, **options)
    assert (jax.jit(fit) if i % 12 == 1 else fit)(x).ok
"""


def run(code):
    # The other tests' flags make far fewer maps than users get.
    command, environment = [sys.executable, "-c", START + code], os.environ | {"XLA_FLAGS": ""}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "call",
    [
        pytest.param("deftjax.Estimate.mean", marks=pytest.mark.slow),
        "jax.jit(deftjax.Estimate.mean)",
    ],
)
def test_our_programs_are_dropped_near_the_limit_and_the_users_are_not(call):
    run(NEAR_THE_LIMIT.format(call=call))


@pytest.mark.slow
def test_a_hundred_grids_in_one_process():
    run(LONG_NOTEBOOK)
