"""Dates and durations go in, and come back."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import PLANE, approx, two_peaks

import deftjax

DAYS = 20 * two_peaks()
START = pd.Timestamp("2024-03-31")
DATES = pd.Series(START + pd.to_timedelta(DAYS, "D"), name="when").dt.floor("us").dt.as_unit("us")
ZONED = DATES.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
DAY = pd.Timedelta(1, "D")


@pytest.mark.parametrize(
    "form", [pd.Series, pd.Index, np.array, list, pl.Series, pa.array], ids=lambda f: f.__name__
)
@pytest.mark.parametrize("dates", [DATES, ZONED], ids=["naive", "zoned"])
def test_dates_are_days(form, dates):
    fit, plain, start = (
        deftjax.fit(form(dates)),
        deftjax.fit(DAYS),
        START.tz_localize(dates.dt.tz and "UTC"),
    )
    np.testing.assert_allclose(fit.pdf(form(dates[:9])), plain.pdf(DAYS[:9]), rtol=0.01)
    median = pd.Timestamp(fit.median())
    assert str(median.tz) == str(dates.dt.tz)
    assert (median - start) / DAY == approx(plain.median(), abs=0.05)
    assert fit.std() / np.timedelta64(1, "D") == approx(plain.std(), rel=1e-3)
    np.testing.assert_allclose(fit.cdf(fit.ppf([0.1, 0.7])), [0.1, 0.7], atol=1e-4)


def test_bounds_and_queries_in_any_form():
    fit = deftjax.fit(ZONED, (dt.date(2023, 1, 1), "2025-06"))
    assert fit.ppf(0.0).utcoffset() == dt.timedelta(hours=1)
    assert abs(fit.ppf(0.0) - pd.Timestamp("2023-01-01", tz="Europe/Paris")) < pd.Timedelta(
        2, "min"
    )
    noon = pd.Timestamp("2024-04-10 12:00", tz="Europe/Paris")
    assert fit.cdf(noon) == fit.cdf("2024-04-10 12:00") == fit.cdf(noon.tz_convert("Asia/Tokyo"))
    assert np.isnan(fit.cdf([noon, pd.NaT])[1]) and fit.ppf(2.0) is None
    assert "[2023-01-01, 2025-0" in repr(fit) and "Europe/Paris" in repr(fit)
    for query, message in [(START, "no time zone"), (DAY, "must hold dates"), ("soon", "no time")]:
        with pytest.raises(ValueError, match=message):
            fit.pdf(query)
    with pytest.raises(ValueError, match="holds dates"):
        deftjax.fit(DAYS, (START, None))


def test_missing_dates_are_counted():
    with pytest.warns(deftjax.FitWarning, match="2 samples"):
        deftjax.fit(DATES.mask(DATES.index < 2))


def test_a_second_of_timestamps_keeps_its_detail():
    fit = deftjax.fit(START + pd.to_timedelta(DAYS / 100, "s"))
    assert (fit.mean() - START).total_seconds() == approx(DAYS.mean() / 100, abs=0.005)


def test_durations_and_times_of_day(r):
    waits = pd.to_timedelta(r.exponential(5, 500), "min")
    fit = deftjax.fit(waits, (dt.timedelta(0), None))
    assert (
        fit.cdf(np.timedelta64(5, "m")) == fit.cdf(300) == approx(np.mean(waits < "5min"), abs=0.02)
    )
    assert fit.sample(n=3).dtype.kind == fit.hdi().dtype.kind == "m"
    clock = pd.Series(START + pd.to_timedelta(r.normal(23, 1, 500), "h")).dt.time
    assert deftjax.fit(clock, ("00:00", "24:00"), atoms=False).cdf(dt.time(12)) == approx(
        0.16, abs=0.04
    )


def test_error_bars_and_files_keep_the_dates(tmp_path):
    fit = deftjax.fit(ZONED)
    deftjax.save(tmp_path / "fit.npz", fit)
    assert deftjax.load(tmp_path / "fit.npz").median() == fit.median()
    mean = pickle.loads(pickle.dumps(fit.posterior())).mean()
    assert mean.interval()[0] < ZONED.mean() < mean.interval()[1]
    assert mean.std / np.timedelta64(1, "D") == approx(DAYS.std() / len(DAYS) ** 0.5, rel=0.3)


def test_dates_beside_numbers(r):
    frame = pd.DataFrame({"when": ZONED, "level": DAYS + r.normal(0, 30, len(DAYS))})
    fit = deftjax.fit(frame, {"when": ("2023-12-15", None)}, alpha=3, **PLANE)
    np.testing.assert_allclose(fit.pdf(frame[:2].to_numpy()), fit.pdf(frame[:2]), rtol=1e-4)
    assert fit.pdf(fit.mean()) > 0 and fit.mean()[0].tzinfo is not None
    assert fit.given({"when": "2024-05-01"}).mean() > fit.given({"when": "2024-03-01"}).mean()
    assert fit.project("when").median().year == 2024 and fit.project("level").units is None


def test_a_batch_of_dates():
    fits = deftjax.fit_many(ZONED.groupby(DAYS > 0), atoms=False)
    frame = fits.to_frame()
    assert str(frame["median"].dt.tz) == "Europe/Paris" and frame["std"].dtype.kind == "m"
    # Two programs give them, and a last digit of float32 is a tenth of a second here.
    assert all(abs(a - b).total_seconds() < 1 for a, b in zip(frame["median"], fits.median()))
