"""What an eager call compiles, says, and does to the process around it."""

import io
import sys
import threading
import time
import tracemalloc

import jax
import numpy as np
import pytest
from helpers import LINE, PLANE, distance, eager, two_blobs, two_peaks
from threadpoolctl import threadpool_info, threadpool_limits

import deftjax
from deftjax import _columns
from deftjax._api import single
from deftjax._api.batch.chunks import in_order
from deftjax._runtime import compiled, dispatch, notice, one_blas_thread, progress


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.mark.parametrize(("function", "threads"), [(jax.numpy.linalg.inv, 1), (jax.lax.exp, 2)])
def test_a_program_that_calls_lapack_has_one_blas_thread_and_gives_the_others_back(
    function, threads, monkeypatch
):
    monkeypatch.setattr(dispatch, "_programs", {})
    monkeypatch.setattr(dispatch.cache, "_store", None)  # it knows a function by its name
    call, seen = compiled()(lambda x: function(x)), []
    call(np.eye(2))
    ((key, program),) = dispatch._programs.items()
    dispatch._programs[key] = program._replace(executable=lambda x: seen.append(blas_threads()))
    with deftjax.one_blas_thread():  # loads SciPy's
        pass
    with threadpool_limits(2, "blas"):
        call(np.eye(2))
        assert seen == [{threads}] and blas_threads() == {2}


def test_the_last_call_to_end_restores_them_even_after_an_error():
    first, second = deftjax.one_blas_thread(), deftjax.one_blas_thread()
    with pytest.raises(KeyError), deftjax.one_blas_thread():
        raise KeyError
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_twenty_lengths_share_five_programs(monkeypatch):
    used, run = set(), dispatch.Program.__call__
    monkeypatch.setattr(
        dispatch.Program, "__call__", lambda *args: used.add(id(args[0])) or run(*args)
    )
    for n in np.geomspace(50, 50_000, 20).astype(int):
        assert eager(two_peaks(n)).ok
    assert len(used) <= 5 + 1  # and one for `ok`


def test_a_few_datasets_use_the_programs_of_a_single_one():
    x = two_peaks()
    one = eager(x)
    expected, known = (one.ppf(0.5), one.mean()), set(dispatch._programs)
    fits = deftjax.fit_many([x[:100], x[:200], x])
    np.testing.assert_array_equal([fits.ppf(0.5)[2], fits.mean()[2]], expected)
    new = {key[1].function.__name__ for key in set(dispatch._programs) - known}
    assert not new & {"_count", "fit_histogram", "ppf", "_over_all"}


def test_the_same_call_gives_the_same_bits_however_often():
    x = two_peaks().round(1)
    fits = [eager(x, **LINE) for _ in range(40)]
    for fit in fits:
        jax.tree.map(np.testing.assert_array_equal, fit, fits[0])
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))


def test_estimates_take_turns_without_sharing_answers():
    fits = [eager(two_peaks() + shift, **LINE) for shift in (0, 1)]
    expected = [jax.jit(deftjax.Estimate.pdf)(fit, np.zeros(2)) for fit in fits]
    for i in (0, 0, 1, 0, 1, 1):
        np.testing.assert_allclose(fits[i].pdf(np.zeros(2)), expected[i], rtol=1e-5)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_wait_is_mentioned_once_and_only_to_a_person(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notice, "_said", threading.Event())
    monkeypatch.setattr(notice, "_PATIENCE", 0.0)
    for size in (11, 12):
        assert deftjax.geodesic_distance(*[np.ones((size, 7, 1 + terminal))] * 2) == 0
        with notice.waiting():
            time.sleep(0.1)
    assert stream.getvalue().count("use_cache()") == terminal


def long_cases(r, n=70_001):
    z, w = r.normal(size=n), r.random(n) * (np.arange(n) > 40_000)
    return {
        "zeros": (np.where(z < 0, 0, z * z).round(2), {}),
        "weights": (np.where(w > 0.99, np.nan, z + 1.7e9), {"weights": w}),
        "repeats": ((5 * z).astype(np.int8), {"repeats": np.ceil(3 * w)}),
        "chain": (np.convolve(z, np.ones(40)), {"chain": True}),
        "two values": (z > 0, {}),
        "thin": (np.c_[z, z + 0.05 * r.normal(size=n)], PLANE),
    }


@pytest.mark.parametrize("case", ["zeros", "weights", "repeats", "chain", "two values", "thin"])
def test_long_data_are_counted_in_blocks_as_they_would_be_whole(monkeypatch, r, case):
    x, options = long_cases(r)[case]
    monkeypatch.setattr(_columns.blocks, "_BLOCK", 2**15)
    blocks = eager(x, **options)
    monkeypatch.setattr(single, "MAX_ROWS", len(x))
    whole = eager(x, **options)
    parts = (jax.tree.leaves((fit._histogram, fit._findings)) for fit in (blocks, whole))
    for ours, theirs in zip(*parts, strict=True):
        largest = np.max(np.abs(theirs), where=np.isfinite(theirs), initial=0)
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * largest, rtol=0)
    assert distance(blocks.density, whole.density) < 2e-3


def test_long_data_fail_for_what_only_one_row_shows(r):
    weights = np.ones(200_000)
    weights[-1] = -1
    with pytest.raises(deftjax.DataError, match="negative"):
        deftjax.fit(r.normal(size=weights.size), weights=weights)


def test_long_data_are_not_copied(r):
    x = r.standard_normal(5_000_000, np.float32)
    eager(x, **LINE)
    tracemalloc.start()
    fit = eager(x, **LINE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes and fit.variance() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_call_shows_its_stage_in_a_terminal_and_clears_it(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    shown, find = threading.Event(), single.find_clusters

    def show(self, text, show=progress._Watcher._show):
        show(self, text)
        if "finding clusters" in text:
            shown.set()

    def slowly(*args):
        shown.wait(30 if terminal else 0.5)
        return find(*args)

    monkeypatch.setattr(progress._Watcher, "_show", show)
    monkeypatch.setattr(single, "find_clusters", slowly)
    assert deftjax.fit(two_blobs(), **PLANE).ok
    printed = capsys.readouterr().err
    assert ("deftjax: finding clusters, " in printed) == terminal
    assert not printed.split("\r")[-1].strip() and progress._watcher.start is None


def test_the_workers_of_a_batch_have_one_blas_thread():
    def limits(_):
        with one_blas_thread():
            return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    limits(None)  # loads SciPy's
    with threadpool_limits(2, user_api="blas"):
        assert list(in_order(limits, range(4), 2)) == [{1}] * 4
