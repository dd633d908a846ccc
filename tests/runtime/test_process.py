"""Everyday calls share their programs, and leave the process as they found it."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import LINE, PLANE, two_blobs, two_peaks
from threadpoolctl import threadpool_info, threadpool_limits

import deftjax
from deftjax._runtime import cache, dispatch, pieces


def test_a_query_of_a_new_length_needs_no_new_program(r):
    line, plane = deftjax.fit(two_peaks(), **LINE), deftjax.fit(two_blobs(), alpha=3, **PLANE)
    queries = [(plane.pdf, (2,)), *((f, ()) for f in (line.logpdf, line.cdf, line.sf, line.ppf))]
    for query, point in queries:
        x = r.random((3000, *point))
        whole, known = np.asarray(query(x)), set(dispatch._programs)
        for n in (1, 7, 1025, 2999):
            np.testing.assert_allclose(query(x[:n]), whole[:n], rtol=1e-6)
        assert query(x[:6].reshape(2, 3, *point)).shape == (2, 3)
        assert set(dispatch._programs) == known
        np.testing.assert_allclose(jax.jit(query)(x[:7]), whole[:7], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("crowd", [pieces._CROWD, 0])
def test_a_large_batch_is_summarised_in_pieces_of_one_size(crowd, monkeypatch):
    monkeypatch.setattr(pieces, "_CROWD", crowd)
    few = deftjax.fit_many([two_peaks(seed=i) for i in range(3)], **LINE)
    columns = few.to_frame().drop(columns=["ok", "status"]).to_numpy(float)
    np.testing.assert_allclose(columns[:, [2, 3, 5]].T, [few.mean(), few.std(), few.median()], 1e-5)
    sizes = []
    for count in (2000, 3001):
        order = np.arange(count) % 3
        many = few[order]
        known = set(dispatch._programs)
        found = many.to_frame().drop(columns=["ok", "status"]).to_numpy(float)
        np.testing.assert_allclose(found, columns[order], rtol=1e-4)
        np.testing.assert_allclose(many.cdf([0, 1]), np.asarray(few.cdf([0, 1]))[order], rtol=1e-5)
        sizes.append({key[1].function.__name__ for key in set(dispatch._programs) - known})
    assert "_over_all" in sizes[0] and not {"_over_all", "cdf"} & sizes[1]


def test_the_same_cache_again_keeps_the_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_store", None)
    assert cache.keep_in(tmp_path) is cache.keep_in(tmp_path) is not cache.keep_in(tmp_path / "a")


def limits():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


def test_fits_in_several_threads_leave_blas_as_it_was():
    def fit(seed):
        together.wait()
        return deftjax.fit(two_blobs(seed=seed), alpha=3, **PLANE).ok

    def limited():
        with threadpool_limits(3, "blas"):
            return limits()

    deftjax.fit(two_blobs(), alpha=3, **PLANE)
    before, together = limits(), threading.Barrier(3)
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(fit, range(9)))
        assert limits() == before
        assert limited() == pool.submit(limited).result() == {3}


def test_nothing_of_the_process_is_touched(tmp_path):
    code = """
import gc, os, sys, warnings, diffrax, jax, lineax, numpy as np, optax, scipy.linalg, scipy.special
def refuse(*args, **kwargs):
    caller = sys._getframe(1).f_globals["__name__"]
    assert not caller.startswith("deftjax"), caller
gc.disable = gc.collect = os.register_at_fork = jax.clear_caches = warnings.filterwarnings = refuse
import deftjax
deftjax.use_cache(sys.argv[1])
assert deftjax.fit(np.linspace(0, 1, 50), alpha=1, grid_size=12).ok
assert all(m.__spec__ for name, m in sys.modules.items() if name.startswith("deftjax"))
"""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment, check=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_a_forked_worker_names_spawn():
    code = """
import multiprocessing, numpy as np, deftjax
x = np.random.default_rng(0).normal(size=100)
def work():
    return float(deftjax.geodesic_distance(x * x, x**4))
work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply(work)
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300
    )
    assert "RuntimeError: This process was forked" in ended.stderr and "'spawn'" in ended.stderr
