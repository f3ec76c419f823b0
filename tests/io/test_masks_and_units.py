"""A mask makes missing points, and a quantity is converted or refused."""

import astropy.table
import astropy.units as u
import dask.array
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import fit_sinusoids

T = np.arange(120) / 8
Y = np.round(1000 * np.sin(2 * np.pi * T / 1.25) + 50 * np.random.default_rng(0).normal(size=120))
GONE = np.arange(120) % 7 == 3
CODED, BLANK = np.where(GONE, -9999, Y), np.where(GONE, np.nan, Y)
WITH_NONE = [None if gone else int(y) for y, gone in zip(Y, GONE, strict=True)]
PINT = pint.UnitRegistry()


class Variable:
    """Like netCDF4's, which reads its file when it is converted."""

    shape = CODED.shape

    def __array__(self, dtype=None, copy=None):
        return np.ma.array(CODED, mask=GONE)


MASKED = {
    "Dask": lambda: dask.array.ma.masked_equal(dask.array.from_array(CODED, 50), -9999),
    "a variable in a file": Variable,
    "_FillValue": lambda: xr.DataArray(CODED.astype("i2"), attrs={"_FillValue": -9999}),
    "missing_value": lambda: xr.DataArray(
        np.where(GONE, 1e20, Y).astype("f4"), attrs={"missing_value": [1e20, -1e20]}
    ),
    "numpy": lambda: np.ma.array(CODED, mask=GONE),
    "numpy's scalars": lambda: list(np.ma.array(CODED, mask=GONE)),
    "Masked": lambda: Masked(CODED, GONE),
    "MaskedQuantity": lambda: Masked(CODED * u.mag, GONE),
    "Masked's scalars": lambda: list(Masked(CODED, GONE)),
    "MaskedColumn": lambda: astropy.table.MaskedColumn(CODED, mask=GONE, unit="mag"),
    "a quantity under numpy's mask": lambda: np.ma.array(CODED * u.m, mask=GONE),
    "numpy's mask under pint": lambda: PINT.Quantity(np.ma.array(CODED, mask=GONE), "m"),
    "Int64": lambda: pd.Series(WITH_NONE, dtype="Int64"),
    "Float64": lambda: pd.Series(WITH_NONE, dtype="Float64"),
    "pandas on Arrow": lambda: pd.Series(WITH_NONE, dtype="int64[pyarrow]"),
    "categorical": lambda: pd.Series(WITH_NONE, dtype="category"),
    "polars": lambda: pl.Series(WITH_NONE),
    "Arrow": lambda: pa.array(CODED.astype(int), mask=GONE),
    "chunks of Arrow": lambda: pa.chunked_array([WITH_NONE[:50], WITH_NONE[50:]]),
    "None": lambda: WITH_NONE,
}


@pytest.mark.parametrize("name", MASKED)
def test_a_mask_makes_missing_points(name):
    y, expected = MASKED[name](), fit_sinusoids(T, BLANK, periods=[1.25])
    for fit in (fit_sinusoids(T, y, periods=[1.25]), fit_sinusoids(T, [y, y], periods=[1.25])[1]):
        assert fit.points == 103
        assert_allclose(fit.sse, expected.sse, rtol=1e-10)


@pytest.mark.parametrize("chunks", [None, 50])
def test_fit_xarray_leaves_out_fill_values(chunks):
    data = xr.DataArray(CODED, {"time": T}, attrs={"_FillValue": -9999})
    found = jaxfit.fit_xarray(data.chunk(chunks) if chunks else data, "time")
    assert_allclose(found.sse, fit_sinusoids(T, BLANK).sse)


def test_a_mask_counts_on_every_argument_of_every_fitter():
    expected = fit_sinusoids(T, BLANK, periods=[1.25]).sse
    t, sigma = Masked(np.where(GONE, -99, T), GONE), Masked(np.where(GONE, -99, 1.0), GONE)
    assert_allclose(fit_sinusoids(t, Y, periods=[1.25]).sse, expected)
    assert_allclose(fit_sinusoids(T, Y, sigma=sigma, periods=[1.25]).sse, expected)
    for t, y in ((T, Masked(CODED, GONE)), (Masked(T, GONE), CODED)):
        found, _ = jaxfit.curve_fit(lambda x, a, b: a * x + b, t, y)
        assert_allclose(found, np.polyfit(T[~GONE], Y[~GONE], 1))


@pytest.fixture(params=["astropy", "pint"])
def quantity(request):
    return u.Quantity if request.param == "astropy" else PINT.Quantity


def test_periods_and_the_epoch_are_converted_to_the_unit_of_the_times(quantity):
    t, hours = quantity(T, "day"), lambda x: quantity(x, "hour")
    expected = fit_sinusoids(T, Y, periods=[1.25], epoch=0.5)
    for given in (
        {"period_range": hours([20, 40])},
        {"period_range": (hours(20), quantity(2, "day"))},
        {"period_range": (hours(20), None)},
        {"periods": hours([30])},
        {"periods": [hours(30)]},
        {"periods": [np.timedelta64(30, "h")]},
        {"omega": quantity([2 * np.pi / 30], "rad / hour")},
    ):
        fit = fit_sinusoids(t, Y, epoch=hours(12), **given)
        assert type(fit.period) is np.ndarray
        assert_allclose([fit.period, fit.phase], [expected.period, expected.phase], rtol=1e-7)
    assert_allclose(fit_sinusoids(t, Y, fixed_periods=hours([30])).period, [1.25])
    assert_allclose(fit.predict(hours(24 * T)), expected.predict(T), atol=1e-4)
    assert_allclose(
        jaxfit.periodogram(t, Y, period_range=hours([20, 40])).period,
        jaxfit.periodogram(T, Y, period_range=(20 / 24, 40 / 24)).period,
    )


