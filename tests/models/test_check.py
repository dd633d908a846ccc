"""Every fit checks itself, and a warning names one remedy."""

import re

import jax
import numpy as np
import pytest
from helpers import LINE, PLANE, eager, two_peaks

import deftjax
from deftjax import Status


def test_a_fit_that_misses_its_data_says_where(r):
    x, options = np.r_[r.normal(10, 1, 500), r.normal(20, 1, 500)], LINE | {"length_scale": 1e3}
    with pytest.warns(deftjax.FitWarning, match="disagrees.*`length_scale`") as caught:
        estimate = deftjax.fit(x, **options)
    assert estimate.status == Status.POOR_FIT == 10 and estimate.ok
    assert str(caught[0].message) == estimate.message and estimate.message in repr(estimate)
    assert 10 < float(re.search(r"(?:near|and) ([\d.]*\d)", estimate.message)[1]) < 20
    assert np.isfinite(estimate.mean())
    assert jax.jit(lambda x: deftjax.fit(x, **options).status)(x) == Status.POOR_FIT


def test_so_does_one_that_misses_a_small_clump(r):
    x = np.r_[r.normal(size=980), r.normal(4, 0.2, 20)]
    with pytest.warns(deftjax.FitWarning, match=r"between 3\.\d+ and 4\.\d+"):
        deftjax.fit(x, length_scale=1e3, **LINE)


def test_so_does_one_that_misses_a_pole_within_its_first_cell(r):
    with pytest.warns(deftjax.FitWarning, match="disagrees.*Leave out `alpha`"):
        deftjax.fit(r.beta(0.45, 1, 20_000), (0, 1), **LINE)


def test_clean_draws_raise_no_alarm(r):
    laws = r.normal, r.exponential, r.uniform, r.lognormal, r.laplace, r.gumbel
    sizes = np.exp(r.uniform(np.log(5), np.log(1024), 600)).astype(int)
    statuses = [eager(laws[i % 6](size=n)).status for i, n in enumerate(sizes)]
    assert statuses.count(Status.POOR_FIT) <= 2


@pytest.mark.parametrize(
    ("make", "options", "remedy"),
    [
        (lambda r: two_peaks(), LINE | {"bounds": (-300, 300)}, "bounds"),
        (lambda r: r.normal(r.integers(5, size=900), 0.03), LINE, "grid_size"),
        (lambda r: np.r_[r.normal(size=500), np.ones(300)], LINE, "atoms=True"),
        (lambda r: np.outer(r.normal(size=500), [1, 3]), PLANE, None),
    ],
)
def test_one_remedy(r, make, options, remedy):
    with pytest.warns(deftjax.FitWarning, match="grid is too coarse") as caught:
        deftjax.fit(make(r), **options)
    message = str(caught[0].message)
    assert re.findall("`(.*?)`", message) == [remedy] * bool(remedy)
    assert remedy or "collinear" in message
