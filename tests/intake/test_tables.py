"""Data frames of any library, and all that goes by name."""

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import PLANE, approx, two_blobs, two_peaks

import deftjax

XY = two_blobs() * [1, 10]
COLUMNS = {"a": XY[:, 0], "b": XY[:, 1]}
PLAIN = {"alpha": 3, **PLANE}
TABLES = [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch, dict]


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.__name__)
def test_columns_are_matched_by_name(table):
    fit, plain = deftjax.fit(table(COLUMNS), **PLAIN), deftjax.fit(XY, **PLAIN)
    assert fit.names == ("a", "b")
    np.testing.assert_array_equal(fit.density, plain.density)
    swapped = table({"b": XY[:, 1], "other": ["text"] * len(XY), "a": XY[:, 0]})
    np.testing.assert_array_equal(fit.pdf(swapped), plain.pdf(XY))
    with pytest.raises(ValueError, match="must be .'a', 'b'."):
        fit.pdf(table({"a": XY[:, 0], "c": XY[:, 1]}))
    with pytest.raises(ValueError, match="'other' holds text"):
        deftjax.fit(swapped)


def test_one_row_and_a_dict_of_points():
    frame = pd.DataFrame(COLUMNS)
    fit = deftjax.fit(frame, **PLAIN)
    assert fit.pdf(frame[["b", "a"]].iloc[3]) == fit.pdf(XY[3])
    np.testing.assert_array_equal(fit({"b": 2, "a": [0, 1]}), fit([[0, 2], [1, 2]]))
    np.testing.assert_array_equal(fit.marginal("b"), fit.marginal(1))
    assert deftjax.fit(frame.set_axis(["a", "a"], axis=1), **PLAIN).pdf(XY[3]) == fit.pdf(XY[3])
    assert deftjax.geodesic_distance(fit, deftjax.fit(frame[["b", "a"]], **PLAIN)) < 0.01
    with pytest.raises(ValueError, match="axes are .'a', 'b'."):
        fit.marginal("c")


@pytest.mark.parametrize("series", [pl.Series, pa.array, lambda x: pa.chunked_array([x]), pd.Index])
def test_nulls_are_dropped_and_counted(series):
    x = two_peaks()
    with pytest.warns(deftjax.FitWarning, match="1 samples"):
        fit = deftjax.fit(series([*x.tolist(), None]))
    assert fit.names is None and fit.mean() == approx(x.mean(), abs=0.02)


def test_options_and_weights_by_name(r):
    w = r.random(len(XY))
    options = {"bounds": {"b": (-90, None)}, "rounding": {"a": 0}, "warp": {0: "none"}}
    named = deftjax.fit(pl.DataFrame({"w": w} | COLUMNS), weights="w", **options, **PLAIN)
    plain = deftjax.fit(XY, [None, (-90, None)], weights=w, rounding=[0, None], **PLAIN)
    assert named.names == ("a", "b")
    np.testing.assert_array_equal(named.density, plain.density)
    for mistake in ({"bounds": {"c": (0, 1)}}, {"weights": "c"}, {"periodic": "c"}):
        with pytest.raises(ValueError, match="'c'"):
            deftjax.fit(COLUMNS, **mistake)


def test_an_accumulator_matches_chunks_by_name():
    box, frame = {"a": (-9, 9), "b": (-90, 90)}, pd.DataFrame(COLUMNS)
    named = deftjax.Accumulator(box, **PLANE).add(frame[:99]).add(frame[["b", "a"]][99:])
    plain = deftjax.Accumulator(list(box.values()), **PLANE).add(XY)
    np.testing.assert_allclose(named.counts, plain.counts, atol=1e-4)
    assert named.fit(alpha=3).names == ("a", "b")


X = two_peaks(300)
GROUPED = {"g": ["u", "v", "w"] * 100, "x": X + np.tile([0, 5, 10], 100)}


@pytest.mark.parametrize(
    "groups",
    [
        pd.DataFrame(GROUPED).groupby("g"),
        pd.DataFrame(GROUPED).groupby(["g"])["x"],
        pl.DataFrame(GROUPED).group_by("g"),
        narwhals.from_native(pa.table(GROUPED)).group_by("g"),
        {g: pd.Series(GROUPED["x"][i::3], name="x") for i, g in enumerate("uvw")},
    ],
    ids=lambda groups: type(groups).__module__,
)
def test_groups_keep_their_labels(groups):
    fits = deftjax.fit_many(groups)
    assert fits.labels == ("u", "v", "w") and fits.names == ("x",)
    assert fits["v"].mean() == fits[1].mean() == approx(X[1::3].mean() + 5, abs=0.05)
    assert fits[["w", "u"]].labels == fits[::-2].labels == ("w", "u")
    frame = fits.to_frame()
    assert frame.loc["w", "median"] == approx(fits[2].median()) and frame.loc["w", "samples"] == 100
    assert fits.to_frame("polars")["mean"].to_list() == fits.to_frame("pyarrow")["mean"].to_pylist()
    with pytest.raises(KeyError, match="'u', 'v', 'w'"):
        fits["z"]


def test_labels_of_any_kind_survive_files(tmp_path):
    labels = [2020, 0, ("a", 1.5), pd.Timestamp("2024-01-01"), pd.Interval(0, 1), None]
    bounds = {label: (-9 - i, 30) for i, label in reversed(list(enumerate(labels)))}
    with pytest.warns(deftjax.FitWarning):
        data = {label: X + i if label is not None else [] for i, label in enumerate(labels)}
        deftjax.save(tmp_path / "fits.npz", deftjax.fit_many(data, bounds))
    fits = deftjax.load(tmp_path / "fits.npz")
    assert [float(fits[label].grid.bounds[0, 0]) for label in labels[:5]] == [
        -9,
        -10,
        -11,
        -12,
        -13,
    ]
    assert [bool(fit.ok) for fit in fits] == [True] * 5 + [False]
    assert fits.to_frame().status.tolist()[-2:] == ["OK", "NO_DATA"]


def test_datasets_with_their_columns_in_any_order(r):
    frame = pd.DataFrame(COLUMNS | {"w": r.random(len(XY))})
    fits = deftjax.fit_many([frame, frame[["w", "b", "a"]]], {"b": (-90, 90)}, weights="w", **PLAIN)
    np.testing.assert_array_equal(fits.density[0], fits.density[1])
    assert fits.to_frame().mean_b[0] == approx(np.average(frame.b, weights=frame.w), abs=0.3)