def test_a_stored_result_remembers_the_unit(quantity, tmp_path):
    fit = fit_sinusoids(quantity(T, "day"), Y, periods=[1.25])
    fit.save(tmp_path / "fit.npz")
    later = jaxfit.load(tmp_path / "fit.npz").predict(quantity(24 * T, "hour"))
    assert_allclose(later, fit.predict(T), atol=1e-8)


def test_series_in_different_units_are_given_the_first_one(quantity):
    fit = fit_sinusoids([quantity(T, "day"), quantity(24 * T, "hour")], [Y, Y], periods=[1.25])
    assert_allclose(fit.period[1], fit.period[0])


def test_quantities_serve_as_periods_of_datetimes(quantity):
    t = np.datetime64("2020-01-01") + np.arange(120) * np.timedelta64(3, "h")
    assert_allclose(fit_sinusoids(t, Y, fixed_periods=quantity([30], "hour")).period, [1.25])


def test_sigma_is_converted_to_the_unit_of_the_values(quantity):
    expected = fit_sinusoids(T, Y, sigma=50, periods=[1.25]).sse
    y, sigma = quantity(Y, "m"), quantity(np.full(120, 5e4), "mm")
    for given in (sigma, sigma[0]):
        assert_allclose(fit_sinusoids(T, y, sigma=given, periods=[1.25]).sse, expected)
        assert_allclose(
            fit_sinusoids(T, [y, y.to("km")], sigma=given, periods=[1.25]).sse, expected
        )
    line = lambda x, a, b: a * x + b  # noqa: E731
    plain = jaxfit.curve_fit(line, T, Y, sigma=np.full(120, 50), absolute_sigma=True)[1]
    assert_allclose(jaxfit.curve_fit(line, T, y, sigma=sigma, absolute_sigma=True)[1], plain)
    covariance = quantity(np.eye(120) * 25e8, "mm2" if quantity is u.Quantity else "mm**2")
    assert_allclose(jaxfit.curve_fit(line, T, y, sigma=covariance, absolute_sigma=True)[1], plain)


def test_magnitudes_and_temperatures_have_errors_that_are_differences():
    expected = fit_sinusoids(T, Y, sigma=50, periods=[1.25]).sse
    for y, sigma in (
        (Y * u.mag, 5e4 * u.mmag),
        (Y * u.ABmag, 5e4 * u.mmag),
        (astropy.table.Column(Y, unit="mag"), astropy.table.Column([5e4] * 120, unit="mmag")),
        (PINT.Quantity(Y, "degC"), PINT.Quantity(50, "K")),
        (Y * u.deg_C, 50 * u.K),
        (xr.DataArray(PINT.Quantity(Y, "m")), PINT.Quantity(5e4, "mm")),
    ):
        assert_allclose(fit_sinusoids(T, y, sigma=sigma, periods=[1.25]).sse, expected)


def test_units_that_do_not_convert_are_refused_by_name(quantity):
    with pytest.raises(ValueError, match=r"period_range has the unit 'h(our)?', and t has none"):
        fit_sinusoids(T, Y, period_range=quantity([20, 40], "hour"))
    with pytest.raises(ValueError, match=r"periods has the unit 'm(eter)?', and t has 'd(ay)?'"):
        fit_sinusoids(quantity(T, "day"), Y, periods=quantity([1], "m"))
    with pytest.raises(ValueError, match=r"sigma has the unit 's(econd)?', and y has 'm(eter)?'"):
        fit_sinusoids(T, quantity(Y, "m"), sigma=quantity(1, "s"))


def test_an_option_with_a_unit_is_refused_by_name(quantity):
    with pytest.raises(TypeError, match=r"f_scale is .*without a unit"):
        fit_sinusoids(T, quantity(Y, "m"), loss="huber", f_scale=quantity(5, "mm"))


@pytest.mark.slow
def test_a_shape_is_not_shared_between_units(quantity):
    y = [quantity(Y, "m"), quantity(Y, "m"), quantity(1000 * Y, "mm")]
    fit = fit_sinusoids(T, y, periods=[1.25], groups=[0, 0, 1], share_shape=True)
    assert_allclose(fit.amplitude[2], 1000 * fit.amplitude[0])
    with pytest.raises(ValueError, match="several units"):
        fit_sinusoids(T, y, periods=[1.25], groups=[0, 1, 1], share_shape=True)


def test_the_other_families_convert_their_starts(quantity):
    t, y = quantity(T, "day"), 3 * np.exp(-0.4 * T) * np.sin(2 * np.pi * T / 1.25)
    fit = jaxfit.models.fit_damped_sinusoids(t, y, period_range=quantity([20, 40], "hour"))
    assert_allclose([fit.period, fit.rate], [[1.25], [0.4]], rtol=1e-6)


def test_columns_of_an_astropy_table_keep_their_masks_and_units():
    table = astropy.table.QTable(
        {"t": T * u.day, "mag": Masked(CODED * u.mag, GONE), "error": np.full(120, 5e4) * u.mmag}
    )
    fit = fit_sinusoids(table["t"], table["mag"], sigma=table["error"], periods=[30] * u.hour)
    assert_array_equal(fit.points, 103)
    assert_allclose(fit.sse, fit_sinusoids(T, BLANK, sigma=50, periods=[1.25]).sse)
