"""Labelled arguments are matched by label, and ids keep their identity."""

import decimal
import functools

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import fit_frame, fit_sinusoids, fit_xarray

T = np.arange(120.0)
PERIODS = np.array([[7.0, 11.0], [17.0, 29.0]])
WAVES = np.sin(2 * np.pi * T / PERIODS[..., None]) + np.random.default_rng(0).normal(0, 0.1, 120)
FRAME = pd.DataFrame({"a": WAVES[0, 0], "b": WAVES[0, 1]})
SIGMA = pd.DataFrame({"a": 1 + T / 50, "b": 30 - T / 5})
CUBE = xr.DataArray(WAVES, {"x": ["p", "q"], "z": [10, 20], "time": T})
STARTS = xr.DataArray(PERIODS, {"x": ["p", "q"], "z": [10, 20]})


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table])
def test_the_columns_of_sigma_are_matched_by_name(kind):
    expected = fit_sinusoids(T, WAVES[0], sigma=SIGMA.to_numpy().T).sse
    assert_allclose(fit_sinusoids(T, kind(FRAME), sigma=kind(SIGMA[["b", "a"]])).sse, expected)
    with pytest.raises(ValueError, match="sigma lacks the label 'a'"):
        fit_sinusoids(T, kind(FRAME), sigma=kind(SIGMA.rename(columns={"a": "c"})))


def test_rows_are_matched_by_the_index():
    expected = fit_sinusoids(T, FRAME, sigma=SIGMA).sse
    t, y, sigma = (x.set_axis(100 + T) for x in (pd.Series(T), FRAME, SIGMA))
    assert_allclose(fit_sinusoids(t.iloc[::-1], y, sigma=sigma.iloc[::-1]).sse, expected)
    assert_allclose(fit_sinusoids(T, y.a, sigma=sigma.a.iloc[::-1]).sse, expected[0])
    line = lambda x, a, b: a * x + b  # noqa: E731
    assert_allclose(
        jaxfit.curve_fit(line, T, FRAME, sigma=SIGMA[["b", "a"]])[0],
        jaxfit.curve_fit(line, T, WAVES[0], sigma=SIGMA.to_numpy().T)[0],
    )


def test_a_series_over_the_columns_gives_each_its_own():
    own = pd.Series({"b": 11.0, "a": 7.0})
    for starts in (own, own.to_frame(), own.to_frame().T):
        assert_allclose(fit_sinusoids(T, FRAME, periods=starts).period[:, 0], [7, 11], rtol=0.01)
    assert_array_equal(fit_sinusoids(T, FRAME, epoch=own).epoch, [7, 11])
    assert_allclose(fit_sinusoids(T, FRAME, sigma=own).sse, fit_sinusoids(T, FRAME).sse / [49, 121])
    fit = fit_frame(FRAME, functools.partial(fit_sinusoids, periods=own))
    assert_allclose(fit.period[:, 0], [7, 11], rtol=0.01)


def test_groups_are_matched_by_name():
    frame = FRAME.assign(c=2 * FRAME.a)
    fit = fit_sinusoids(T, frame, groups=pd.Series({"c": 1, "a": 1, "b": 2}))
    assert_allclose(fit.period[:, 0], [7, 11, 7], rtol=0.01)


@pytest.mark.parametrize(
    "starts",
    [STARTS, STARTS.T, STARTS[::-1].T, STARTS.expand_dims("component")],
    ids=["plain", "transposed", "reversed", "components first"],
)
def test_starts_are_matched_by_dimension_and_coordinate(starts):
    fitter = functools.partial(fit_sinusoids, periods=starts)
    for period in (
        fitter(T, CUBE).period,
        fitter(CUBE.time, CUBE.transpose("time", ...)).period,
        fit_xarray(CUBE, "time", fitter).period,
    ):
        assert_allclose(period[..., 0], PERIODS, rtol=0.02)


def test_a_labelled_sigma_is_broadcast_by_name():
    sigma = xr.DataArray([2.0, 1.0], {"x": ["q", "p"]})
    expected = fit_sinusoids(T, WAVES).sse / [[1], [4]]
    assert_allclose(fit_sinusoids(T, CUBE, sigma=sigma).sse, expected)
    assert_allclose(fit_xarray(CUBE, "time", sigma=sigma).sse, expected)
    with pytest.raises(ValueError, match="sigma lacks the label 'p'"):
        fit_xarray(CUBE, "time", sigma=sigma.assign_coords(x=["q", "r"]))


def test_starts_for_each_series_are_refused_with_dask():
    with pytest.raises(ValueError, match="periods differs between series"):
        fit_xarray(CUBE.chunk(x=1), "time", functools.partial(fit_sinusoids, periods=STARTS))


def test_dask_may_have_an_empty_chunk():
    data = CUBE.copy(data=dask.array.from_array(WAVES, ((1, 0, 1), (2,), (120, 0))))
    assert_allclose(fit_xarray(data, "time").period[..., 0], PERIODS, rtol=0.02)


def test_numbers_that_are_objects_are_fitted():
    frame = FRAME.assign(a=FRAME.a.astype(object), b=FRAME.b.map(decimal.Decimal), note="text")
    frame.loc[3, "a"] = None
    fit = fit_frame(frame)
    assert (list(fit.labels["series"]), list(fit.points)) == (["a", "b"], [119, 120])
    frame.loc[4, "a"] = "<0.1"
    with pytest.raises(ValueError, match=r"column 'a' holds '<0\.1' among its numbers"):
        fit_frame(frame)


GAIA = [5853498713190525696, 5853498713190525697, None]
LONG = {"id": np.repeat(GAIA, 120).tolist(), "t": np.tile(T, 3), "y": WAVES.ravel()[:360]}


@pytest.mark.parametrize(
    "frame",
    [
        *(
            pd.DataFrame(LONG | {"id": pd.array(LONG["id"], kind)})
            for kind in ("Int64", "UInt64", "int64[pyarrow]", object)
        ),
        pd.DataFrame(LONG | {"id": pd.Categorical(pd.array(LONG["id"], "Int64"))}),
        pl.DataFrame(LONG),
        pa.table(LONG),
    ],
    ids=["Int64", "UInt64", "pandas on Arrow", "object", "categorical", "polars", "Arrow"],
)
def test_long_integer_ids_stay_apart_beside_a_null(frame, tmp_path):
    fit = fit_frame(frame, time="t", id="id")
    assert_allclose(fit.period[:, 0], [7, 11, 17], rtol=0.01)
    fit.save(tmp_path / "fit.npz")
    for each in (fit, jaxfit.load(tmp_path / "fit.npz")):
        assert each.to_frame("polars")["id"].to_list() == GAIA
        assert each.to_frame()["id"][:2].tolist() == GAIA[:2]


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("as_objects", [False, True])
def test_dates_serve_as_ids_with_one_missing(unit, as_objects, tmp_path):
    days = np.array(["2020-01-01", "2020-01-02", "NaT"], f"M8[{unit}]")
    ids = pd.Series(days.repeat(120))
    frame = pd.DataFrame(LONG | {"id": ids.astype(object) if as_objects else ids})
    fit = fit_frame(frame, time="t", id="id")
    fit.save(tmp_path / "fit.npz")
    for each in (fit, jaxfit.load(tmp_path / "fit.npz")):
        assert_array_equal(each.to_frame()["id"].to_numpy(), days)
        assert_array_equal(each.to_frame("polars")["id"].to_numpy(), days)
