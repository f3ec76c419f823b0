"""Dataframes and xarray."""

import dask.callbacks
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxfit
from tests.results.test_fit import FITTER, IDS, LONG, WAVES, T


@pytest.mark.parametrize("library", [pd, pl])
def test_long_and_wide_frames_match_arrays(library):
    wide = library.DataFrame({"t": T} | dict(zip(IDS, WAVES, strict=True)))
    for fit, label in (
        (jaxfit.fit_frame(library.DataFrame(LONG), FITTER, time="t", value="y", id="id"), "id"),
        (jaxfit.fit_frame(wide, FITTER, time="t"), "series"),
        (FITTER(wide["t"], wide[IDS]), "series"),
    ):
        frame = fit.to_frame(library.__name__)
        assert list(frame[label]) == IDS
        assert_allclose(frame["amplitude_1"], FITTER(T, WAVES).amplitude[:, 0])


def test_a_zoned_index_nullable_values_and_repeated_names_are_read():
    index = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(T, unit="D")
    frame = pd.DataFrame(WAVES[:2].T, index, ["a", "a"]).astype("Float64")
    frame.iloc[3, 0] = pd.NA
    fit = jaxfit.fit_frame(frame, FITTER)
    assert fit.points.tolist() == [127, 128]
    assert_allclose(fit.omega[1], FITTER(T, WAVES).omega[1])
    with pytest.raises(ValueError, match="time is 'when'"):
        jaxfit.fit_frame(frame, time="when")


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_keeps_its_labels_and_stays_lazy(lazy):
    coords = {"lat": [10, 20], "time": T, "site": ["a", "b", "c"], "height": ("site", [1, 2, 3])}
    data = xr.DataArray(
        WAVES.reshape(2, 3, 128).transpose(0, 2, 1), coords, ("lat", "time", "site")
    )
    computed = []
    with dask.callbacks.Callback(start=computed.append):
        result = jaxfit.fit_xarray(
            data.chunk(lat=1, time=50) if lazy else data, "time", FITTER, sigma=1 + data.time
        )
    assert not computed
    assert bool(result.period.chunks) == lazy
    assert result.period_stderr.dims == ("lat", "site", "component")
    point = result.compute().sel(lat=20, site="b")
    assert (point.status.item(), point.height.item()) == ("converged", 2)
    assert_allclose(point.amplitude, FITTER(T, WAVES, sigma=1 + T).amplitude[4])
