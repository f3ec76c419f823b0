"""Every library's times keep their precision, calendar and zone."""

import datetime
import pickle
import zoneinfo

import astropy.units as u
import cftime
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import fit_sinusoids

K = np.arange(120)
Y = np.sin(2 * np.pi * K / 30 + 0.4)


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


def test_astropy_times_keep_both_halves_of_the_julian_date(tmp_path):
    t = Time(2459000.5, 0.3 + K * 1e-7 / 86400, format="jd", scale="tdb")  # One float holds 40 us.
    fit = fit_sinusoids(t, Y, time_unit="us", epoch=t[0])
    assert_allclose([fit.period[0], fit.phase[0]], [3, 0.4], rtol=1e-6)
    fit.save(tmp_path / "fit.npz")
    for each in (fit, jaxfit.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(t), Y, atol=1e-6)


def test_astropy_times_count_leap_seconds_and_change_scale():
    t = Time("2016-12-31T23:59:00") + K * u.s
    fit = fit_sinusoids(t, Y, time_unit="s")
    assert fit.sse < 1e-12
    assert_allclose(fit.period, [30])
    assert_allclose(fit.predict(t.tai), Y, atol=1e-6)


def test_astropy_durations_masked_times_and_lists_of_them():
    assert_allclose(fit_sinusoids(TimeDelta(K * u.hour), Y).period, [1.25])
    t = Time(59000 + K, format="mjd", scale="tt")
    assert_allclose(fit_sinusoids(t, Y, fixed_periods=TimeDelta([30] * u.day)).amplitude, [1])
    assert_allclose(fit_sinusoids([t, t[:100]], [Y, Y[:100]]).period, [[30], [30]])
    assert_allclose(fit_sinusoids(list(t), Y).period, [30])
    t[5] = np.ma.masked
    assert fit_sinusoids(t, Y).points == 119


@pytest.mark.parametrize(
    ("frequency", "unit", "period"),
    [("h", "h", 30), ("min", "min", 30), ("D", "d", 30), ("2h", "h", 60), ("W", "d", 210)],
)
def test_periods_of_pandas_are_times(frequency, unit, period):
    index = pd.period_range("2020-01-01", periods=120, freq=frequency)
    for t in (index, pd.Series(index), list(index)):
        assert_allclose(fit_sinusoids(t, Y, time_unit=unit).period, [period])
    fit = jaxfit.fit_frame(
        pd.DataFrame({"y": Y}, index), lambda *a: fit_sinusoids(*a, time_unit=unit)
    )
    assert_allclose(fit.period, [[period]])
    assert_allclose(fit.predict(index), [Y], atol=1e-6)


@pytest.mark.parametrize(("frequency", "years"), [("M", 2.5), ("Q", 7.5), ("Y", 30)])
def test_periods_of_uneven_length_are_times(frequency, years):
    index = pd.period_range("1900-01-01", periods=120, freq=frequency)
    assert_allclose(fit_sinusoids(index, Y, time_unit="years").period, [years], rtol=2e-4)


@pytest.mark.parametrize(
    ("calendar", "days"), [("noleap", 365), ("360_day", 360), ("all_leap", 366)]
)
def test_a_calendar_keeps_its_year(calendar, days, tmp_path):
    t = cftime.num2date(K * 40, "days since 0850-02-10", calendar)
    y = np.sin(2 * np.pi * K * 40 / days)
    fit = fit_sinusoids(t, y, epoch=t[0])
    assert_allclose([fit.period[0], fit.phase[0]], [days, 0], atol=1e-6)
    assert_allclose(fit_sinusoids(t, y, epoch="0851-02-10").phase, [0], atol=1e-6)
    assert_allclose(fit_sinusoids(list(t), y, time_unit="years").period, [1])
    data = xr.DataArray(y, {"time": t})
    assert_allclose(jaxfit.fit_xarray(data, "time").period, [days])
    assert_allclose(fit_sinusoids(data.time, data).period, [days])
    fit.save(tmp_path / "fit.npz")
    assert_allclose(jaxfit.load(tmp_path / "fit.npz").predict(t[50:]), y[50:], atol=1e-6)
    with pytest.raises(ValueError, match="calendar julian"):
        fit.predict(cftime.num2date(K, "days since 0850-02-10", "julian"))
    with pytest.raises(ValueError, match=f"calendar {calendar}"):
        fit.predict(np.datetime64("0850-02-10") + K.astype("m8[D]"))


def test_nanoseconds_are_kept():
    index = pd.Timestamp("2024-05-06 07:08:09") + pd.to_timedelta(K, "ns")
    zoned = index.tz_localize("Asia/Tokyo")
    for t in (
        list(index),
        index.astype(object),
        list(zoned),
        zoned,
        list(index - index[0]),
        pl.Series(index),
        pa.array(zoned),
        pd.Series(index, dtype="timestamp[ns][pyarrow]"),
    ):
        assert_allclose(fit_sinusoids(t, Y, time_unit="ns").period, [30])


ZONED = pd.date_range("2024-03-28", periods=120, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "t",
    [ZONED, pd.Series(ZONED), list(ZONED.to_pydatetime()), pl.Series(ZONED), pa.array(ZONED)],
    ids=["index", "series", "python", "polars", "arrow"],
)
def test_an_epoch_needs_a_zone_if_the_times_have_one(t):
    berlin = datetime.datetime(2024, 3, 28, tzinfo=zoneinfo.ZoneInfo("Europe/Berlin"))
    for epoch in (berlin, ZONED[0].tz_convert("UTC"), "2024-03-28T00:00+01:00"):
        fit = fit_sinusoids(t, Y, epoch=epoch, time_unit="h")
        assert_allclose([fit.period[0], fit.phase[0]], [30, 0.4], rtol=1e-6)
    for epoch in ("2024-03-28", berlin.replace(tzinfo=None), np.datetime64("2024-03-28")):
        with pytest.raises(ValueError, match="epoch has no time zone, and t is in Europe/Berlin"):
            fit_sinusoids(t, Y, epoch=epoch)
    with pytest.raises(ValueError, match="t has no time zone"):
        fit.predict(ZONED.tz_localize(None))
    assert_allclose(fit.predict(t), Y, atol=1e-6)


def test_the_zone_of_a_frame_or_a_coordinate_counts_too():
    def fitter(t, y):
        return fit_sinusoids(t, y, epoch="2024-03-28")

    frame = pd.DataFrame({"id": "a", "time": ZONED, "y": Y})
    for call in (
        lambda: jaxfit.fit_frame(frame, fitter, time="time"),
        lambda: jaxfit.fit_frame(pl.from_pandas(frame), fitter, time="time", id="id"),
        lambda: jaxfit.fit_xarray(xr.DataArray(Y, {"time": ZONED}), "time", fitter),
    ):
        with pytest.raises(ValueError, match="epoch has no time zone"):
            call()
    assert fitter(ZONED.tz_convert("UTC"), Y).converged


def test_times_with_and_without_a_zone_are_not_mixed():
    with pytest.raises(ValueError, match="mixes times with and without a zone"):
        fit_sinusoids([*ZONED[:-1], ZONED[-1].tz_localize(None)], Y)
    with pytest.raises(ValueError, match="mixes times with and without a zone"):
        fit_sinusoids([ZONED, ZONED.tz_localize(None)], [Y, Y])
