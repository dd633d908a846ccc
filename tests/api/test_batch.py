"""Many datasets, devices and hosts, and counts gathered in chunks."""

import os
import socket
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, approx, distance, eager, two_peaks

import deftjax
from deftjax import Status


def test_ragged_list_equals_separate_fits_and_isolates_failures():
    datasets = [two_peaks(n, n) for n in (50, 1500, 300)] + [[], np.ones(9), two_peaks() + 1.7e9]
    with pytest.warns(deftjax.FitWarning, match="1 NO_DATA, 1 CONSTANT"):
        fits = deftjax.fit_many(datasets, **LINE)
    assert list(fits.status[3:5]) == [Status.NO_DATA, Status.CONSTANT]
    assert [bool(fit.ok) for fit in fits] == [True] * 3 + [False] * 2 + [True]
    x = np.array([-2, 0.5, 1.7e9])
    values = fits.pdf(x)
    assert np.isnan(values[3:5]).all() and np.isnan(fits.mean()[3:5]).all()
    for i in (0, 1, 2, -1):
        alone = deftjax.fit(datasets[i], **LINE)
        assert distance(fits[i].density, alone.density) < 1e-3
        np.testing.assert_allclose(values[i], alone.pdf(x), rtol=1e-3)
        assert fits.ppf(0.5)[i] == approx(float(alone.ppf(0.5)), abs=1e-3, rel=0)
    assert len(fits[fits.ok]) == 4 and len(fits[1:3]) == 2
    assert fits.sample(jax.random.key(0), 7).shape == (6, 7)
    with pytest.raises(IndexError):
        fits[6]


def test_stacked_in_chunks_with_bounds_and_weights_of_their_own(capsys):
    rng = np.random.default_rng(0)
    stack = np.stack([two_peaks(seed=seed) for seed in range(7)])
    bounds, weights = np.c_[-6 - rng.random(7), 6 + rng.random(7)], rng.random((7, 300))
    fits = deftjax.fit_many(stack, bounds, weights=weights, chunk_size=3, progress=True, **LINE)
    assert "7/7" in capsys.readouterr().err
    shared = deftjax.fit_many(stack, (-7, 7), weights=weights[6], chunk_size=3, **LINE)
    listed = deftjax.fit_many(list(stack), bounds, weights=list(weights), chunk_size=3, **LINE)
    np.testing.assert_allclose(listed.density, fits.density, rtol=1e-5)
    for i in (0, 6):
        alone = deftjax.fit(stack[i], bounds[i], weights=weights[i], **LINE)
        assert distance(fits[i].density, alone.density) < 1e-3
    alone = deftjax.fit(stack[2], (-7, 7), weights=weights[6], **LINE)
    assert distance(shared[2].density, alone.density) < 1e-3


def test_a_large_batch_of_all_kinds_equals_separate_fits():
    datasets = [two_peaks(200 + i, i) for i in range(70)]
    datasets[3], datasets[9], datasets[40] = [], np.exp(datasets[9]), datasets[40].round(1)
    datasets[41] = np.maximum(datasets[41], 0)
    with pytest.warns(deftjax.FitWarning, match="1 NO_DATA"):
        fits = deftjax.fit_many(datasets, grid_size=40, chunk_size=16)
    assert fits.atoms.masses[41, 0] > 0.5
    for i in (0, 9, 40, 41, 69):
        alone = eager(datasets[i], grid_size=40)
        assert fits[i].status == alone.status and distance(fits[i].density, alone.density) < 1e-3
        assert fits.log_evidence[i] == approx(alone.log_evidence, abs=0.02)


@pytest.mark.parametrize(
    "datasets", [[], [np.zeros((9, 2)), np.zeros(9)], np.zeros(9), pd.DataFrame({"a": [1]})]
)
def test_malformed_batches(datasets):
    with pytest.raises(ValueError, match="datasets|shape"):
        deftjax.fit_many(datasets)


@pytest.mark.parametrize(("offset", "step"), [(0, None), (1.7e9, None), (0, 0.5)])
def test_accumulated_counts_equal_one_fit(offset, step):
    x = two_peaks(3000) if step is None else np.round(two_peaks(3000) / step) * step
    x, bounds = x + offset, (offset - 6, offset + 6)
    counts = deftjax.Accumulator(bounds, grid_size=40, rounding=step)
    for chunk in (*np.array_split(x, 4), [np.nan, offset + 7], []):
        counts.add(chunk)
    whole, gathered = deftjax.fit(x, bounds, **LINE), counts.fit(alpha=3)
    assert gathered.num_dropped == 2
    np.testing.assert_allclose(counts.counts, whole.counts, atol=1e-2)
    assert gathered.pdf(offset) == approx(whole.pdf(offset), rel=1e-3)
    with pytest.raises(deftjax.DataError):
        counts.add([offset], repeats=[-1])
    assert counts.counts.sum() == approx(3000)


_WORKER = """
import sys, jax, numpy as np
output, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(
        cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0],
        cluster_detection_method="deactivate",
    )
import deftjax
from helpers import LINE, two_peaks
assert jax.device_count() == 2
datasets = [two_peaks(100 + i, i) for i in range(7)]
fits = deftjax.fit_many(datasets, chunk_size=4, **LINE)
pooled = deftjax.fit_many(datasets, chunk_size=4, pool=True, grid_size=len(fits.density[0]))
np.save(output, [fits.density, pooled.density])
"""


@pytest.mark.parametrize(
    "hosts", [pytest.param(1, marks=pytest.mark.slow), 2], ids=["two devices", "two processes"]
)
def test_sharded_results_equal_separate_fits(hosts, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(2 // hosts), "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    outputs = [tmp_path / f"{host}.npy" for host in range(hosts)]
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", _WORKER, path, *[address, str(i)] * (hosts - 1)], env=environment
        )
        for i, path in enumerate(outputs)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0] * hosts
    finally:
        for worker in workers:
            worker.kill()
    datasets = [two_peaks(100 + i, i) for i in range(7)]
    expected = [deftjax.fit(x, **LINE).density for x in datasets]
    pooled = deftjax.fit_many(datasets, pool=True, grid_size=len(expected[0])).density
    for path in outputs:
        np.testing.assert_allclose(np.load(path), [expected, pooled], atol=2e-4)


def test_a_memory_mapped_array_of_integers_is_read_in_chunks(tmp_path, r):
    np.save(tmp_path / "stack.npy", r.integers(0, 100, (1200, 1000), np.int8))
    stack = np.load(tmp_path / "stack.npy", mmap_mode="r")
    deftjax.fit_many(stack[:512], chunk_size=32, **LINE)
    tracemalloc.start()
    fits = deftjax.fit_many(stack, chunk_size=32, **LINE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * stack.size / 2
    np.testing.assert_allclose(fits.mean(), stack.mean(axis=1), atol=0.1)
