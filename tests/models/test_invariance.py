"""Seeded properties of the default fit, and of how it compiles."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import approx, distance, two_peaks

import deftjax

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")


def dataset(seed, n=200):
    rng = np.random.default_rng(seed)
    kinds = (
        two_peaks(n, seed),
        rng.gamma(2, size=n),
        rng.standard_cauchy(n),
        1.0 * rng.poisson(9, n),
    )
    return kinds[seed % 4]


@pytest.mark.parametrize("seed", range(8))
def test_normalised_and_blind_to_shift_unit_and_order(precision, seed):
    rng, x = np.random.default_rng(seed), dataset(seed)
    unit, shift = np.exp(rng.uniform(-5, 5)), rng.uniform(-20, 20)
    base, moved = deftjax.fit(x), deftjax.fit(unit * (rng.permutation(x) + shift))
    tolerance = 2e-3 if precision == "float32" else 1e-7
    assert np.sum(base.density * base.grid.volumes) == approx(1, abs=tolerance / 100)
    assert distance(base.density, moved.density) < tolerance
    assert moved.length_scale == approx(unit * base.length_scale, rel=5 * tolerance)
    assert moved.log_evidence + 200 * np.log(unit) == approx(base.log_evidence, abs=20 * tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_repeats_equal_repeated_rows(seed):
    x, repeats = dataset(seed), np.random.default_rng(seed).integers(0, 4, 200)
    short, long = deftjax.fit(x, repeats=repeats), deftjax.fit(np.repeat(x, repeats))
    np.testing.assert_allclose(short.grid.bounds, long.grid.bounds, rtol=1e-5)
    assert distance(short.density, long.density) < 1e-3


def test_eager_equals_jit_of_vmap():
    stack = np.stack([dataset(seed) for seed in range(8)])
    batch = jax.jit(jax.vmap(deftjax.fit))(stack)
    for x, mapped in zip(stack, batch):
        eager = deftjax.fit(x)
        assert distance(eager.density, mapped.density) < 1e-3
        assert eager.status == mapped.status


def test_new_lengths_seldom_compile(caplog):
    with jax.log_compiles():
        for n in range(50, 4050, 40):
            assert deftjax.fit(two_peaks(n, n), alpha=2, grid_size=39).ok
    assert 1 <= caplog.text.count("Finished tracing _count ") <= 4
    assert caplog.text.count("Compiling jit(fit_histogram)") == 1


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import deftjax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'matplotlib', 'pandas', 'sklearn'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
