import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

# Set before JAX loads, and inherited by the workers and subprocesses: compiling is most of the
# time that these tests take, so they share one cache for the length of the run.
_OWN_CACHE = "JAX_COMPILATION_CACHE_DIR" not in os.environ
if _OWN_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="deftjax-")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# The command's cache stays out of the developer's own.
os.environ["DEFTJAX_CACHE"] = os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "command")
# Unoptimised machine code compiles in half the time. An empty XLA_FLAGS tests what users get.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ["MPLBACKEND"] = "agg"


# Tracing makes millions of objects, and collecting less often saves a tenth of the time.
gc.set_threshold(200_000, 50, 100)
# These files and tests share the 2D default's compilations, so one worker takes them all.
_PLANES = {
    "test_blend",
    "test_clusters",
    "test_components",
    "test_derived",
    "test_frames",
    "test_point_lines",
    "test_regions",
    "test_gallery",
    "test_lines_of_point_masses_and_their_crossings",
    "test_the_plane_by_name",
}
# Groups that take minutes start first, so that no worker is left alone with one at the end.
_LONGEST = ["planes", "test_gradients", "test_manual", "test_devices"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def group(item):
        return "planes" if _PLANES & {item.path.stem, item.name} else item.path.stem

    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
    items.sort(key=lambda item: [group(item) != name for name in _LONGEST])


def pytest_unconfigure():
    if _OWN_CACHE:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.fixture(autouse=True, scope="session")
def _shared_programs():
    """A program that one worker has built, the others need not even trace."""
    from deftjax._runtime import keep_in

    keep_in(os.environ["DEFTJAX_CACHE"])


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    import jax

    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(params=["eager", "jitted"])
def fit(request):
    import helpers

    return getattr(helpers, request.param)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Earlier tests fill the memory maps. Room for more is made before a test, not during it."""
    import jax

    from deftjax._runtime import dispatch, memory_maps

    if memory_maps._in_use() > 0.4:
        dispatch._forget()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def r():
    import numpy as np

    return np.random.default_rng(0)
