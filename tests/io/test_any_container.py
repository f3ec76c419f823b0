"""The same data give the same fit, whichever container or file they are in."""

import datetime
import gzip
import json

import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import MaskedColumn
from astropy.time import Time
from astropy.utils.masked import Masked
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxfit import fit_frame, fit_sinusoids, fit_xarray
from tests.cli.test_cli import run

PINT, START = pint.UnitRegistry(), np.datetime64("1994-03-13T00:00:00")


def made(seed):
    """Return uneven times, and two series with gaps, which float32 and short text hold exactly."""
    rng = np.random.default_rng(seed)
    t = START + np.append(0, np.sort(rng.choice(999, 79, replace=False)) + 1).astype("m8[h]")
    days = (t - START) / np.timedelta64(1, "D")
    y = 800 * np.sin(2 * np.pi * days / rng.uniform(3, 9, (2, 1))) + rng.normal(0, 99, (2, 80))
    y = np.where(rng.random(y.shape) < 0.1, np.nan, np.round(y) / 8)
    expected = fit_sinusoids(days, y)
    return t, y, np.c_[expected.period, expected.amplitude, expected.sse, expected.points]


def wide(t, y):
    return pd.DataFrame({"time": t, "a": y[0], "b": y[1]})


def long(t, y):
    return wide(t, y).melt("time", var_name="id").sort_values("time", kind="stable")


def hidden(y):
    return np.nan_to_num(y, nan=-99), np.isnan(y)


def hours(t):
    return (t - START) / np.timedelta64(1, "h")


TIMES = {
    "python": lambda t: t.astype(datetime.datetime).tolist(),
    "index": pd.DatetimeIndex,
    "zoned": lambda t: pd.DatetimeIndex(t, tz="UTC").tz_convert("America/New_York"),
    "periods": lambda t: pd.PeriodIndex(t, freq="h"),
    "durations": lambda t: pd.to_timedelta(t - START),
    "polars": lambda t: pl.Series(t.astype("M8[ms]")),
    "arrow": pa.array,
    "astropy": lambda t: Time(t, scale="tai"),
    "cftime": lambda t: xr.DataArray(t, {"t": t}).convert_calendar("julian", "t").t.data,
    "days": lambda t: (hours(t) * u.hour).to("day"),
    "pint": lambda t: PINT.Quantity(hours(t), "hour").to("day"),
}
VALUES = {
    "lists": lambda y: [[None if np.isnan(x) else x for x in row] for row in y],
    "jax": jnp.asarray,
    "objects": lambda y: y.astype(object),
    "masked": lambda y: np.ma.array(hidden(y)[0], mask=hidden(y)[1]),
    "astropy": lambda y: Masked(hidden(y)[0] * u.mag, hidden(y)[1]),
    "columns": lambda y: [MaskedColumn(x, mask=m) for x, m in zip(*hidden(y), strict=True)],
    "pint": lambda y: PINT.Quantity(y, "m"),
    "pandas": lambda y: pd.DataFrame(y.T).convert_dtypes(),
    "polars": lambda y: pl.DataFrame(y.T).fill_nan(None),
    "arrow": lambda y: pa.table({"a": y[0], "b": pa.array(y[1], from_pandas=True)}),
    "xarray": xr.DataArray,
}
TABLES = {
    "wide": lambda t, y: fit_frame(wide(t, y).set_index("time")),
    "objects": lambda t, y: fit_frame(wide(t, y).astype(object), time="time"),
    "long": lambda t, y: fit_frame(long(t, y).astype({"id": "category"}), time="time", id="id"),
    "polars": lambda t, y: fit_frame(pl.from_pandas(long(t, y)), time="time", id="id"),
    "arrow": lambda t, y: fit_frame(pa.table(wide(t, y)), time="time"),
    "xarray": lambda t, y: fit_xarray(xr.DataArray(y.T, {"t": t}, ("t", "x")), "t"),
    "dask": lambda t, y: fit_xarray(xr.DataArray(y, {"t": t}, ("x", "t")).chunk(x=1), "t").load(),
}
FILES = {
    "csv": lambda t, y, file: wide(t, y).to_csv(file),
    "long": lambda t, y, file: long(t, y).to_csv(file, sep="\t", index=False, encoding="utf-16"),
    "rows": lambda t, y, file: wide(t, y).set_index("time").T.to_csv(file),
    "german": lambda t, y, file: wide(t, y).to_csv(
        file, sep=";", decimal=",", date_format="%d.%m.%y %H:%M", index=False
    ),
    "months": lambda t, y, file: wide(t, y).to_csv(file, date_format="%d-%b-%y %H:%M", index=False),
    "gzip": lambda t, y, file: file.write(gzip.compress(long(t, y).to_csv(index=False).encode())),
    "parquet": lambda t, y, file: wide(t, y).set_index("time").to_parquet(file),
    "polars": lambda t, y, file: pl.from_pandas(long(t, y)).write_parquet(file),
    "excel": lambda t, y, file: wide(t, y).to_excel(file, index=False),
    "npy": lambda t, y, file: np.save(file, np.c_[hours(t) / 24, y.T]),
    "npz": lambda t, y, file: np.savez(file, t=t, y=y),
}
SEEDS = st.integers(0, 2**32)


def check(fit, expected):
    assert_allclose(np.c_[fit.period, fit.amplitude, fit.sse, fit.points], expected, rtol=1e-8)


@settings(max_examples=3)
@given(SEEDS)
@pytest.mark.parametrize("times", TIMES)
def test_any_times_with_any_values(times, seed):
    t, y, expected = made(seed)
    for values in VALUES.values():
        check(fit_sinusoids(TIMES[times](t), values(y)), expected)


@settings(max_examples=5)
@given(SEEDS)
@pytest.mark.parametrize("table", TABLES)
def test_any_table(table, seed):
    t, y, expected = made(seed)
    check(TABLES[table](t, y), expected)


@settings(max_examples=5)
@given(SEEDS)
@pytest.mark.parametrize("form", FILES)
def test_any_file(form, tmp_path_factory, seed):
    (t, y, expected), path = made(seed), tmp_path_factory.mktemp("files") / "data"
    with open(path, "wb") as file:
        FILES[form](t, y, file)
    rows = json.loads(run("fit", path, "--format", "json").stdout)
    found = [[row[name] for name in ("period_1", "amplitude_1", "sse", "points")] for row in rows]
    assert_allclose(found, expected, rtol=1e-8)
