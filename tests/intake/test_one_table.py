"""One table gives one estimate, whichever container or file it comes in."""

import io

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LINE
from pyarrow import csv, parquet

import deftjax
from deftjax.cli import _parser, _read, _run

pytestmark = pytest.mark.filterwarnings("ignore::deftjax.FitWarning")
ROWS, IDS = 240, [2**53 + 1, 2**53 + 2, 7]


def table(seed):
    """Also each column in NumPy, with NaN or NaT for its nulls."""
    r = np.random.default_rng(seed)
    columns = {
        "real": r.normal(size=ROWS).round(6),
        "large": 10**14 + r.integers(10**6, size=ROWS),
        "category": r.integers(200, size=ROWS) / 4,
        "date": np.datetime64("2024", "us") + r.integers(10**7, size=ROWS) * np.timedelta64(1, "s"),
    }
    nulls = {name: r.random(ROWS) < 0.1 for name in columns}
    arrow = {name: pa.array(x, mask=nulls[name]) for name, x in columns.items()}
    arrow["category"] = arrow["category"].dictionary_encode()
    blank = {"date": np.datetime64("NaT", "us")}
    plain = {name: np.where(nulls[name], blank.get(name, np.nan), x) for name, x in columns.items()}
    ids = r.choice(IDS, ROWS)
    return pa.table(arrow | {"id": ids}), plain, ids


def decoded(whole):
    return whole.set_column(2, "category", whole["category"].cast(pa.float64()))


def frames(whole):
    pandas = whole.to_pandas()
    backed = whole.to_pandas(types_mapper=pd.ArrowDtype)
    return (
        whole,
        pandas,
        backed,
        decoded(whole).to_pandas().convert_dtypes(),
        pl.from_arrow(decoded(whole)),
    )


def files(whole):
    packed, text, book = (io.BytesIO() for _ in range(3))
    parquet.write_table(whole, packed)
    csv.write_csv(whole, text)
    # A workbook holds integers only as floats.
    decoded(whole).to_pandas().astype({"id": str}).to_excel(book, index=False)
    return [file.getvalue() for file in (packed, text, book)]


def assert_same(found, expected):
    np.testing.assert_allclose(found.density, expected.density, rtol=1e-5, atol=1e-30)
    np.testing.assert_allclose(found.grid.bounds, expected.grid.bounds, rtol=1e-14)


@pytest.mark.parametrize("seed", range(2))
def test_a_column_and_its_groups(seed):
    whole, plain, ids = table(seed)
    for name, x in plain.items():
        expected = deftjax.fit(x, **LINE)
        members = {i: deftjax.fit(x[ids == i], **LINE) for i in IDS}
        for frame in frames(whole):
            for found in (
                deftjax.fit(one, **LINE)
                for one in (frame[name], narwhals.from_native(frame)[[name]])
            ):
                assert_same(found, expected)
                assert found.num_dropped == expected.num_dropped > 0
        for data in files(whole):
            read = _read.read(data, _parser().parse_args(["-", "-c", name, "--by", "id"]))
            groups = _run._split(read)
            assert list(groups) == list(map(str, sorted(IDS)))
            for label, rows in groups.items():
                assert_same(_run._fit_rows(read, rows, LINE), members[int(label)])


def test_the_key_of_a_group_is_no_axis():
    whole, plain, ids = table(0)
    pandas = whole.select(["id", "real"]).to_pandas()
    polars, numbered = pl.from_pandas(pandas), pandas.set_axis([0, 1], axis=1)
    expected = deftjax.fit_many([plain["real"][ids == i] for i in sorted(IDS)], **LINE)
    for groups in (
        pandas.groupby("id"),
        pandas.groupby(pandas["id"].to_numpy()),
        numbered.groupby(0),
        numbered.groupby([0]),
        polars.group_by("id"),
        polars.group_by(pl.col("id")),
        polars.group_by(id="id"),
        polars.group_by(key="id"),
        narwhals.from_native(whole.select(["id", "real"])).group_by("id"),
    ):
        fits = deftjax.fit_many(groups, **LINE)
        assert fits.labels == tuple(sorted(IDS))
        assert_same(fits, expected)


def test_a_buffer_that_is_refilled_leaves_the_estimate_alone():
    room = np.zeros(128, np.float32)
    counts = room[-room.ctypes.data % 64 // 4 :][:40]
    counts[:] = np.arange(40)
    fit = deftjax.fit_counts(counts, (0, 1), alpha=3)
    counts[:] = 0
    np.testing.assert_array_equal(fit.counts, np.arange(40))
