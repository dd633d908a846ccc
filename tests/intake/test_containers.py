"""Containers, missing values and mistaken arguments."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, PLANE, distance, eager, jitted, two_blobs, two_peaks

import deftjax


def test_missing_values():
    x = two_peaks(200)
    clean, holed = deftjax.fit(x[3:]), np.r_[np.nan, np.inf, -np.inf, x[3:]]
    for form in (
        holed,
        np.ma.array(np.r_[[1e9] * 3, x[3:]], mask=np.arange(200) < 3),
        pd.Series([pd.NA] * 3 + list(x[3:]), dtype="Float64"),
        [None, pd.NA, float("nan"), *x[3:]],
    ):
        with pytest.warns(deftjax.FitWarning, match="3 samples"):
            estimate = deftjax.fit(form)
        np.testing.assert_allclose(estimate.grid.bounds, clean.grid.bounds, rtol=1e-6)
        assert distance(estimate.density, clean.density) < 1e-3
    assert jitted(holed).num_dropped == 3


def test_missing_values_drop_whole_rows():
    x = two_blobs()
    holed = np.vstack([x, [np.nan, 99], [-99, np.inf]])
    np.testing.assert_allclose(
        eager(holed, alpha=3, **PLANE).density, deftjax.fit(x, alpha=3, **PLANE).density, atol=1e-5
    )


def test_containers():
    x = np.round(1e5 * two_peaks())
    base = deftjax.fit(x)
    frame = pd.DataFrame({"mass": x})
    for form in (
        list(x),
        tuple(x),
        frame,
        frame["mass"],
        x[:, None],
        x.astype(int),
        jax.numpy.array(x),
    ):
        np.testing.assert_allclose(deftjax.fit(form).density, base.density, rtol=1e-4)
    assert deftjax.fit(frame).names == ("mass",)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (np.zeros((2, 500)), {}, "transpose"),
        (np.zeros((500, 5)), {}, "limit is 3"),
        (np.zeros((5, 5, 2)), {}, "fit_many"),
        ([[1, 2], [3]], {}, "rectangular"),
        (["1", "2", "3"], {}, "real numbers"),
        (np.arange(9) * 1j, {}, "real numbers"),
        (np.arange(9), {"grid_size": 10**9}, "limit"),
        (np.zeros((9, 3)), {"grid_size": 1000}, "limit"),
        (np.arange(9), {"grid_size": 2}, "at least 4"),
        (np.arange(9), {"alpha": 50}, "limit"),
        (np.arange(9), {"alpha": 2.5}, "integer"),
        (np.zeros((9, 2)), {"alpha": 1}, "above D/2"),
        (np.arange(9), {"bounds": (0, 1, 2)}, "bounds"),
        (np.arange(9), {"bounds": (5, 1)}, "low < high"),
        (np.arange(9), {"binning": "cubic"}, "one of"),
        (np.arange(9), {"weights": [1, 2]}, "one per sample"),
        (np.arange(9), {"periodic": True, "solver": "banded"}, "spectral"),
        (np.arange(9), {"periodic": True, "warp": "log"}, "warped"),
        (np.arange(9), {"rounding": -1}, "rounding"),
        (np.arange(9), {"length_scale": -1, **LINE}, "positive"),
    ],
)
def test_mistakes_are_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        deftjax.fit(samples, **options)


@pytest.mark.parametrize("counts", [np.full(40, 1 / 40), -np.ones(40), np.full(40, np.nan)])
def test_bad_counts(counts):
    with pytest.raises(deftjax.DataError, match="counts"):
        deftjax.fit_counts(counts, (0, 1), alpha=3)
